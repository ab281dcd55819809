"""Counters and captures show transit, on every backend. Host N is on feN, each of another kind."""

import json
import os
import shlex
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from tests.lab.harness import FORZ, becomes, eventually, running, unique_name
from tests.lab.lookups import KINDS

FES = dict(enumerate(KINDS.values(), 1))
PAIRS = [(1, 2), (2, 3), (3, 4), (4, 1)]
pytestmark = pytest.mark.xdist_group("traffic")


@pytest.fixture(scope="module")
def router():
    addresses = {f"fe{n}-p1": f"10.0.{n}.1/24" for n in FES}
    tables = {
        "name": unique_name(),
        "dead_interval": 20,
        "ce": {"ce1": {"id": 201, "addresses": addresses, "flags": ["--metrics", "9470"]}},
        "fe": {f"fe{n}": {"id": n, **kind} for n, kind in FES.items()},
        "host": {
            f"h{n}": {"addresses": {"eth0": f"10.0.{n}.2/24"}, "routes": [f"default via 10.0.{n}.1"]}
            for n in FES
        },
        "link": [{"ends": [f"h{n}:eth0", f"fe{n}:p1"]} for n in FES],
    }
    with running(tables) as lab:
        for a, b in PAIRS:
            eventually(lambda a=a, b=b: lab.hosts[f"h{a}"].pings(f"10.0.{b}.2"))
        yield lab


def send(lab, source, sink, count, port=9):
    """To a socket that is open, so that nothing comes back."""
    with (
        lab.hosts[f"h{sink}"].socket(socket.AF_INET, socket.SOCK_DGRAM) as receiver,
        lab.hosts[f"h{source}"].socket(socket.AF_INET, socket.SOCK_DGRAM) as sender,
    ):
        receiver.bind((f"10.0.{sink}.2", port))
        receiver.settimeout(30)
        for _ in range(count):
            sender.sendto(bytes(958), receiver.getsockname())
            receiver.recv(1)


def ports(lab):
    return {each["name"]: each for each in json.loads(lab.ce.forz("ports", "--json").stdout)}


def start(lab, *words, out):
    command = [*FORZ, "--socket", lab.ce.client.path, "capture", *map(str, words)]
    process = subprocess.Popen(command, stdout=out, stderr=subprocess.PIPE, text=True)
    lab.lab.processes.append(process)
    assert process.stderr.readline().startswith("Capturing on")
    return process


def fields(path, *names):
    done = subprocess.run(
        ["tshark", "-r", path, "-Tfields", *(f"-e{e}" for e in names)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return [tuple(line.split("\t")) for line in done.stdout.splitlines()]


def packet_sockets(fe):
    return len(fe.run("cat /proc/net/packet").splitlines())


def test_ports_metrics_and_top_count_transit(router):
    before = ports(router)
    for source, sink in PAIRS:
        send(router, source, sink, 300)
    for name, after in ports(router).items():
        for key, size in (("rx_packets", 1), ("tx_packets", 1), ("rx_bytes", 1000), ("tx_bytes", 1000)):
            assert 300 * size <= after[key] - before[name][key] < 330 * size, (name, key)
        assert (after["speed_mbps"], after["rx_errors"]) == (10_000, 0)
    assert 'forz_port_tx_errors_total{fe="fe2",name="fe2-p1"} 0.0' in router.ce.metrics()
    assert "'ip -s link' on the CE" in router.ce.forz("ports", "--counters").stdout
    loads = {e["element"]: e for e in json.loads(router.ce.forz("ports", "--fabric", "--json").stdout)}
    assert loads.keys() == router.elements.keys() and loads["fe3"]["tx_bytes"] > 300_000
    with router.traffic():
        shown = json.loads(router.ce.forz("top", "--json").stdout)
    rates = {each["name"]: each["tx_packets_per_second"] for each in shown["ports"]}
    assert rates["fe3-p1"] > 5 * rates["fe4-p1"] and len(shown["fabric"]) == 5


def test_snmpd_serves_the_true_counters(router, tmp_path):
    send(router, 1, 2, 100)
    shipped = (Path(__file__).parents[2] / "monitoring/snmpd.conf").read_text()
    command = shlex.join([*FORZ, "--socket", str(router.ce.client.path)])
    (tmp_path / "snmpd.conf").write_text(
        "rocommunity public 127.0.0.1\n" + shipped.replace("/usr/bin/forz", command)
    )
    machine, private = router.ce.machine, ["env", "MIBS=", f"SNMP_PERSISTENT_DIR={tmp_path}/state"]
    agent = machine.spawn([*private, "snmpd", "-f", "-C", "-c", tmp_path / "snmpd.conf", "127.0.0.1"])

    def walk(oid):
        lines = machine.run([*private, "snmpwalk", "-v2c", "-cpublic", "-t20", "-Onq", "127.0.0.1", oid])
        return dict(line.removeprefix(oid).split(" ", 1) for line in lines.splitlines())

    wanted = ports(router)
    table = eventually(lambda: walk(".1.3.6.1.2.1.2"))
    extended = walk(".1.3.6.1.2.1.31.1.1.1")
    agent.terminate()
    assert table[".1.0"] == "4"
    assert [text for oid, text in table.items() if oid.startswith(".2.1.2.")] == [
        f'"{name}"' for name in wanted
    ]
    for port in wanted.values():
        index = port["index"]
        assert bytes.fromhex(table[f".2.1.6.{index}"].strip('"')).hex(":") == port["mac"]
        assert (table[f".2.1.8.{index}"], extended[f".15.{index}"]) == ("1", "10000")
        for count in (table[f".2.1.16.{index}"], extended[f".10.{index}"]):
            assert port["tx_bytes"] <= int(count) < port["tx_bytes"] + 5000


def test_a_capture_follows_each_packet_in_at_one_fe_and_out_at_another(router, tmp_path):
    with (tmp_path / "out").open("wb") as out:
        capture = start(router, "any", "--count", 8, "udp", "port", 9, out=out)
    for source, sink in PAIRS:
        send(router, source, sink, 1, port=10)
        send(router, source, sink, 1)
    assert capture.wait(60) == 0 and "8 frames captured, and 0 missed." in capture.stderr.read()
    assert fields(
        tmp_path / "out", "frame.interface_name", "frame.packet_flags_direction", "ip.ttl", "frame.len"
    ) == [
        row
        for a, b in PAIRS
        for row in ((f"fe{a}-p1", "0x00000001", "64", "1000"), (f"fe{b}-p1", "0x00000002", "63", "1000"))
    ]


def test_a_capture_keeps_tags_is_bounded_and_says_what_it_missed(router, tmp_path):
    file = tmp_path / "out"
    capture = start(router, "fe1:p1", "--rate", 20, "-s", 100, "-w", file, "inbound and vlan 7", out=None)
    with router.h1.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender, router.h1.node.entered():
        for tag in [8] * 10 + [7] * 20_000:
            frame = bytes.fromhex(f"020000000001 020000000002 8100 {tag:04x} 88b5").ljust(1000, b"x")
            sender.sendto(frame, ("eth0", 0))
    eventually(lambda: file.stat().st_size > 500)
    capture.send_signal(signal.SIGINT)
    assert capture.wait(60) == 130
    seen = fields(file, "vlan.id", "frame.len", "frame.cap_len")
    assert set(seen) == {("7", "1000", "104")} and len(seen) < 2000
    assert f"{len(seen):,} frames captured, and {20_000 - len(seen):,} missed" in capture.stderr.read()
    assert router.ce.status()["in_sync"]


def test_a_capture_outlasts_the_ce_and_ends_with_its_client_or_its_reader(router, tmp_path):
    before = packet_sockets(router.fe3)
    with (tmp_path / "out").open("wb") as out:
        capture = start(router, "fe3-p1", "udp", out=out)
    assert packet_sockets(router.fe3) == before + 1
    router.ce.stop()
    send(router, 1, 3, 5)
    router.ce.start()
    eventually(lambda: len(fields(tmp_path / "out", "ip.dst")) == 5)
    capture.kill()
    reader, writer = os.pipe()
    capture = start(router, "fe3-p1", "tcp", out=writer)
    os.close(writer)
    assert os.read(reader, 4) == b"\n\r\r\n"
    os.close(reader)
    assert capture.wait(60) == 0
    becomes(lambda: packet_sockets(router.fe3), before)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["fe1-p2"], "no port fe1-p2. Did you mean fe1-p1?"),
        (["fe1-p1", "fe2p1"], "Nor is fe2p1 a port. Did you mean fe2-p1?"),
        (["any", "tcp", "port"], "'tcp port' is no filter"),
        (["any", "-w", "/nonexistent/x"], "No such file"),
    ],
)
def test_a_wrong_capture_is_refused(router, words, said):
    done = router.ce.forz("capture", *words)
    assert (
        (done.returncode, done.stdout) == (1, "") and said in done.stderr and "Traceback" not in done.stderr
    )
