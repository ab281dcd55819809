"""Daemons die and machines reboot, and traffic flows on."""

import os
import shutil
import signal
import subprocess

import pytest

from tests.lab import bulk
from tests.lab.harness import PORTS, SLOW_TO_START, eventually

FRR = "router bgp 65000\n no bgp ebgp-requires-policy\n neighbor 10.0.3.2 remote-as 65003\n"
BIRD = """router id 10.0.3.2;
protocol static { ipv4; route 198.51.100.0/24 blackhole; }
protocol bgp { local as 65003; neighbor 10.0.3.1 as 65000;
  connect delay time 1; ipv4 { import all; export all; }; }"""


def reboot(lab):
    lab.ce.reboot()
    eventually(lambda: all(lab.ce.status(fe.name).get("state") == "stale" for fe in lab.fes), 60)


@pytest.mark.parametrize("victim", ["ce1", "fe1", "fe2"])
def test_a_killed_daemon_loses_no_packet_and_catches_up(build, victim):
    lab = build(fe_flags=SLOW_TO_START)
    daemon = lab.elements[victim]
    lab.h3.ip("addr add 203.0.113.9/32 dev lo")
    lab.ce.ip(f"nexthop add id 1 via 10.0.3.2 dev {PORTS[3]}", "route add 203.0.113.0/24 nhid 1")
    lab.ce.ip("route add 198.18.0.0/24 via 10.0.3.2")
    lab.settle()
    with lab.traffic(target="203.0.113.9") as stream:
        for n in range(3):
            daemon.stop(signal.SIGKILL)
            lab.ce.ip(f"route del 198.18.{n}.0/24", f"route add 198.18.{n + 1}.0/24 via 10.0.4.2")
            daemon.start()
            lab.agree()
    assert stream.lost == 0
    assert lab.h1.is_answered("10.0.1.1")


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_frr_notices_nothing_of_the_ce_daemons_restart(lab, how):
    lab.ce.frr(FRR)
    lab.h3.ip("addr add 198.51.100.9/32 dev lo")
    lab.h3.bird(BIRD)
    eventually(lambda: lab.h1.pings("198.51.100.9"), 60)
    before = lab.ce.show(f"-s -s link show {PORTS[3]}")[0]["stats64"]["tx"]["carrier_changes"]
    dropped = lab.ce.vtysh("show bgp neighbors")["10.0.3.2"]["connectionsDropped"]  # both ends may connect
    with lab.traffic(target="198.51.100.9") as stream:
        assert lab.ce.stop(how) == (0 if how == signal.SIGTERM else -how)
        eventually(lambda: lab.fe1.status("fe1")["state"] == "no_ce")
        lab.ce.start()
        eventually(lambda: lab.ce.status()["in_sync"])
    assert stream.lost == 0
    assert lab.ce.show(f"-s -s link show {PORTS[3]}")[0]["stats64"]["tx"]["carrier_changes"] == before
    neighbor = lab.ce.vtysh("show bgp neighbors")["10.0.3.2"]
    assert neighbor["connectionsDropped"] == dropped, neighbor


def keeper(lab):
    pids = subprocess.run(["ip", "netns", "pids", lab.ce.node.netns], capture_output=True, text=True).stdout
    (pid,) = set(map(int, pids.split())) - {lab.ce.element.process.pid}
    return pid


def test_the_keeper_is_replaced_if_it_dies_and_ends_with_the_namespace(lab):
    first = eventually(lambda: keeper(lab))
    os.kill(first, signal.SIGKILL)
    second = eventually(lambda: (pid := keeper(lab)) != first and pid)
    eventually(lambda: len(os.listdir(f"/proc/{second}/fd")) >= 5 + len(PORTS))
    lab.ce.stop(signal.SIGKILL)
    assert lab.ce.has_carrier(PORTS[3])
    subprocess.run(["ip", "netns", "delete", lab.ce.node.netns], check=True)
    eventually(lambda: not os.path.exists(f"/proc/{second}/ns/net"))


def test_an_fe_forwards_through_an_upgrade_longer_than_the_dead_interval(lab):
    with lab.traffic() as stream:
        assert lab.fe2.forz("stop", "--keep-forwarding").returncode == 0
        assert lab.fe2.element.process.wait(10) == 0
        stream.await_sending(2000)  # four seconds at least
        assert lab.ce.status("fe2")["state"] == "upgrading"
        lab.fe2.start()
        lab.settle()
    assert stream.lost == 0


def test_an_fe_that_does_not_return_from_its_upgrade_is_lost(build):
    lab = build(fe_flags=["--keep-forwarding", "--upgrade-grace", "1"])
    assert lab.fe2.stop() == 0
    assert not lab.fe2.machine.link("p1")
    eventually(lambda: lab.ce.status("fe2")["state"] == "lost" and not lab.ce.has_carrier(PORTS[3]))


def test_a_rebooted_ce_takes_the_ports_state_and_fes_hold_until_told(build):
    lab = build(fe_flags=SLOW_TO_START)
    lab.h3.ip("addr add 203.0.113.9/32 dev lo")
    lab.ce.ip(
        f"link set {PORTS[2]} mtu 1400 address 00:00:5e:00:53:02",
        f"link set {PORTS[4]} down",
        f"nexthop add id 1 via 10.0.3.2 dev {PORTS[3]}",
        "route add 203.0.113.0/24 nhid 1",
        "route add 2001:db8::/32 via fd00:3::2",
    )
    lab.settle()
    ports = list(lab.ce.client.stream("ports"))
    with lab.traffic(target="203.0.113.9") as stream:
        reboot(lab)
        lab.ce.ip(f"nexthop add id 1 via 10.0.2.2 dev {PORTS[2]}", "route add 198.18.0.0/24 nhid 1")
        lab.settle()
        assert "via 10.0.2.2" in lab.fe2.run("ip route show 198.18.0.0/24")
        lab.fe1.restart()
        eventually(lambda: lab.fe1.status("fe1")["stale"] == 2)
        lab.ce.restart()
        eventually(lambda: [lab.ce.status(fe.name)["stale"] for fe in lab.fes] == [2, 2])
    assert stream.lost == 0
    for port, before in zip(lab.ce.client.stream("ports"), ports, strict=True):
        assert set(port.pop("addresses")) >= set(before.pop("addresses"))
        assert port == before
    assert lab.ce.forz("verify").returncode == 1
    assert "Ended the hold on" in lab.ce.forz("hold", "end").stdout
    lab.agree()
    eventually(lambda: lab.ce.status()["in_sync"])


def test_the_hold_ends_by_itself_once_frr_has_its_routes_back(build):
    lab = build(ce_flags=["--hold-quiet", "1"])
    lab.ce.frr(FRR)
    lab.h3.ip("addr add 198.51.100.9/32 dev lo")
    lab.h3.bird(BIRD.replace("connect delay time 1;", "connect delay time 1; error wait time 1, 2;"))
    eventually(lambda: lab.h1.pings("198.51.100.9"), 60)
    with lab.traffic(target="198.51.100.9") as stream:
        reboot(lab)
        lab.ce.frr(FRR + " neighbor 10.0.3.2 timers connect 1\n")
        eventually(lambda: lab.ce.status()["in_sync"], 60)
        lab.agree()
    assert stream.lost == 0


def test_the_upper_bound_never_cuts_short_a_table_that_is_loading(build):
    lab = build(ce_flags=["--hold-quiet", "3", "--hold-limit", "1"])
    table = bulk.prefixes(3000)
    bulk.write(lab.ce, table)
    lab.settle()
    reboot(lab)
    started, loaded = lab.ce.status()["uptime"], 0

    def load_a_little():
        nonlocal loaded
        bulk.write(lab.ce, table[loaded : loaded + 5])
        loaded += 5
        return lab.ce.status()["uptime"] > started + 6

    eventually(load_a_little, 30)
    assert bulk.count(lab.fe1) == 3000
    eventually(lambda: bulk.count(lab.fe1) == loaded, 30)


def test_an_fe_comes_back_from_a_reboot_and_from_losing_its_state(lab):
    lab.ce.ip("route add 198.51.100.0/24 via 10.0.3.2")
    lab.fe2.stop(signal.SIGKILL)
    shutil.rmtree(lab.fe2.machine.node.home / "state")
    lab.fe2.start()
    eventually(lambda: lab.fe2.status()["in_sync"])
    lab.fe2.stop(signal.SIGKILL)
    for port in (PORTS[3], PORTS[4]):  # as Linux does with real cards when their namespace goes
        lab.fe2.ip(f"link set {port} netns {lab.fe2.machine.node.netns}")
    lab.fe2.reboot()
    lab.h1.reaches("198.51.100.9", "h3", seconds=30)
    lab.agree()
