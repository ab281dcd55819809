"""Several CEs are one control plane."""

import signal
import socket

import pytest

from tests.lab import bulk
from tests.lab.harness import PORTS, becomes, eventually, standard

QUICK = {"hello_interval": 0.5, "dead_interval": 3}


def team(count=2, **settings):
    tables = standard() | QUICK | settings
    tables["ce"] |= {f"ce{n}": {"id": 200 + n} for n in range(2, count + 1)}
    return tables


@pytest.fixture
def pair(build):
    lab = build(team(hold_quiet=1, hold_limit=300))
    eventually(lambda: lab.h1.pings("10.0.3.2") and lab.h2.pings("fd00:4::2"))
    return lab


def gateways(lab, address, *names):
    found = [
        next(iter(getattr(lab, name).show(f"route get {address}")), {}) for name in names or lab.elements
    ]
    return {each.get("gateway") for each in found}


def mtus(lab, port):
    return {each.link(port)["mtu"] for each in lab.elements.values()}


def addresses(ce):
    return {(link["ifname"], a["local"]) for link in ce.show("addr") for a in link["addr_info"]}


def test_what_any_ce_sets_all_have_with_no_echo(build):
    lab = build(team(3))
    lab.ce2.ip(
        f"link set {PORTS[3]} mtu 1400",
        "addr add 10.255.0.2/32 dev lo",
        f"nexthop add id 1 via 10.0.3.2 dev {PORTS[3]}",
        "route add 198.51.100.0/25 nhid 1",
        "route add 2001:db8::/32 nexthop via fd00:2::2 nexthop via fd00:3::2",
        "route add unreachable 2001:db8:7::/48",
        "rule add pref 9 from 10.0.2.0/24 lookup 7",
    )
    lab.ce3.ip(
        f"nexthop add id 1 via 10.0.4.2 dev {PORTS[4]}",
        "route add 198.51.100.128/25 nhid 1",
        "route add default via 10.0.1.2 table 7",
    )
    bulk.write(lab.ce3, bulk.prefixes(3000))
    assert [each.forz("wait").returncode for each in (lab.ce2, lab.ce3)] == [0, 0]
    assert [lab.h1.probe(f"198.51.100.{n}", patience=10) for n in (9, 200)] == [{"h3"}, {"h4"}]
    lab.h2.reaches("198.51.100.9", "h1")
    lab.h1.reaches("2001:db8::1", "h2", "h3", flows=60)
    eventually(lambda: addresses(lab.ce1) == addresses(lab.ce2) == addresses(lab.ce3))
    eventually(lambda: mtus(lab, PORTS[3]) == {1400})
    assert lab.ce3.forz("verify").returncode == 0
    becomes(
        lambda: [(each["state"], each["offers"]) for each in map(lab.ce2.status, ("ce1", "ce2", "ce3"))],
        [("active", 0), ("standby", 3), ("standby", 3002)],
    )
    becomes(lambda: (lab.ce2.status("fe1")["state"], lab.ce2.status()["in_sync"]), ("in_sync", True))

    lab.ce1.ip(
        "addr del 10.255.0.2/32 dev lo", "route flush proto redirect"
    )  # the second is not its to remove
    lab.ce2.ip("nexthop del id 1", "route del 2001:db8::/32 via fd00:2::2")
    lab.h1.reaches("198.51.100.9")
    lab.h1.reaches("198.51.100.200", "h4")
    lab.h1.reaches("2001:db8::1", "h3", flows=60)
    eventually(lambda: ("lo", "10.255.0.2") not in addresses(lab.ce2) | addresses(lab.ce3))
    assert lab.ce2.is_answered("10.0.3.2") and lab.ce3.is_answered("fd00:1::2")
    assert [each.status(each.name)["warnings"] for each in (lab.ce1, lab.ce2, lab.ce3)] == [[]] * 3


@pytest.mark.parametrize(
    ("prefix", "target", "via"),
    [("198.51.100.0/24", "198.51.100.9", "10.0.{}.2"), ("2001:db8::/32", "2001:db8::9", "fd00:{}::2")],
)
def test_a_conflict_has_the_same_winner_everywhere_also_after_a_partition(pair, prefix, target, via):
    lab = pair

    def winner_is(n):
        eventually(lambda: gateways(lab, target) == {via.format(n)})

    lab.ce2.ip(f"route add {prefix} via {via.format(3)}")
    winner_is(3)
    lab.ce1.ip(f"route add {prefix} via {via.format(2)} proto ospf metric 50")
    winner_is(3)
    lab.ce2.ip(
        f"route del {prefix} via {via.format(3)}",
        f"route add {prefix} via {via.format(4)} proto bgp metric 20",
    )
    winner_is(4)
    lab.ce2.ip(f"route del {prefix} proto bgp")
    winner_is(2)

    lab.ce2.machine.ip("link set ctl0 down")
    eventually(lambda: lab.ce1.status("ce2").get("state") != "standby" and lab.ce2.status()["lead"] == "ce2")
    lab.ce1.ip(f"link set {PORTS[1]} mtu 1300")
    lab.settle()  # ce1 has dated its change, so the next is the later one
    lab.ce2.ip(f"link set {PORTS[1]} mtu 1400", "addr add 10.255.0.2/32 dev lo")
    lab.ce2.ip(f"route add {prefix} via {via.format(3)} proto bgp metric 20")
    lab.ce2.machine.ip("link set ctl0 up")
    winner_is(3)
    eventually(lambda: mtus(lab, PORTS[1]) == {1400})
    eventually(lambda: lab.h1.pings("10.255.0.2"))


def test_a_change_counts_from_when_its_daemon_sees_it(pair):
    lab = pair
    lab.ce2.send(signal.SIGSTOP)
    lab.ce2.ip(f"link set {PORTS[1]} mtu 1300")
    lab.ce1.ip(f"link set {PORTS[1]} mtu 1400")
    eventually(lambda: lab.ce1.status("ce2").get("state") != "standby")
    lab.settle()
    lab.ce2.send(signal.SIGCONT)
    eventually(lambda: mtus(lab, PORTS[1]) == {1300})


def test_a_standby_takes_over_and_the_dead_ces_routes_are_held(pair):
    lab = pair
    lab.h3.ip("addr add 198.51.100.9/32 dev lo")
    lab.ce1.ip(f"nexthop add id 1 via 10.0.3.2 dev {PORTS[3]}", "route add 198.51.100.0/25 nhid 1 proto bgp")
    lab.ce2.ip(f"nexthop add id 1 via 10.0.4.2 dev {PORTS[4]}", "route add 198.51.100.128/25 nhid 1")
    eventually(lambda: lab.h1.pings("198.51.100.9") and lab.ce2.status("ce1")["offers"] == 1)
    with lab.traffic(target="198.51.100.9") as stream:
        lab.ce1.stop(signal.SIGKILL)
        eventually(lambda: lab.h1.pings("10.0.1.1") and lab.h3.pings("fd00:3::1"))
        eventually(lambda: lab.ce2.has_fes_in_sync() and lab.ce2.status("ce1").get("stale") == 1)
        assert (lab.fe1.status()["lead"], lab.ce2.forz("verify").returncode) == ("ce2", 0)
        lab.ce1.start()
        eventually(lambda: lab.fe1.status()["lead"] == "ce1" and lab.ce1.status()["in_sync"])

        lab.ce1.reboot()
        eventually(lambda: lab.ce2.status()["lead"] == "ce2" and addresses(lab.ce1) == addresses(lab.ce2))
        eventually(lambda: lab.ce2.status("ce1")["stale"] == 1 and lab.ce2.status()["in_sync"])
        lab.ce1.ip("route add 198.51.100.0/25 via 10.0.3.2")
        eventually(lambda: lab.fe1.status()["lead"] == "ce1" and lab.ce1.status()["in_sync"], 30)
    assert stream.lost == 0
    lab.h3.ip("addr del 198.51.100.9/32 dev lo")
    lab.ce1.stop(signal.SIGKILL)
    eventually(lambda: lab.ce2.status("ce1")["state"] == "lost" and lab.ce2.has_fes_in_sync())
    assert "ce1" in lab.ce2.forz("hold", "end").stdout
    lab.h1.reaches("198.51.100.9")
    lab.h1.reaches("198.51.100.200", "h4")


def test_ospf_on_one_ce_and_bgp_on_another_make_one_router(pair):
    lab = pair
    lab.ce1.frr(
        f"interface {PORTS[2]}\n ip ospf area 0\n ip ospf network point-to-point\n"
        " ip ospf hello-interval 1\n ip ospf dead-interval 10\nrouter ospf"
    )
    lab.ce2.frr("router bgp 65000\n no bgp ebgp-requires-policy\n neighbor 10.0.3.2 remote-as 65003")
    lab.ce1.ip(f"route add 198.51.100.128/25 via 10.0.4.2 metric {250 << 24}")  # the top byte is its distance
    lab.h2.bird("""router id 10.0.2.2; protocol static { ipv4; route 198.51.100.0/25 blackhole; }
protocol ospf { ipv4 { export all; }; area 0 { interface "eth0" { type ptp; hello 1; dead 10; }; }; }""")
    eventually(
        lambda: lab.fe2.status("ce2")["services"] == ["bgp"] and lab.fe2.status("ce1")["services"] == ["ospf"]
    )
    lab.h3.bird("""router id 10.0.3.2; protocol static { ipv4; route 198.51.100.128/25 blackhole; }
protocol bgp { local as 65003; neighbor 10.0.3.1 as 65000; connect delay time 1;
ipv4 { import all; export all; }; }""")
    lab.h1.reaches("198.51.100.9", "h2", seconds=60)
    lab.h1.reaches("198.51.100.200", "h3", seconds=30)

    def chosen(prefix):
        return [each["protocol"] for each in lab.ce2.vtysh("show ip route")[prefix] if each.get("selected")]

    becomes(lambda: (chosen("198.51.100.128/25"), chosen("198.51.100.0/25")), (["bgp"], ["ospf"]))
    becomes(lambda: gateways(lab, "198.51.100.200"), {"10.0.3.2"})
    with lab.ce1.socket(socket.AF_INET) as listener, lab.h3.socket(socket.AF_INET) as client:
        listener.bind(("", 7000))
        listener.listen()
        client.settimeout(10)
        assert client.connect_ex(("10.0.3.1", 7000)) == 0
