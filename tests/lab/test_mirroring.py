"""Whatever `ip` puts into the CE's kernel shows the same on an FE, live and in a snapshot."""

import random
import signal

import pytest

from tests.lab import bulk
from tests.lab.harness import PORTS, becomes, eventually, standard

EVERYTHING = f"""
addr add 10.255.0.1/32 dev lo
addr add fd00:ff::1/128 dev lo
addr add 10.0.1.5/24 dev {PORTS[1]}
addr add 10.7.0.1 peer 10.7.0.2 dev {PORTS[2]}
addr add 10.8.0.1/24 brd + dev {PORTS[3]} noprefixroute
addr add 10.9.0.1/24 dev {PORTS[3]} metric 50
addr add fd00:9::1/64 dev {PORTS[3]} valid_lft 9000 preferred_lft 9000 nodad
route add default via 10.0.1.2
route add ::/0 via fd00:1::2
route add 198.18.0.0/24 via 10.0.3.2 table 70000 metric 4000000000 proto 99
route add 198.18.1.0/24 tos 0x10 via 10.0.3.2 src 10.255.0.1
route add 198.18.2.0/24 via 10.0.3.2 mtu lock 1400 advmss 1300 hoplimit 9 initcwnd 4 rtt 10ms congctl reno
route add 198.18.3.0/24 via 10.99.0.1 dev {PORTS[3]} onlink
route add 198.18.4.0/24 nexthop via 10.0.2.2 weight 3 nexthop via 10.99.0.1 dev {PORTS[3]} onlink weight 256
route add 198.18.5.0/24 via inet6 fe80::9 dev {PORTS[4]}
route add 198.18.6.0/24 dev {PORTS[4]}
route add 198.18.7.0/24 via 198.18.6.1
route add blackhole 198.18.8.0/24
route add unreachable 198.18.9.0/24
route add prohibit 198.18.10.0/24
route add throw 198.18.11.0/24 table 7
route add local 198.18.12.0/24 dev lo
route add broadcast 198.18.13.255 dev {PORTS[1]}
route add multicast 239.1.0.0/16 dev {PORTS[1]}
route add 198.18.14.0/24 via 10.0.2.2
route append 198.18.14.0/24 via 10.0.3.2
route prepend 198.18.14.0/24 via 10.0.4.2
route add 198.18.15.0/24 encap ip id 5 dst 10.0.3.2 dev {PORTS[3]}
route add 198.18.16.0/24 via 10.0.3.2 proto kernel
route del 10.0.4.0/24
route add 2001:db8:1::/48 via fd00:3::2 pref high metric 7 mtu 1300
route add 2001:db8:2::/48 from fd00:1::/64 via fd00:3::2
route add 2001:db8:3::/48 via fd00:3::2 expires 9000
route add 2001:db8:4::/48 nexthop via fd00:2::2 weight 2 nexthop via fd00:3::2
route append 2001:db8:4::/48 via fd00:4::2
route append 2001:db8:4::/48 dev {PORTS[1]}
route add 2001:db8:5::/48 via fd00:77::1 dev {PORTS[3]} onlink src fd00:ff::1 table 9
route add blackhole 2001:db8:6::/48
route add unreachable 2001:db8:7::/48
route add prohibit 2001:db8:8::/48
route add throw 2001:db8:9::/48
route add local 2001:db8:a::/48 dev lo
nexthop add id 1 via 10.0.2.2 dev {PORTS[2]}
nexthop add id 2 via 10.98.0.1 dev {PORTS[3]} onlink proto 77
nexthop add id 3 via fe80::2 dev {PORTS[3]}
nexthop add id 4 blackhole
nexthop add id 5 dev {PORTS[1]}
nexthop add id 6 group 1,3/2
nexthop add id 7 group 1/2 type resilient buckets 16 idle_timer 5
route add 198.18.20.0/24 nhid 6
route add 198.18.21.0/24 nhid 7
route add 198.18.22.0/24 nhid 4
route add 198.18.23.0/24 nhid 3
route add 2001:db8:b::/48 nhid 3
rule add pref 10 from 10.0.1.0/24 to 198.18.0.0/16 lookup 70000
rule add pref 10 fwmark 0x10/0xff lookup 7
rule add pref 11 not iif {PORTS[1]} ipproto tcp dport 80-90 tos 0x10 prohibit
rule add pref 12 lookup main suppress_prefixlength 0
rule add pref 13 iif absent uidrange 5-9 goto 32766
rule add pref 14 from fd00:1::/64 lookup 9
"""


@pytest.fixture
def with_late_fe(build):
    """A third FE, whose own port nothing uses, that the test starts when it likes."""
    tables = standard(ce_flags=["--compare-interval", "1000"])
    tables["fe"]["fe3"] = {"id": 3, "ports": ["p1"]}
    lab = build(tables)
    assert lab.fe3.stop() == 0
    lab.fes.remove(lab.fe3)
    eventually(lambda: lab.h1.pings("10.0.3.2") and lab.h2.pings("fd00:4::2"))
    return lab


def join_late(lab):
    lab.fe3.start()
    lab.fes.append(lab.fe3)
    eventually(lambda: lab.ce.status("fe3")["state"] != "left")
    lab.settle()


def test_every_kind_of_object_and_attribute(with_late_fe):
    lab = with_late_fe
    for line in EVERYTHING.strip().split("\n"):
        lab.ce.ip(f"-6 {line}" if line.startswith("rule") and "::" in line else line)
    lab.agree()
    join_late(lab)
    lab.agree()
    assert "expires" in lab.fe3.run("ip -6 route show 2001:db8:3::/48")
    assert lab.ce.client.call("verify")["agree"]
    count = len(list(lab.ce.client.stream("routes")))
    becomes(lambda: {element["routes"] for element in lab.ce.status()["elements"]}, {count})

    lab.ce.ip("nexthop flush", "route flush table all proto boot", "-6 route flush table all proto boot")
    lab.ce.ip("rule del pref 10", "rule del pref 11", f"addr flush dev {PORTS[3]} scope global")
    lab.agree()


def test_a_snapshot_recreates_routes_that_could_not_be_added_today(with_late_fe):
    lab = with_late_fe
    lab.ce.ip(
        f"addr add 10.5.0.1/24 dev {PORTS[3]}",
        f"addr add fd00:5::1/64 dev {PORTS[3]} nodad",
        "route add 198.18.0.0/24 via 10.5.0.2",
        "route add 198.18.1.0/24 via 10.0.3.2 src 10.5.0.1 table 7",
        "route add 2001:db8::/32 via fd00:5::2",
        f"nexthop add id 1 via 10.5.0.2 dev {PORTS[3]}",
        f"addr del 10.5.0.1/24 dev {PORTS[3]}",
        f"addr del fd00:5::1/64 dev {PORTS[3]}",
    )
    assert "via 10.5.0.2" in lab.ce.run("ip route")
    join_late(lab)
    lab.agree()


def test_a_hop_that_is_dead_when_an_fe_joins_arrives_when_it_revives(with_late_fe):
    lab = with_late_fe
    lab.ce.ip(
        "route add 198.18.0.0/24 nexthop via 10.0.2.2 nexthop via 10.0.3.2", f"link set {PORTS[3]} down"
    )
    join_late(lab)
    assert f"via 10.0.2.2 dev {PORTS[2]}" in lab.fe3.run("ip route show 198.18.0.0/24")
    lab.ce.ip(f"link set {PORTS[3]} up")
    lab.agree()


def random_change(draw):
    n, six = draw.choice(list(PORTS)), draw.random() < 0.4
    port, k = PORTS[n], draw.randrange(6)

    def via(m):
        return f"via fd00:{m}::{draw.randint(2, 3)}" if six else f"via 10.0.{m}.{draw.randint(2, 3)}"

    prefix = f"2001:db8:{k}::/{draw.choice([48, 56])}" if six else f"198.18.{k}.0/{draw.choice([24, 25])}"
    key = f"{prefix} {draw.choice(['', '', 'metric 5', 'table 7'])}"
    verb = draw.choice(["add", "replace", "replace", "append", "prepend"])
    nhid, others = draw.randint(1, 6), draw.sample(range(1, 5), 2)
    address = f"fd00:{n}::{draw.choice([1, 1, 9])}/64" if six else f"10.0.{n}.{draw.choice([1, 1, 9])}/24"
    weighted = {
        f"route {verb} {key} {via(n)}": 8,
        f"route {verb} {key} nexthop {via(others[0])} nexthop {via(others[1])} weight 2": 4,
        f"route {verb} {key} nhid {nhid}": 5,
        f"route {verb} {key} {via(n)} src {address.split('/')[0]}": 1,
        f"route {verb} {key} dev {port}": 1,
        f"route {verb} blackhole {key}": 1,
        f"route del {key}": 4,
        f"route del {key} {via(n)}": 2,
        f"nexthop replace id {others[0]} {via(n)} dev {port}": 4,
        f"nexthop replace id {draw.randint(5, 6)} group {others[0]}/{others[1]}": 2,
        f"nexthop del id {nhid}": 1,
        f"addr add {address} dev {port} {'nodad' * six}": 5,
        f"addr del {address} dev {port}": 1,
        f"link set {port} up": 3,
        f"link set {port} down": 0.5,
        f"link set {port} mtu {draw.choice([1200, 1400, 1500, 1500])}": 0.7,
        f"rule {draw.choice(['add', 'del'])} pref {draw.randint(5, 6)} from 10.0.{n}.0/24 lookup 7": 1,
    }
    return draw.choices(list(weighted), list(weighted.values()))[0]


@pytest.mark.parametrize("seed", range(4))
def test_random_bursts_leave_every_fe_equal_to_the_ce(with_late_fe, seed):
    lab, draw = with_late_fe, random.Random(seed)
    lab.ce.run(f"sysctl -w net.ipv4.conf.all.promote_secondaries={seed % 2}")
    largest = 0
    for _ in range(8):
        burst = [random_change(draw) for _ in range(draw.choice([5, 40, 150]))]
        lab.ce.attempt("ip -force -batch -", "\n".join(burst) + "\n")
        lab.settle()
        lab.agree()
        largest = max(largest, lab.ce.status("ce1")["routes"])
    assert largest > 25
    for n in PORTS:  # no kernel accepts a hop that is dead, so a snapshot can equal the CE only without any
        lab.ce.ip(f"link set {PORTS[n]} up mtu 1500", f"addr replace 10.1.{n}.1/24 dev {PORTS[n]}")
    join_late(lab)
    lab.agree()


def test_overflow_of_a_small_netlink_buffer_is_counted_and_repaired(build):
    lab = build(ce_flags=["--netlink-buffer", "16384", "--compare-interval", "1000"])
    lab.ce.ip("route add 198.51.100.0/25 via 10.0.3.2")
    lab.h1.reaches("198.51.100.9", "h3")
    before = lab.ce.status()["counters"]["netlink_overflows"]
    lab.ce.send(signal.SIGSTOP)
    bulk.write(lab.ce, bulk.prefixes(5000), host=4)
    lab.ce.ip("route del 198.51.100.0/25")
    lab.ce.send(signal.SIGCONT)
    lab.agree()
    assert lab.ce.status()["counters"]["netlink_overflows"] > before
    assert "Netlink overflows" in lab.ce.forz("status").stdout


@pytest.mark.shared_lab
def test_what_an_fe_cannot_take_is_shown_with_the_kernels_reason(lab):
    lab.fe1.ip("link add own0 index 77 type veth peer name own1 index 78")
    lab.ce.ip(
        "link add mgmt0 index 77 up type veth peer name mgmt1 index 79", "route add 198.18.0.0/24 dev mgmt0"
    )
    eventually(lambda: lab.ce.status("fe1")["refused"] == 3)
    for reason in (
        "fe1 cannot take route 198.18.0.0/24 dev mgmt0: Device for nexthop is not up",
        "this FE's own device own0 has the same index",
    ):
        eventually(lambda reason=reason: reason in lab.ce.forz("status").stdout)
    becomes(lambda: (lab.ce.status("fe1")["state"], lab.ce.status("fe2")["refused"]), ("incomplete", 0))
    assert (lab.ce.forz("wait").returncode, lab.ce.forz("verify").returncode) == (1, 1)
    lab.fe1.ip("link del own0")
    eventually(lambda: lab.ce.status()["in_sync"])
    lab.agree()


def test_devices_that_a_module_puts_on_an_fe_take_no_index_of_the_ces(lab):
    """Like gre0 and its eight kin, these get the lowest free indexes."""
    lab.fe1.ip(*["link add type veth"] * 5)
    lab.ce.ip("link add mgmt0 up type veth peer name mgmt1", "route add 198.18.0.0/24 dev mgmt0")
    lab.settle()
    assert "mgmt0" in lab.fe1.run("ip route show 198.18.0.0/24")
    assert "veth" not in lab.ce.run("ip -brief link show")


@pytest.mark.shared_lab
def test_sysctls_that_decide_forwarding_follow_the_ce(lab):
    settings = {
        "net.ipv4.fib_multipath_hash_policy": "1",
        f"net.ipv4.conf.{PORTS[3]}.ignore_routes_with_linkdown": "1",
    }
    for name, value in settings.items():
        lab.ce.run(f"sysctl -w {name}={value}")
        eventually(lambda n=name, v=value: all(fe.run(f"sysctl -n {n}").strip() == v for fe in lab.fes))
    lab.ce.ip("route add 198.51.100.0/24 via 10.0.3.2", "route add 198.51.100.0/24 via 10.0.4.2 metric 9")
    lab.h1.reaches("198.51.100.9", "h3")
    lab.h3.ip("link set eth0 down")
    lab.h1.reaches("198.51.100.9", "h4")


@pytest.mark.shared_lab
def test_an_interface_name_stays_text(lab):
    lab.ce.run(["ip", "link", "add", 'a";flush*', "up", "type", "veth", "peer", "name", "b}{"])
    lab.ce.run(["ip", "addr", "add", "192.0.2.1/24", "dev", 'a";flush*'])
    lab.settle()
    assert lab.h1.is_answered("192.0.2.1")


@pytest.mark.shared_lab
def test_a_renamed_vif_and_a_recreated_interface_are_followed(lab):
    lab.ce.ip(
        f"link set {PORTS[3]} down name uplink",
        "link set uplink up",
        "route add 198.51.100.0/24 via 10.0.3.2",
    )
    lab.h1.reaches("198.51.100.9", "h3")
    eventually(lambda: lab.h3.pings("10.0.3.1"))
    lab.ce.ip("link add mgmt0 up type veth peer name mgmt1")
    lab.agree()
    lab.ce.stop()
    lab.ce.ip(
        "link del mgmt0", "link add mgmt0 up type veth peer name mgmt1", "addr add 192.0.2.1/24 dev mgmt0"
    )
    lab.ce.start()
    lab.agree()
    lab.fe2.stop()
    assert lab.fe2.machine.link("p1")
