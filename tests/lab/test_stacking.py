"""Macvlans, bridges, tunnels and qdiscs run on the FEs. tests/stock has the kinds that few kernels have."""

import contextlib
import json
import socket
import time

import pytest

from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.linux.table import KernelTable
from forz.mirror import kinds
from forz.mirror.base import Wrapped
from tests.lab.harness import PORTS, SLOW_TO_START, Box, becomes, eventually, standard

BOTH = pytest.mark.parametrize("backend", ["kernel", "ixp"])


def paths(lab):
    lab.settle()
    return {each["name"]: each["reasons"] for each in lab.ce.client.stream("ports") if each["path"] != "fe"}


@contextlib.contextmanager
def without_the_ce(lab):
    """The CE can move no packet meanwhile."""
    assert paths(lab) == {}
    assert lab.ce.forz("verify").returncode == 0
    switch = Box(lab, lab.lab.switches[""])
    switch.ip("link set data0-201 down")
    yield
    switch.ip("link set data0-201 up")


@contextlib.contextmanager
def listening(host, kind=3):
    """Gives a function that returns the frames that have arrived since it was last called."""

    def heard():
        frames = []
        with contextlib.suppress(BlockingIOError):
            while True:
                frame, (_, _, way, *_) = sock.recvfrom(2**16)
                frames += [frame] * (way != socket.PACKET_OUTGOING)
        return frames

    with host.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.htons(kind)) as sock:
        sock.bind(("eth0", kind))
        yield heard


def send(host, frame):
    with host.socket(socket.AF_PACKET, socket.SOCK_RAW) as sock:
        sock.sendto(frame.ljust(60, b"\0"), ("eth0", 0))


def make_lan(lab, *hosts, options=""):
    lab.ce.ip(f"link add lan up type bridge {options}", "addr add 192.0.2.1/24 dev lan")
    lab.ce.ip("addr add 2001:db8::1/64 dev lan nodad")
    for n in hosts:
        lab.ce.ip(f"addr flush dev {PORTS[n]}", f"link set {PORTS[n]} master lan")
        lab.hosts[f"h{n}"].ip(
            f"addr add 192.0.2.1{n}/24 dev eth0",
            f"addr add 2001:db8::1{n}/64 dev eth0 nodad",
            "route replace default via 192.0.2.1",
            "route replace ::/0 via 2001:db8::1",
        )


def try_examples(lab, kind):
    """Each is announced, has a stable form, is made on the FEs, and goes again."""

    def agreed():
        assert paths(lab) == {}
        found = lab.ce.client.call("verify")
        assert found["agree"], found
        return set(table.objects())

    table = KernelTable(Netlink(Namespace(lab.ce.node.path)))
    with contextlib.closing(table.netlink.namespace), contextlib.closing(table.netlink):
        for example in kind.examples:
            before = agreed()
            lab.ce.run(["sh", "-ec", example.format(port="fe1-p1")])
            made = [each for each in agreed() - before if kinds.of(each).new == kind.new]
            assert made
            for request in made:
                assert kind.key(kind.removal(request)) == kind.key(request)
                assert kind.line(request, {}) != ""
            for link in lab.ce.show("link"):
                if link["ifname"] in ("upper", "lan", "far"):
                    lab.ce.ip(f"link del {link['ifname']}")
            lab.ce.attempt("tc qdisc del dev fe1-p1 root")
        agreed()


def test_the_examples_of_the_wrapped_kinds(lab):
    for kind in kinds.KINDS:
        if isinstance(kind, Wrapped) and kind.name != "label":
            try_examples(lab, kind)


@BOTH
def test_a_virtual_mac_address_forwards_only_while_it_is_up(build, backend):
    lab = build(fe_flags=["--backend", backend])
    lab.ce.ip(
        "link add vrrp7 link fe1-p1 address 00:00:5e:00:01:07 up type macvlan mode bridge",
        "addr add 10.0.1.254/24 dev vrrp7 metric 1024",
        "addr add 192.0.2.1/24 dev vrrp7",
    )
    lab.ce.run("sysctl -w net.ipv4.conf.all.arp_ignore=1")
    lab.settle()
    lab.h1.ip("route replace default via 10.0.1.254", "addr add 192.0.2.2/24 dev eth0")
    eventually(lambda: lab.h1.pings("10.0.1.254"))
    assert lab.h1.show("neigh show 10.0.1.254")[0]["lladdr"] == "00:00:5e:00:01:07"
    with without_the_ce(lab):
        assert lab.h1.is_answered("10.0.3.2") and lab.h3.is_answered("192.0.2.2")
    rows = json.loads(lab.ce.forz("trace", "192.0.2.2", "--json").stdout)
    assert [(e["action"], e["port"], e["egress_fe"]) for e in rows] == [
        (e, "vrrp7", "fe1") for e in ("forward", "fabric")
    ]
    assert any((e["address"], e["port"]) == ("192.0.2.2", "vrrp7") for e in lab.ce.client.stream("neighbors"))
    lab.ce.ip("link set vrrp7 down")
    lab.settle()
    assert not lab.h1.pings("10.0.3.2")


def test_two_macvlans_with_one_address_take_turns(lab):
    made = "link add {} link fe1-p1 address 00:00:5e:00:01:07 type macvlan"
    lab.ce.ip(made.format("one"), made.format("other"), "link set one up")
    assert (paths(lab), lab.ce.forz("verify").returncode) == ({}, 0)
    lab.ce.ip("link set one down", "link set other up")
    lab.settle()
    for fe in lab.fes:
        shown = {each["ifname"]: "UP" in each["flags"] for each in fe.show("link show type macvlan")}
        assert shown == {"one": False, "other": True}


def bfd_runs_on_the_owner(lab, device):
    """The router is 10.30.0.1 on that device of fe2, and h3 is 10.30.0.2. The session needs no CE."""

    def sessions():
        return [(e["fe"], e["port"], e["state"]) for e in lab.ce.client.stream("bfd")]

    lab.h3.bird(
        'router id 10.9.9.9; protocol bfd { interface "*" { interval 1 s; multiplier 30; };'
        " neighbor 10.30.0.1; }"
    )
    with without_the_ce(lab):
        becomes(sessions, [("fe2", device, "up")], 120)
        eventually(lambda: " Up " in lab.h3.run("birdc show bfd sessions"))


def with_bfd_on(device, flags=()):
    session = {"peer": "10.30.0.2", "device": device, "interval_ms": 1000, "multiplier": 30}
    return standard(flags, flags) | {"bfd": [session]}


def test_bfd_on_a_macvlan_runs_on_the_ports_owner(build):
    lab = build(with_bfd_on("upper"))
    lab.ce.ip("link add upper link fe2-p1 up type macvlan", "addr add 10.30.0.1/24 dev upper")
    lab.ce.run("sysctl -w net.ipv4.conf.all.arp_ignore=1")
    lab.h3.ip("addr add 10.30.0.2/24 dev eth0")
    bfd_runs_on_the_owner(lab, "upper")


@BOTH
def test_a_bridge_floods_once_learns_and_follows_a_host_that_moves(build, backend):
    def learnt():
        return {e["mac"]: e["ifname"] for e in json.loads(lab.ce.run("bridge -j fdb show br lan"))}

    def arrivals(sender, to):
        send(sender, to + mac + b"\x88\xb6")
        assert lab.h4.is_answered("192.0.2.13")  # by when every copy has come
        return [len(each()) for each in ears]

    lab, mac = build(fe_flags=["--backend", backend]), b"\x02" * 6
    make_lan(lab, 1, 2, 3)
    eventually(lambda: lab.h3.pings("192.0.2.1") and lab.h1.pings("2001:db8::1"))
    with contextlib.ExitStack() as stack:
        ears = [stack.enter_context(listening(lab.hosts[f"h{n}"], 0x88B6)) for n in (1, 2, 3)]
        assert arrivals(lab.h1, b"\xff" * 6) == [0, 1, 1]
        becomes(lambda: learnt().get(mac.hex(":")), "fe1-p1")
        assert arrivals(lab.h3, b"\x04" * 6) == [1, 1, 0]
        becomes(lambda: learnt().get(mac.hex(":")), "fe2-p1")
        eventually(lambda: "fe2-p1" in lab.fe1.run(f"bridge fdb get {mac.hex(':')} br lan"))
        mac, moved = b"\x06" * 6, mac
        assert arrivals(lab.h2, moved) == [0, 0, 1]
    with without_the_ce(lab):
        assert "ttl=64" in lab.h1.reply("192.0.2.13")
        for target in ("192.0.2.11", "192.0.2.12", "2001:db8::11", "2001:db8::13"):
            assert "ttl=63" in lab.h4.reply(target)


@BOTH
def test_a_host_that_knows_the_router_by_a_bridge_ports_address_still_reaches_it(build, backend):
    """Hosts do so after the port has joined the bridge, and Linux takes their frames."""
    lab = build(fe_flags=["--backend", backend])
    make_lan(lab, 1)
    lab.ce.ip("link set lan address 02:00:00:00:00:99")
    lab.settle()
    of_the_port = lab.ce.show("link show fe1-p1")[0]["address"]
    for router in ("192.0.2.1", "2001:db8::1"):
        lab.h1.ip(f"neigh replace {router} lladdr {of_the_port} dev eth0")
        assert lab.h1.is_answered(router)
        lab.h1.ip(f"neigh replace {router} lladdr 02:00:00:00:00:98 dev eth0")
        assert not lab.h1.pings(router)


def test_the_spanning_tree_breaks_a_loop_and_mends_a_cut(build):
    """h2 is a switch with a cable to each FE."""

    def states():
        return sorted(
            e["state"] for e in json.loads(lab.ce.run("bridge -j link show")) if "-p2" in e["ifname"]
        )

    lab = build()
    lab.h4.ip(f"link set eth0 down name eth1 netns {lab.h2.node.netns}")
    lab.h2.ip(
        "link add sw up type bridge stp_state 1 priority 0 forward_delay 200 hello_time 100 max_age 600"
    )
    lab.h2.ip("link set eth0 master sw", "link set eth1 master sw up", "addr add 192.0.2.2/24 dev sw")
    make_lan(lab, 1, options="stp_state 1 forward_delay 200")
    lab.ce.ip("link set fe1-p2 master lan", "link set fe2-p2 master lan")
    becomes(states, ["blocking", "forwarding"])
    eventually(lambda: lab.h1.pings("192.0.2.2"))
    assert paths(lab) == {}
    with listening(lab.h1, 0x88B6) as heard:
        send(lab.h1, b"\xff" * 6 + b"\x02" * 6 + b"\x88\xb6")
        assert "DUP" not in lab.h1.run("ping -c3 -i0.2 -W5 192.0.2.2") and heard() == []
    used = next(
        e["ifname"] for e in json.loads(lab.ce.run("bridge -j link show")) if e["state"] == "blocking"
    )
    lab.h2.ip(f"link set {'eth1' if used == 'fe1-p2' else 'eth0'} down")
    eventually(lambda: lab.h1.pings("192.0.2.2"))


@BOTH
def test_a_vxlan_tunnel_on_the_fabrics_port_carries_transit_and_the_routers_own(build, backend):
    lab = build(fe_flags=["--backend", backend])
    for box, here, there, n in ((lab.ce, "10.0.3.1", "10.0.3.2", 1), (lab.h3, "10.0.3.2", "10.0.3.1", 2)):
        box.ip(
            f"link add tun up mtu 1450 type vxlan id 1025 local {here} remote {there} dstport 4789",
            f"addr add 192.0.2.{n}/24 dev tun",
        )
    lab.h3.ip("route add 10.0.1.0/24 via 192.0.2.1")
    eventually(lambda: lab.h3.pings("192.0.2.1"))
    with without_the_ce(lab):
        assert lab.h1.is_answered("192.0.2.2", "-s 1422 -M do") and lab.h2.is_answered("10.0.4.2")
    lab.ce.run(
        "nft -f -", "table ip t { chain c { type filter hook input priority 0; udp dport 4789 drop; }; }"
    )
    lab.settle()
    assert not lab.h1.pings("192.0.2.2")
    lab.ce.run("nft flush ruleset")
    eventually(lambda: lab.h1.pings("192.0.2.2"))


@BOTH
def test_a_ports_classes_hold_the_traffic_of_every_fe(build, backend):
    def queues():
        return {e["handle"]: e for e in json.loads(lab.ce.forz("ports", "--queues", "--json").stdout)}

    lab = build(fe_flags=["--backend", backend])
    for words in (
        "qdisc add dev fe2-p1 root handle 1: htb default 20",
        "class add dev fe2-p1 parent 1: classid 1:1 htb rate 1gbit",
        "class add dev fe2-p1 parent 1:1 classid 1:10 htb rate 8kbit burst 1600 cburst 1600",
        "class add dev fe2-p1 parent 1:1 classid 1:20 htb rate 900mbit",
        "qdisc add dev fe2-p1 parent 1:10 handle 7: pfifo limit 2",
        "filter add dev fe2-p1 parent 1: protocol ip u32 match ip dport 53 0xffff flowid 1:10",
    ):
        lab.ce.run(f"tc {words}")
    eventually(lambda: lab.h4.pings("10.0.3.2"))
    with without_the_ce(lab):
        for host in (lab.h1, lab.h4):
            with host.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
                for _ in range(50):
                    sock.sendto(bytes(1400), ("10.0.3.2", 53))
        assert lab.h1.is_answered("10.0.3.2")
    found = queues()
    assert found["7:"]["drops"] > 80 and found["1:20"]["packets"] > 0 and found["1:"]["fe"] == "fe2"
    lab.ce.run("tc class change dev fe2-p1 parent 1:1 classid 1:10 htb rate 3mbit")
    lab.settle()
    assert "rate 3Mbit" in lab.fe2.run("tc class show dev fe2-p1") and queues()["7:"]["drops"] > 80
    lab.fe2.run("tc qdisc del dev fe2-p1 root")
    lab.ce.forz("verify")
    assert "htb" in lab.fe2.run("tc qdisc show dev fe2-p1")
    lab.ce.run(
        "tc filter add dev fe2-p1 parent 1: protocol ip prio 9 u32 match u32 0 0"
        " action mirred egress mirror dev lo"
    )
    assert "does more than look at a packet's headers" in paths(lab)["fe2-p1"][0]
    lab.ce.run("tc qdisc del dev fe2-p1 root")
    assert paths(lab) == {} and "htb" not in lab.fe2.run("tc qdisc show dev fe2-p1")


def test_a_token_bucket_passes_a_frame_as_long_as_its_burst(lab):
    lab.ce.run("tc qdisc add dev fe2-p1 root tbf rate 7mbit burst 1514 latency 1s")
    with without_the_ce(lab):
        start = time.monotonic()
        assert " 100 received" in lab.h1.run("ping -q -c100 -l100 -W30 -s1472 10.0.3.2")
        assert time.monotonic() - start > 0.15


def test_restarts_lose_nothing_drift_is_mended_and_a_rebooted_ce_leaves_nothing_stale(build):
    def configure():
        make_lan(lab, 1, 3)
        lab.ce.ip("link add upper link fe2-p2 address 02:00:00:00:00:07 up type macvlan")

    lab = build(ce_flags=[*SLOW_TO_START, "--hold-limit", "3"], fe_flags=SLOW_TO_START)
    configure()
    eventually(lambda: lab.h1.pings("192.0.2.13") and lab.h2.pings("192.0.2.13"))
    lab.settle()
    with lab.traffic("h1", "h3", "192.0.2.13") as bridged, lab.traffic("h2", "h3", "192.0.2.13") as routed:
        for element in lab.elements.values():
            element.restart()
            eventually(element.status)
            lab.settle(60)
    assert (bridged.lost, routed.lost) == (0, 0)
    assert lab.h3.is_answered("192.0.2.1")

    lab.fe1.ip("link del lan")
    lab.fe2.ip("link set fe2-p1 nomaster")
    eventually(lambda: lab.h1.pings("192.0.2.13") and lab.h1.pings("192.0.2.1"))

    lab.ce.reboot()
    eventually(lambda: all(lab.ce.link(port) for port in PORTS.values()))
    lab.ce.ip(
        "link add other link fe1-p2 type macvlan",
        "link add again link fe2-p2 address 02:00:00:00:00:07 up type macvlan",
    )
    lab.ce.ip("link add lan up type bridge", "addr add 192.0.2.1/24 dev lan")
    lab.ce.ip("link set fe1-p1 master lan", "link set fe2-p1 master lan")
    eventually(lambda: lab.ce.forz("verify").returncode == 0)
    for fe in lab.fes:
        for kind in ("bridge", "macvlan"):
            held, wanted = (
                {e["ifname"]: e["ifindex"] for e in box.show(f"link show type {kind}")}
                for box in (fe, lab.ce)
            )
            assert held == wanted
    eventually(lambda: lab.h1.pings("192.0.2.13"))


def test_what_leaves_a_stack_for_a_diverted_port_takes_the_lane_and_a_pcap_fe_diverts_the_stack(build):
    lab = build()
    lab.ce.ip(
        "link add upper link fe1-p1 address 02:00:00:00:00:07 up type macvlan",
        "addr add 192.0.2.1/24 dev upper",
    )
    lab.h1.ip("addr add 192.0.2.2/24 dev eth0", "route replace default via 192.0.2.1")
    lab.h1.ip("neigh replace 192.0.2.1 lladdr 02:00:00:00:00:07 dev eth0")
    lab.h3.ip("route del default")
    lab.ce.run(
        "nft -f -",
        'table ip n { chain c { type nat hook postrouting priority 100; oifname "fe2-p1" masquerade; }; }',
    )
    assert list(paths(lab)) == ["fe2-p1"]
    eventually(lambda: lab.h1.pings("10.0.3.2"))
    before = lab.fe1.status()["counters"]["frames"]["sent"]
    assert " 200 received" in lab.h1.run("ping -q -c200 -i0.002 -W10 10.0.3.2")
    assert lab.fe1.status()["counters"]["frames"]["sent"] < before + 100

    lab.fe2.stop()
    lab.fe2.element.arguments += ["--backend", "pcap"]
    lab.fe2.start()
    eventually(lambda: "fe2 makes no stacked devices" in paths(lab)["fe1-p1"][0])
    assert lab.ce.forz("verify").returncode == 0
    eventually(lambda: lab.h1.pings("10.0.2.2"))
