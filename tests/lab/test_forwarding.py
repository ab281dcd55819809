"""Seen from outside, the NE is one Linux router, whatever its FEs forward with: the backends' contract."""

import os
import signal
import socket
import threading

import pytest

from fe.backends.kernel import datagrams
from forz.linux.netlink import NETFILTER
from forz.netlink import codec
from tests.lab.harness import PORTS, eventually, family_of, standard
from tests.lab.lookups import KINDS

pytestmark = pytest.mark.shared_lab
only_kernel = pytest.mark.parametrize("lab", ["kernel"], indirect=True)


@pytest.fixture(params=KINDS)
def lab(request, build):
    tables = standard()
    for fe in tables["fe"].values():
        fe |= KINDS[request.param]
    rig = build(tables)
    eventually(lambda: rig.h1.pings("10.0.3.2") and rig.h2.pings("fd00:4::2"))
    return rig


def transfer(client, server, address):
    data = os.urandom(2_000_000)
    with server.socket(family_of(address)) as listener, client.socket(family_of(address)) as sender:
        listener.bind((address, 0))
        listener.listen()
        sender.settimeout(20)
        sender.connect(listener.getsockname())
        threading.Thread(target=sender.sendall, args=(data,), daemon=True).start()
        with listener.accept()[0] as stream, stream.makefile("rb") as file:
            stream.settimeout(20)
            return file.read(len(data)) == data


def test_the_router_is_one_hop_within_an_fe_and_across_two(lab):
    for target in ("10.0.2.2", "10.0.3.2", "fd00:2::2", "fd00:4::2"):
        reply = lab.h1.reply(target)
        assert "ttl=63" in reply
        assert "DUP" not in reply


def test_the_first_packet_to_a_new_neighbour_is_not_lost(lab):
    for target in ("10.0.3.77", "fd00:3::77"):
        lab.h3.ip(f"addr add {target} dev eth0")
        assert lab.h1.is_answered(target)


def test_icmp_errors_come_from_the_ingress_port(lab):
    assert "From 10.0.1.1 icmp_seq=1 Time to live exceeded" in lab.h1.reply("10.0.3.2", "-t1")
    assert "From fd00:1::1 icmp_seq=1 Time exceeded" in lab.h1.reply("fd00:3::2", "-t1")
    lab.ce.ip(f"link set {PORTS[3]} mtu 1300")
    eventually(lambda: "mtu = 1300" in lab.h1.ping("10.0.3.2", "-M do -s1400"))
    eventually(lambda: "mtu=1300" in lab.h1.ping("fd00:3::2", "-M do -s1400"))
    lab.h3.ip("link set eth0 mtu 1300")
    assert lab.h1.is_answered("10.0.3.2", "-M dont -s1400")


def test_a_neighbour_that_does_not_answer_is_unreachable(lab):
    lab.h3.ip("addr add 10.0.3.66/32 dev eth0", "link set eth0 arp off")
    assert "Host Unreachable" in lab.h1.reply("10.0.3.66")


@pytest.mark.parametrize("data_mtu", [1500, 9100])
def test_tcp_through_to_and_from_the_router(lab, data_mtu):
    for element in lab.elements.values():
        element.machine.ip(f"link set data0 mtu {data_mtu}")
    lab.ce.ip("addr add 10.255.0.1/32 dev lo", "addr add fd00:ff::1/128 dev lo")
    lab.settle()
    for address in ("10.0.3.2", "fd00:3::2"):
        assert transfer(lab.h1, lab.h3, address)
    for address in ("10.0.1.1", "10.0.3.1", "fd00:1::1", "10.255.0.1", "fd00:ff::1"):
        assert transfer(lab.h1, lab.ce, address)
    assert transfer(lab.ce, lab.h4, "10.0.4.2")


@pytest.mark.parametrize(
    ("wide", "narrow", "target", "via"),
    [
        ("198.51.100.0/24", "198.51.100.0/26", "198.51.100.9", "10.0.{}.2"),
        ("2001:db8::/32", "2001:db8::/64", "2001:db8::9", "fd00:{}::2"),
    ],
)
def test_longest_prefix_then_lowest_metric_wins(lab, wide, narrow, target, via):
    for command, hosts in (
        (f"add {wide} via {via.format(2)}", ["h2"]),
        (f"add {narrow} via {via.format(3)} metric 20", ["h3"]),
        (f"add {narrow} via {via.format(4)} metric 10", ["h4"]),
        (f"del {narrow} metric 10", ["h3"]),
        (f"replace blackhole {narrow} metric 20", []),
        (f"del {narrow} metric 20", ["h2"]),
    ):
        lab.ce.ip(f"route {command}")
        lab.h1.reaches(target, *hosts)


def test_multipath_and_nexthop_groups_spread_flows(lab):
    lab.ce.ip(
        "route add 2001:db8::/32 nexthop via fd00:2::2 nexthop via fd00:3::2",
        f"nexthop add id 2 via 10.0.2.2 dev {PORTS[2]}",
        f"nexthop add id 3 via 10.0.3.2 dev {PORTS[3]}",
        "nexthop add id 9 group 2/3",
        "route add 198.51.100.0/24 nhid 9",
    )
    lab.h1.reaches("2001:db8::1", "h2", "h3", flows=60)
    lab.h1.reaches("198.51.100.1", "h2", "h3", flows=60)
    lab.ce.ip(f"nexthop replace id 2 via 10.0.4.2 dev {PORTS[4]}")
    lab.h1.reaches("198.51.100.1", "h3", "h4", flows=60)
    lab.ce.ip("nexthop del id 9")
    lab.h1.reaches("198.51.100.1")


def test_rules_choose_a_table_by_source_and_by_port(lab):
    lab.ce.ip(
        "route add 198.51.100.0/24 via 10.0.3.2",
        "route add 198.51.100.0/24 via 10.0.4.2 table 1000",
        "route add 198.51.100.0/24 via 10.0.1.2 table 7",
        "rule add from 10.0.2.0/24 lookup 1000",
        f"rule add iif {PORTS[4]} lookup 7",
    )
    lab.h1.reaches("198.51.100.9", "h3")
    lab.h2.reaches("198.51.100.9", "h4")
    lab.h4.reaches("198.51.100.9", "h1")


def test_carrier_follows_the_cable_and_the_port_follows_the_vif(lab):
    lab.h3.ip("link set eth0 down")
    eventually(lambda: not lab.ce.has_carrier(PORTS[3]) and not lab.fe1.has_carrier(PORTS[3]))
    lab.h3.ip("link set eth0 up")
    eventually(lambda: lab.ce.has_carrier(PORTS[3]) and lab.fe1.has_carrier(PORTS[3]))
    lab.ce.ip(f"link set {PORTS[3]} address 00:00:5e:00:53:10 mtu 1400", f"link set {PORTS[4]} down")
    lab.settle()
    for element in lab.elements.values():
        link = element.link(PORTS[3])
        assert (link["address"], link["mtu"], link["altnames"]) == ("00:00:5e:00:53:10", 1400, ["fe2:p1"])
        assert link["ifindex"] == 2**24 + (2 << 10 | 1)
    eventually(lambda: not lab.h4.has_carrier("eth0"))


def test_a_route_through_an_interface_of_the_ce_takes_the_slow_path(lab):
    lab.ce.ip(
        f"link add mgmt0 up type veth peer name eth1 netns {lab.h4.node.netns}",
        "addr add 192.0.2.1/24 dev mgmt0",
        "addr add fd00:99::1/64 dev mgmt0 nodad",
    )
    lab.h4.ip("link set eth1 up", "addr add 192.0.2.2/24 dev eth1", "addr add fd00:99::2/64 dev eth1")
    lab.h4.ip("route replace default via 192.0.2.1", "route replace ::/0 via fd00:99::1")
    eventually(lambda: lab.h1.pings("192.0.2.2", "-t2"))
    eventually(lambda: lab.h1.pings("fd00:99::2", "-t2"))
    assert "Time to live exceeded" in lab.h1.reply("192.0.2.2", "-t1")
    assert transfer(lab.h1, lab.h4, "192.0.2.2")


@only_kernel
def test_a_neighbours_new_address_reaches_every_element(lab):
    lab.h3.run("sysctl -w net.ipv4.conf.eth0.arp_notify=1")
    lab.h3.ip("link set eth0 address 00:00:5e:00:53:20")
    for element in lab.elements.values():
        eventually(lambda e=element: "00:00:5e:00:53:20" in e.run("ip neigh show 10.0.3.2"))
    assert lab.h1.is_answered("10.0.3.2")


@pytest.mark.parametrize("lab", ["kernel", "bpf"], indirect=True)
def test_a_silent_change_of_address_is_found_by_probing(lab):
    lab.fe2.run(f"sysctl -w net.ipv4.neigh.{PORTS[3]}.base_reachable_time_ms=500")
    lab.h3.ip("link set eth0 address 00:00:5e:00:53:21")
    lab.fe2.ip(f"neigh change 10.0.3.2 dev {PORTS[3]} nud stale")  # or its timer could run for 45 s yet
    eventually(lambda: lab.h1.pings("10.0.3.2"), 70)


def test_a_local_route_in_any_table_brings_packets_to_the_ce(lab):
    for family, prefix in (("-4", "198.51.100.0/24"), ("-6", "2001:db8::/32")):
        lab.ce.ip(f"{family} route add local {prefix} dev lo table 7", f"{family} rule add lookup 7")
    lab.settle()
    for address in ("198.51.100.9", "2001:db8::9"):
        with (
            lab.ce.socket(family_of(address), socket.SOCK_DGRAM) as sink,
            lab.h1.socket(family_of(address), socket.SOCK_DGRAM) as sender,
        ):
            sink.bind(("", 7000))
            sink.settimeout(10)
            for datagram in map(os.urandom, (100, 3000, 60_000)):
                sender.sendto(datagram, (address, 7000))
                assert sink.recv(2**16) == datagram


def test_frames_of_other_protocols_reach_the_vif(lab):
    lldp = 0x88CC
    frame = bytes.fromhex("0180c200000e 00005e005301 88cc") + bytes(50)
    with (
        lab.ce.socket(socket.AF_PACKET, socket.SOCK_RAW) as vif,
        lab.h3.socket(socket.AF_PACKET, socket.SOCK_RAW) as host,
    ):
        vif.bind((PORTS[3], lldp))
        host.bind(("eth0", lldp))
        for sender, receiver in ((host, vif), (vif, host)):
            receiver.settimeout(10)
            sender.send(frame)
            assert receiver.recv(100) == frame


@only_kernel
def test_fragments_with_options_reach_a_local_route_after_a_restart(lab):
    lab.ce.ip("route add local 198.51.100.0/24 dev lo table 7", "rule add lookup 7")
    lab.settle()
    lab.fe1.restart()
    eventually(lambda: lab.h1.pings("10.0.1.1"))
    with (
        lab.ce.socket(socket.AF_INET, socket.SOCK_DGRAM) as sink,
        lab.h1.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender,
    ):
        sink.bind(("", 7000))
        sink.settimeout(10)
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_OPTIONS, bytes.fromhex("07 0b 04") + bytes(9))
        for datagram in map(os.urandom, (3000, 9000)):
            sender.sendto(datagram, ("198.51.100.9", 7000))
            assert sink.recv(2**16) == datagram


@only_kernel
def test_an_fe_that_cannot_have_its_log_group_still_serves_local_routes(lab):
    lab.ce.ip("route add local 198.51.100.0/24 dev lo table 7", "rule add lookup 7")
    lab.settle()
    lab.fe1.stop(signal.SIGKILL)
    with (
        lab.fe1.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETFILTER) as other,
        lab.ce.socket(socket.AF_INET, socket.SOCK_DGRAM) as sink,
        lab.h1.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender,
    ):
        other.send(codec.message(0x401, 0, datagrams.GROUP.to_bytes(4) + codec.attribute(1, b"\1")))
        lab.fe1.start()
        eventually(lambda: "log group" not in lab.fe1.run("nft list ruleset") and lab.h1.pings("10.0.1.1"))
        sink.bind(("", 7000))
        sink.settimeout(10)
        sender.sendto(b"whole", ("198.51.100.9", 7000))
        assert sink.recv(100) == b"whole"


def test_static_neighbours_and_flushes_are_mirrored(build):
    lab = build(ce_flags=["--compare-interval", "1000"])
    lab.ce.ip(f"neigh add proxy 10.0.1.77 dev {PORTS[1]}")
    eventually(lambda: "10.0.1.77" in lab.fe1.run("ip neigh show proxy"))
    lab.ce.ip(f"neigh replace 10.0.3.9 lladdr 00:00:5e:00:53:09 dev {PORTS[3]}")
    eventually(lambda: all("PERMANENT" in fe.run("ip neigh show 10.0.3.9") for fe in lab.fes))
    lab.h3.ip("link set eth0 arp off")  # or h3 could make itself known again at once
    lab.ce.ip(f"neigh del 10.0.3.9 dev {PORTS[3]}", f"neigh flush dev {PORTS[3]}")
    eventually(lambda: not any("lladdr" in fe.run(f"ip -4 neigh show dev {PORTS[3]}") for fe in lab.fes))


def test_with_no_ce_fes_forward_and_resolve(lab):
    lab.ce.stop(signal.SIGKILL)
    eventually(lambda: all(fe.status(fe.name)["state"] == "no_ce" for fe in lab.fes))
    for target in ("10.0.3.78", "fd00:3::78"):
        lab.h3.ip(f"addr add {target} dev eth0")
        assert lab.h1.is_answered(target)
