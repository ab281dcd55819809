"""Stuck daemons and helpers, bad disks, short dumps and lost devices."""

import contextlib
import json
import os
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from fe.router import ports
from forz.errors import ForzError
from forz.linux import census
from forz.linux.namespace import Namespace
from forz.netlink import codec, routes
from forz.netlink.routes import Hop, Route
from nem.bench import traffic
from tests.lab.harness import PORTS, SLOW_TO_START, becomes, eventually, standard

DIVERT = f"link add v link {PORTS[1]} type macvlan mode source"


def state_dir(element):
    return element.machine.node.home / "state"


def warnings(element):
    return " ".join(element.status(element.name)["warnings"])


def test_a_full_log_pipe_stops_nothing(lab):
    reading, writing = os.pipe()
    lab.ce.stop()
    daemon = lab.ce.element
    daemon.process = lab.ce.machine.spawn(
        daemon.command("ce") + daemon.arguments, stderr=writing, start_new_session=True
    )
    eventually(lambda: lab.ce.status()["in_sync"])
    filler = os.open(f"/proc/self/fd/{writing}", os.O_WRONLY | os.O_NONBLOCK)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(filler, b"\n")
    lab.h4.ip("link set eth0 down")
    eventually(lambda: "nothing reads" in warnings(lab.ce))
    lab.ce.ip("route add 198.51.100.0/24 via 10.0.3.2")
    lab.h1.reaches("198.51.100.9", "h3")
    eventually(lambda: f"{PORTS[4]} has no carrier".encode() in os.read(reading, 2**20))
    becomes(lambda: warnings(lab.ce), "")
    for each in (reading, writing, filler):
        os.close(each)


def test_hello_and_the_watchdog_stop_with_the_main_loop(lab, monkeypatch, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as systemd:

        def is_fed():
            told = []
            with contextlib.suppress(BlockingIOError):
                while True:
                    told.append(systemd.recv(99))
            return b"WATCHDOG=1" in told

        systemd.bind(str(tmp_path / "notify"))
        monkeypatch.setenv("NOTIFY_SOCKET", systemd.getsockname())
        monkeypatch.setenv("WATCHDOG_USEC", "30000000")
        lab.fe2.restart()
        eventually(is_fed)
        lab.settle()
        os.mkfifo(trap := state_dir(lab.fe2) / "paths.new")  # to open it waits for a reader
        lab.ce.ip(DIVERT)
        eventually(lambda: "HELLO stops" in lab.fe2.log)
        is_fed()
        becomes(lambda: lab.ce.status("fe2")["state"], "lost")
        assert not is_fed()
        trap.read_text()
        eventually(is_fed)
    eventually(lambda: lab.ce.status()["in_sync"])


def test_a_state_file_that_cannot_be_written_outlasts_a_restart(build):
    lab = build(fe_flags=SLOW_TO_START)
    (obstacle := state_dir(lab.fe1) / "paths.new").mkdir()
    lab.ce.ip(DIVERT)
    eventually(lambda: "cannot write the state file" in warnings(lab.fe1))
    lab.ce.stop(signal.SIGKILL)
    lab.fe1.restart()
    becomes(lambda: [port["path"] for port in lab.fe1.client.stream("ports")], ["ce", "fe"])
    obstacle.rmdir()
    becomes(lambda: warnings(lab.fe1), "")
    assert "macvlan" in (state_dir(lab.fe1) / "paths.json").read_text()


@pytest.mark.parametrize("damage", [{"mac": "02:00:00:00:00:01"}, {"addresses": "00ff"}, {"mtu": -1}])
def test_a_damaged_port_is_refused_in_a_sentence(tmp_path, damage):
    (tmp_path / "ports.json").write_text(json.dumps({"version": 1, "ports": {"p1": {"number": 1} | damage}}))
    with pytest.raises(ForzError, match=r"ports\.json is damaged"):
        ports._FILE.load(tmp_path)


def wide_route(lab, hops):
    index = lab.ce.link(PORTS[3])["ifindex"]
    gateways = (bytes([10, 9, n >> 8, n & 255]) for n in range(hops))
    through = [Hop(4, 0, index, codec.attribute(routes.GATEWAY, each)) for each in gateways]
    route = Route(codec.INET, 0, 0, 0, routes.MAIN_TABLE, 4, 0, routes.UNICAST, 0, {routes.DST: bytes(4)})
    with traffic.devices_of(lab.ce.node) as devices:
        devices.netlink.ask(route.through(through).request(codec.CREATE | codec.REPLACE))


def test_a_dump_is_whole_or_it_is_an_error(lab):
    lab.ce.ip("route add 198.51.100.0/24 via 10.0.2.2")
    wide_route(lab, 1000)
    lab.fe2.stop()
    lab.fe2.start()
    lab.h4.reaches("198.51.100.9", "h2")
    lab.settle()
    assert lab.ce.forz("verify").returncode == 0

    lab.expect_error("dump ended after|Message too long")
    wide_route(lab, 3000)
    assert lab.ce.forz("verify", "--timeout", 3).returncode == 1
    eventually(lambda: not lab.ce.status()["in_sync"] and "the daemon's work failed" in warnings(lab.ce))
    lab.h4.reaches("198.51.100.9", "h2")
    lab.ce.ip("route del default")
    eventually(lambda: lab.ce.status()["in_sync"])


@pytest.mark.parametrize("family", [codec.INET, codec.INET6])
def test_a_dump_that_ends_early_is_noticed(family):
    with contextlib.closing(Namespace.anonymous()) as space:
        with space.entered():
            lines = [
                "link set lo up",
                *(
                    f"route add blackhole {each}"
                    for n in range(1, 9)
                    for each in (f"10.{n}.0.0/16", f"fd00:{n}::/32")
                ),
            ]
            subprocess.run(["ip", "-batch", "-"], input="\n".join(lines), text=True, check=True)
        assert census.at_least(space, family) >= 8
        with pytest.raises(OSError, match="its dump ended after 2"), census.checking(space, family) as tally:
            tally.messages = 2


@pytest.mark.parametrize("backend", ["kernel", "ixp"])
def test_an_fes_own_local_routes_are_put_back(build, backend):
    lab = build(fe_flags=["--backend", backend])

    def local():
        shown = lab.fe2.run("ip route show table local") + lab.fe2.run("ip -6 route show table local")
        return [line.partition(" metric")[0] for line in shown.splitlines()]

    lab.settle()
    before = eventually(lambda: (found := local()) and sum("fe80::" in each for each in found) >= 4 and found)
    lab.fe2.ip("route flush table local dev fe2-p1", "-6 route del local fd00:3::1 table local dev fe2-p1")
    becomes(lambda: set(before) - set(local()), set())
    assert lab.h3.is_answered("10.0.3.1") and lab.h3.is_answered("fd00:3::1")
    lab.ce.ip(f"addr del fd00:3::1/64 dev {PORTS[3]}", f"addr del 10.0.3.1/24 dev {PORTS[3]}")
    eventually(lambda: not any("fd00:3::1" in each or "10.0.3." in each for each in local()))


def test_a_deleted_vif_comes_back_as_it_was(lab):
    lab.ce.ip(f"link set {PORTS[3]} mtu 1400")
    lab.settle()
    lab.ce.ip(f"link del {PORTS[3]}")
    eventually(
        lambda: (
            lab.ce.link(PORTS[3])["mtu"] == 1400 and lab.h1.pings("10.0.3.2") and lab.h3.pings("fd00:3::1")
        )
    )


def test_a_ce_that_has_lost_its_vifs_is_a_rebooted_one(build):
    lab = build(ce_flags=["--hold-quiet", "300"])
    lab.ce.ip("route add 198.51.100.0/24 via 10.0.3.2")
    lab.settle()
    lab.ce.stop(signal.SIGKILL)
    lab.ce.ip(*(f"link del {name}" for name in PORTS.values()))
    lab.ce.start()
    becomes(lambda: lab.ce.status("fe1")["state"], "stale")
    lab.h1.reaches("198.51.100.9", "h3")


def helper(element, module):
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            parent = int((process / "stat").read_text().rpartition(")")[2].split()[1])
            if (
                parent == element.element.process.pid
                and module.encode() in (process / "cmdline").read_bytes()
            ):
                return int(process.name)
    return None


def test_a_hung_engine_and_a_hung_bgp_manager_are_replaced(build):
    tables = standard() | {
        "bfd": [{"peer": "10.0.1.2"}],
        "bgp": {
            "local_as": 65000,
            "router_id": "10.0.1.1",
            "managers": ["fe1"],
            "peer": [{"address": "10.0.1.2", "local_address": "10.0.1.1", "remote_as": 65001}],
        },
    }
    lab = build(tables)
    eventually(
        lambda: list(lab.fe1.client.stream("bfd", engine=True)) and "holds the BGP sessions" in lab.fe1.log,
        90,
    )
    hung = {module: helper(lab.fe1, module) for module in ("fe.oam", "fe.bgp")}
    for pid in hung.values():
        os.kill(pid, signal.SIGSTOP)
    eventually(lambda: all(helper(lab.fe1, module) not in (None, pid) for module, pid in hung.items()), 120)
    assert "hung" in lab.fe1.log and next(lab.fe1.client.stream("bfd", engine=True))["pid"] != hung["fe.oam"]
