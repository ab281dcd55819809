"""Every kind of FE in one router, judged against Linux. test_forwarding.py runs on each kind too."""

import contextlib
import ctypes
import fcntl
import io
import itertools
import os
import random
import select
import signal
import socket
import struct
import subprocess

import pytest
from scapy.layers.inet import IP, UDP, IPOption_RR
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, Ether
from scapy.utils import rdpcap

from nem.bench.table import Prefix
from tests.lab import bulk, lookups
from tests.lab.harness import FORZ, PORTS, SLOW_TO_START, becomes, eventually, standard
from tests.lab.test_forwarding import transfer
from tests.lab.test_mirroring import EVERYTHING, random_change


def one_kind(kind, fe_flags=()):
    tables = standard(ce_flags=["--compare-interval", "1000"], fe_flags=fe_flags)
    for fe in tables["fe"].values():
        fe |= lookups.KINDS[kind]
    return tables


def on_mixed_ports(command):
    for n in (3, 2, 4):
        command = command.replace(PORTS[n], f"fe{n}-P")
    return command.replace("-P", "-p1")


def packets(fe):
    return fe.status()["counters"]["packets"]


def test_every_pair_of_kinds_passes_traffic_and_says_what_it_can_do(build):
    lab = build(lookups.mixed())
    for a, b in itertools.permutations(PORTS, 2):
        for target in (f"10.0.{b}.2", f"fd00:{b}::2"):
            eventually(lambda a=a, t=target: "ttl=63" in lab.hosts[f"h{a}"].ping(t))
            assert transfer(lab.hosts[f"h{a}"], lab.hosts[f"h{b}"], target)
    can = {each["name"]: set(each["capabilities"]) for each in lab.ce.status()["elements"]}
    assert ("hitless-restart" in can["fe2"], "device:bpf" in can["fe3"]) == (False, True)
    assert not lab.fe2.show("route") and lab.fe2.run("sysctl -n net.ipv4.ip_forward") == "0\n"
    lookups.await_devices(lab)

    def decisions():
        assert lab.h3.pings("10.0.1.2") and lab.h4.pings("10.0.1.2")  # only a fresh neighbour is fast
        traced = {each["fe"]: each for each in lab.ce.client.stream("trace", address="10.0.1.2")}
        return [(traced[f"fe{n}"]["action"], traced[f"fe{n}"]["path"]) for n in PORTS]

    becomes(decisions, [("forward", None), ("fabric", None), ("fabric", "fast"), ("fabric", "fast")])
    assert lab.fe4.status()["device"]["operations"]["searches"] > 100


def test_a_table_gives_linuxs_answers_before_and_after_churn(build):
    lab, draw = build(lookups.mixed(device_capacity=5000)), random.Random(1)
    six = {
        Prefix((0x20010DB8 << 96 | draw.getrandbits(n - 32) << 128 - n).to_bytes(16), n)
        for n in [36, 48, 64] * 300
    }
    short = [Prefix(bytes([n, 0, 0, 0]), length) for n, length in ((0, 0), (64, 2), (96, 5), (11, 8))]
    result = lookups.whole_table(lab, bulk.prefixes(8000) + sorted(six) + short, 3000, draw)
    for moment in ("before", "after"):
        assert result[moment]["examples"] == []
        assert result[moment]["fast"]["fe3"] > 2000 > result[moment]["fast"]["fe4"] > 500
    assert result["verified"]
    assert "the slow path carries the shortest prefixes" in lab.ce.forz("status").stdout


def test_fes_whose_ports_and_addresses_come_up_during_their_snapshots_give_linuxs_answers(build):
    lab, draw = build(lookups.mixed()), random.Random(1)
    six = [Prefix((0x20010DB8 << 96 | n << 80).to_bytes(16), 48) for n in range(30_000)]
    table, joiners = bulk.prefixes(30_000) + six, lab.fes[1:]
    for fe in joiners:
        fe.stop()
    bulk.write(lab.ce, table, host=1)
    lab.ce.ip("route add 198.18.0.0/15 via 10.0.1.2", "route add 2001:db8::/32 via fd00:1::2")
    for fe in joiners:
        fe.start()
    addresses = [lookups.inside(draw, each) for each in draw.sample(table, 500)]
    for n, fe in enumerate(joiners, 2):
        eventually(lambda fe=fe: lab.ce.has_carrier(f"{fe.name}-p1"), 60)
        lab.ce.ip(f"addr add 2001:db8:f00{n}::1/64 dev {fe.name}-p1 nodad")
        lab.ce.ip(f"addr add 198.18.{n}.1/24 dev {fe.name}-p1")
        addresses += [
            socket.inet_aton(f"198.18.{n}.9"),
            socket.inet_pton(socket.AF_INET6, f"2001:db8:f00{n}::9"),
        ]
    lookups.await_devices(lab)
    assert lookups.compare(lab, addresses)[0] == []
    assert lab.ce.client.call("verify")["agree"]


@pytest.mark.parametrize("seed", range(2))
def test_every_kind_of_route_and_random_bursts_give_linuxs_answers(build, seed):
    lab, draw = build(lookups.mixed()), random.Random(seed)
    addresses = [socket.inet_aton(f"198.18.{k}.{host}") for k in range(24) for host in (9, 200)]
    addresses += [
        socket.inet_pton(10, f"2001:db8:{k:x}:{part}::9") for k in range(12) for part in (0, "ff00")
    ]
    neighbors = [
        f"neigh replace {stem}{host} lladdr 00:00:5e:00:53:{n}{host} dev {PORTS[n]}"
        for n in PORTS for stem in (f"10.0.{n}.", f"fd00:{n}::") for host in (2, 3)
    ]  # fmt: skip
    everything = [line for line in EVERYTHING.strip().split("\n") if "multicast" not in line]
    first = [line for line in everything if seed or not line.startswith("rule")]
    fast = 0
    for burst in [first] + [
        [random_change(draw) for _ in range(draw.choice([5, 40, 150]))] for _ in range(6)
    ]:
        burst += [f"link set {port} up" for port in PORTS.values()] + neighbors
        lab.ce.attempt("ip -force -batch -", on_mixed_ports("\n".join(burst)) + "\n")
        eventually(lambda: all(lab.ce.has_carrier(f"fe{n}-p1") for n in PORTS))
        lookups.await_devices(lab)
        wrong, counted = lookups.compare(lab, addresses, lab.fes[1:])
        assert wrong == []
        fast += counted["fe3"]
    assert lab.ce.client.call("verify")["agree"]
    assert fast > 10


def test_bpf_forwards_plain_transit_fast_and_through_any_restart(build):
    lab = build(one_kind("bpf", SLOW_TO_START))
    lab.ce.ip("route add 198.51.100.0/24 via 10.0.3.2")
    lab.h3.ip("addr add 198.51.100.9/32 dev lo")
    eventually(lambda: lab.h1.pings("198.51.100.9"))
    with lab.traffic(target="198.51.100.9") as stream:
        for fe in lab.fes:
            fe.stop(signal.SIGKILL)
            assert "forz_tc" in fe.run(f"tc filter show dev {fe.name}-p1 ingress")
            assert lab.h1.is_answered("198.51.100.9")
            fe.start()
            eventually(lambda fe=fe: fe.status()["in_sync"])
        lookups.await_devices(lab)
        before = packets(lab.fe1)
        for n in range(100):  # the route that is in use changes all the while
            lab.ce.ip(f"route {'del' if n % 2 else 'add'} 198.51.100.0/{25 + n // 2 % 3} via 10.0.3.2")
        assert transfer(lab.h1, lab.h3, "198.51.100.9")
        eventually(lambda: packets(lab.fe1)["fast"] > before["fast"] + 1000)
        assert packets(lab.fe1)["slow"] - before["slow"] < 10
    assert stream.lost == 0


def test_verify_reads_the_devices_own_memory_and_mends_it(build):
    lab = build(one_kind("bpf"))
    lab.ce.ip("route add 198.51.100.0/24 via 10.0.3.2")
    lab.h1.reaches("198.51.100.9", "h3")
    lookups.await_devices(lab)
    pid = lab.fe1.element.process.pid
    libc = ctypes.CDLL(None, use_errno=True)
    with contextlib.ExitStack() as stack:
        process = os.pidfd_open(pid)
        stack.callback(os.close, process)
        for name in os.listdir(f"/proc/{pid}/fdinfo"):
            with contextlib.suppress(FileNotFoundError), open(f"/proc/{pid}/fdinfo/{name}") as info:
                text = info.read()
                if "value_size:\t512" in text and "max_entries:\t65536" in text:
                    descriptor = libc.syscall(438, process, int(name), 0)  # pidfd_getfd
                    stack.callback(os.close, descriptor)
        key, blackholes = struct.pack("I", 198 << 8 | 51), struct.pack("H", 1) * 256

        def damage_is_seen():  # a comparison for some other reason may mend it first
            assert not ctypes.CDLL("libbpf.so.1").bpf_map_update_elem(descriptor, key, blackholes, 0)
            assert lab.h1.probe("198.51.100.9") == set()
            assert next(lab.fe1.client.stream("trace", address="198.51.100.9"))["action"] == "drop"
            done = lab.ce.forz("verify")
            return done.returncode == 1 and "the device's route for 198.51.0.0/24" in done.stdout

        eventually(damage_is_seen)
    lab.h1.reaches("198.51.100.9", "h3")
    eventually(lambda: lab.ce.forz("verify").returncode == 0)


def test_bpf_uses_xdp_where_the_driver_has_it(build):
    """The ports are TAPs, and the test is at the far end of their cables."""
    tables = standard()
    tables["fe"]["fe1"] |= {"backend": "ixp", "flags": ["--port", "t1", "--port", "t2"]}
    lab = build(tables, start=False)
    with contextlib.ExitStack() as stack:
        cables = []
        for name in (b"t1", b"t2"):
            with lab.fe1.machine.node.entered():
                cables.append(os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK))
            stack.callback(os.close, cables[-1])
            fcntl.ioctl(cables[-1], 0x400454CA, struct.pack("16sH22x", name, 0x1002))
        lab.lab.start()
        lab.ce.ip(
            *(f"{what} dev fe1-t{n}" for n in (1, 2) for what in ("link set up", f"addr add 10.1.{n}.1/24"))
        )
        lab.ce.ip("neigh add 10.1.2.2 lladdr 00:00:5e:00:53:02 dev fe1-t2")
        assert lab.h1.is_answered("10.0.3.2")
        lookups.await_devices(lab)
        assert lab.fe1.status()["device"]["hooks"] == {
            "fe1-p1": "tc",
            "fe1-p2": "tc",
            "fe1-t1": "xdp",
            "fe1-t2": "xdp",
        }
        frame = Ether(dst=lab.ce.link("fe1-t1")["address"], src="00:00:5e:00:53:01")

        def crosses():
            os.write(cables[0], bytes(frame / IP(src="10.1.1.2", dst="10.1.2.2", ttl=9) / UDP(dport=9)))
            while select.select([cables[1]], [], [], 0.2)[0]:
                if UDP in (got := Ether(os.read(cables[1], 2000))):
                    assert bytes(got[IP]) == bytes(IP(src="10.1.1.2", dst="10.1.2.2", ttl=8) / UDP(dport=9))
                    return got.dst == "00:00:5e:00:53:02"
            return False

        with lab.h3.socket(socket.AF_INET, socket.SOCK_DGRAM) as sink:  # XDP cannot reach the fabric; tc can
            sink.bind(("10.0.3.2", 9))
            sink.settimeout(10)
            os.write(cables[0], bytes(frame / IP(src="10.1.1.2", dst="10.0.3.2") / UDP(dport=9) / b"far"))
            assert sink.recv(9) == b"far"

        eventually(crosses)
        words = [*FORZ, "--socket", lab.ce.client.path, "capture", "fe1-t1", "fe1-t2", "-c2", "udp"]
        capture = subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        lab.lab.processes.append(capture)
        assert capture.stderr.readline() and crosses()
        assert [each.ttl for each in rdpcap(io.BytesIO(capture.communicate(timeout=60)[0]))] == [9, 8]

        def crosses_with_no_tc():
            lab.fe1.attempt("tc qdisc del dev fe1-t1 clsact")
            before = packets(lab.fe1)["fast"]
            return (
                crosses()
                and packets(lab.fe1)["fast"] > before
                and not lab.fe1.run("tc filter show dev fe1-t1 ingress")
            )

        eventually(crosses_with_no_tc)
        lab.fe1.stop()
        assert "xdp" not in lab.fe1.machine.link("t1")


@pytest.mark.parametrize("kind", ["pcap", "bpf", "x10"])
def test_malformed_frames_are_never_forwarded(build, kind):
    lab = build(one_kind(kind))
    eventually(lambda: lab.h1.pings("10.0.2.2") and lab.h1.pings("fd00:2::2"))
    ether = Ether(dst=lab.ce.link(PORTS[1])["address"], src=lab.h1.link("eth0")["address"])

    def four(text=b"bad", **fields):
        return bytes(ether / IP(**{"src": "10.0.1.2", "dst": "10.0.2.2"} | fields) / UDP(dport=9) / text)

    six = bytes(ether / IPv6(src="fd00:1::2", dst="fd00:2::2") / UDP(dport=9) / b"bad")
    malformed = [
        four(chksum=1),
        four(len=900),
        four(len=10),
        four(ihl=4),
        four(version=5),
        four()[:30],
        six[:-2],
    ]
    malformed += [six[:14] + b"\x40" + six[15:], bytes(ether / ARP())[:30]]
    martians = [four(src=source) for source in ("127.0.0.1", "224.0.0.1", "10.0.3.1", "255.255.255.255")]
    with (
        lab.h1.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender,
        lab.h2.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3)) as wire,
    ):
        sender.bind(("eth0", 0))
        wire.settimeout(10)
        for frame in [*malformed, *martians, four(b"good", options=[IPOption_RR(routers=["0.0.0.0"])])]:
            sender.send(frame)
        while b"good" not in (seen := wire.recv(2000)):
            assert b"bad" not in seen
    assert Ether(seen)[IP].options[0].routers == ["10.0.2.1"]
    if kind == "pcap":
        becomes(lambda: (packets(lab.fe1)["malformed"], packets(lab.fe1)["slow"] > 0), (len(malformed), True))


def test_a_killed_fe_comes_back_as_another_kind_with_nothing_left_over(build):
    lab = build(one_kind("bpf"))
    for number, flags in enumerate(("--backend pcap", "--backend ixp --device x10", "--backend kernel")):
        lab.ce.ip(f"route replace 198.51.100.0/24 via 10.0.{2 + number}.2")
        lab.h1.reaches("198.51.100.9", f"h{2 + number}")
        lab.fe1.stop(signal.SIGKILL)
        lab.ce.ip("route replace 198.51.100.0/24 via 10.0.1.2")
        lab.fe1.element.arguments += flags.split()
        lab.fe1.start()
        lab.h2.reaches("198.51.100.9", "h1")
    assert "forz" not in lab.fe1.run("tc filter show dev fe1-p1 ingress")


def test_a_rebooted_ce_gets_its_addresses_back_from_a_pcap_fe(build):
    lab = build(one_kind("pcap"))
    eventually(lambda: lab.h1.pings("10.0.3.2"))
    with lab.traffic() as stream:
        lab.ce.reboot()
        eventually(lambda: lab.h1.pings("10.0.1.1") and lab.ce.status("fe2")["state"] == "stale")
    assert stream.lost == 0
