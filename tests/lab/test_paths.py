"""Which ports go by the CE, how that shows, and that it never falls open."""

import contextlib
import ctypes
import json
import os
import signal
import socket
import struct
import subprocess

import pytest
from scapy.layers.inet6 import ICMPv6ND_RA, ICMPv6NDOptSrcLLAddr, IPv6
from scapy.layers.l2 import Ether

from fe.backends.kernel.probe import RuleProbe
from forz.linux import redirects
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.linux.table import KernelTable
from forz.mirror import kinds
from forz.netlink import codec, links, rules
from nem.bench import traffic
from tests.lab.harness import PORTS, SLOW_TO_START, becomes, eventually, standard

ALL = set(PORTS)
XDP_DROP, XDP_PASS, GENERIC, IN_DRIVER = 1, 2, 2, 4
HIGH, LOW = 1, 3
BLOCK = "ip daddr 198.51.100.0/25 counter drop"
STATEFUL = f"ct state established accept; iifname {PORTS[1]} accept; drop"


def chain(hook, body, kind="filter", table="inet t"):
    return (
        f"table {table} {{ chain {hook.split()[0]}_ {{ type {kind} hook {hook} priority 0; {body}; }}; }}\n"
    )


def nft(box, text):
    box.run("nft -f -", text + "\n")


def diverted(lab):
    ports = {port["name"]: port for port in lab.ce.client.stream("ports")}
    assert all(bool(port["reasons"]) == (port["path"] == "ce") for port in ports.values())
    return {n for n, name in PORTS.items() if ports[name]["path"] == "ce"}


def cut_off(ce, cut=True):
    """From the data network."""
    chains = "".join(
        f"chain {h} {{ type filter hook {h} priority 0; {w} data0 drop; }}; "
        for h, w in (("input", "iif"), ("output", "oif"))
    )
    nft(ce.machine, "table inet cut\ndelete table inet cut" + f"\ntable inet cut {{ {chains} }}" * cut)


def script(text):
    return f"nft -f - <<'END'\n{text}END"


CAUSES = [
    (script(chain("forward", BLOCK)), "nft flush ruleset", set(), ""),
    (script(chain("input", "ct state new limit rate 9/second log accept")), "nft flush ruleset", set(), ""),
    (script(chain("postrouting", "oifname wg0 masquerade", "nat")), "nft flush ruleset", set(), ""),
    (script(chain("forward", "ct state invalid drop")), "nft flush ruleset", ALL, "connection tracking"),
    (
        script(chain("postrouting", f"oifname {PORTS[3]} masquerade", "nat")),
        "nft flush ruleset",
        {3},
        "masquerade",
    ),
    (
        script(chain("forward", 'iifname "fe2-*" log')),
        "nft flush ruleset",
        {3, 4},
        "chain forward_ of nftables' table inet t",
    ),
    ("iptables-nft -A FORWARD -p tcp -m multiport --dports 23,25 -j REJECT", "nft flush ruleset", set(), ""),
    (
        "iptables-legacy -P FORWARD DROP",
        "iptables-legacy -P FORWARD ACCEPT",
        ALL,
        "filter table of iptables-legacy",
    ),
    ("iptables-legacy -A INPUT -p tcp --dport 23 -j DROP", "iptables-legacy -F", set(), ""),
    ("ip xfrm policy add dst 192.0.2.0/24 dir fwd action block", "ip xfrm policy flush", ALL, "192.0.2.0/24"),
    (
        "ip xfrm policy add src 10.0.1.1 dst 192.0.2.0/24 dir out action block",
        "ip xfrm policy flush",
        set(),
        "",
    ),
    (
        f"ip link add lan type bridge group_fwd_mask 8; ip link set {PORTS[2]} master lan",
        "ip link del lan",
        {2},
        "the bridge lan",
    ),
    (f"ip link add v link {PORTS[4]} type macvlan mode source", "ip link del v", {4}, "the macvlan v"),
    (f"tc qdisc add dev {PORTS[2]} root pfifo", f"tc qdisc del dev {PORTS[2]} root", set(), ""),
    (
        f"tc qdisc add dev {PORTS[2]} root pfifo_head_drop",
        f"tc qdisc del dev {PORTS[2]} root",
        {2},
        "the qdisc pfifo_",
    ),
    (f"tc qdisc add dev {PORTS[2]} clsact", f"tc qdisc del dev {PORTS[2]} clsact", {2}, "the qdisc clsact"),
    (
        f"tc qdisc add dev {PORTS[2]} root pfifo_head_drop;"
        " ip route add 192.0.2.0/24 nexthop via 10.0.2.2 nexthop via 10.0.4.2",
        f"tc qdisc del dev {PORTS[2]} root; ip route del 192.0.2.0/24",
        {2, 4},
        "multipath",
    ),
    (
        f"sysctl -w net.ipv4.conf.{PORTS[2]}.log_martians=1",
        f"sysctl -w net.ipv4.conf.{PORTS[2]}.log_martians=0",
        {2},
        "log_martians",
    ),
    ("sysctl -w net.ipv4.tcp_ecn=1", "sysctl -w net.ipv4.tcp_ecn=2", set(), ""),
]


def test_only_the_ports_concerned_are_diverted_and_they_come_back(build):
    lab = build(ce_flags=["--metrics", "9470"])
    for setup, undo, ports, words in CAUSES:
        lab.ce.run(["sh", "-ec", setup])
        lab.settle()
        assert diverted(lab) == ports, setup
        assert words in lab.ce.forz("ports").stdout, setup
        assert lab.ce.metrics().count("forz_port_by_ce{") == 4
        lab.ce.run(["sh", "-ec", undo])
        lab.settle()
        assert diverted(lab) == set(), undo
    assert f"{PORTS[2]} goes by the CE: the bridge lan with" in lab.ce.log
    assert lab.ce.status()["counters"]["path_changes"] == 2 * sum(len(ports) for _, _, ports, _ in CAUSES)
    becomes(lambda: [link["ifname"] for link in lab.ce.show("link") if link["ifname"].startswith("forz")], [])
    assert lab.ce.forz("verify").returncode == 0


@pytest.mark.parametrize("backend", ["kernel", "ixp", "pcap"])
def test_the_path_by_the_ce_needs_no_daemon_and_does_not_fall_open(build, backend):
    lab = build(ce_flags=SLOW_TO_START, fe_flags=["--backend", backend, *SLOW_TO_START])
    nft(lab.ce, chain("forward", STATEFUL))
    lab.settle()
    assert lab.h1.is_answered("10.0.3.2") and not lab.h3.pings("10.0.1.2")
    with lab.traffic() as stream:
        for element in (lab.ce, lab.fe1, lab.fe2):
            element.stop(signal.SIGKILL)
            stream.await_sending(50)
            assert not lab.h3.pings("10.0.1.2")
            element.start()
            lab.settle()
    assert stream.lost == 0 or backend == "pcap"  # which makes its links anew
    assert lab.h1.is_answered("10.0.3.2")
    row = next(iter(lab.ce.client.stream("trace", address="10.0.3.2", source="10.0.1.2")))
    assert (row["action"], row["path"]) == ("punt", "ce") and "connection tracking" in row["reason"]
    cut_off(lab.ce)
    assert not lab.h1.pings("10.0.3.2") and not lab.h3.pings("10.0.1.2")


def test_the_lanes_outlast_what_an_operator_may_type(lab):
    lab.ce.ip(f"link add v link {PORTS[1]} type macvlan mode source")
    lab.settle()
    for command in (
        "nft flush ruleset",
        f"tc qdisc add dev {PORTS[1]} ingress",
        f"tc qdisc del dev {PORTS[1]} ingress",
    ):
        lab.ce.run(command)
        assert lab.h1.is_answered("10.0.3.2")
    lab.ce.ip("link del forz401")
    eventually(lambda: lab.h1.pings("10.0.3.2"))
    assert lab.ce.run("nft list ruleset") == ""


@pytest.mark.parametrize("backend", ["kernel", "ixp"])
def test_fes_run_a_stateless_ruleset_and_count_for_it(build, backend):
    lab = build(fe_flags=["--backend", backend, *SLOW_TO_START])
    lab.ce.ip("route add 198.51.100.0/24 via 10.0.3.2")
    named = "table inet t { counter seen { }; set bad { type ipv4_addr; flags interval; }; }\n"
    nft(
        lab.ce,
        named + chain("forward", f"ip daddr @bad drop; ip daddr 198.51.100.0/24 counter name seen; {BLOCK}"),
    )
    lab.settle()
    cut_off(lab.ce)
    assert (lab.h1.probe("198.51.100.9"), lab.h4.probe("198.51.100.9")) == (set(), set())
    nft(lab.ce, "add rule inet t forward_ udp dport 1 drop")
    lab.fe1.restart()
    lab.settle()
    shown = json.loads(lab.ce.forz("ruleset", "--json").stdout)
    assert [rule["packets"] for rule in shown["rules"]] == [None, None, 8, None]
    assert (
        shown["counters"][0]["packets"] == 8
        and "counter packets 8 bytes 264 drop" in lab.ce.forz("ruleset").stdout
    )

    handles = lab.fe1.run("nft -a list table inet t").split("\n")[0]
    for change, hosts in (("add", set()), ("delete", {"h3"})):
        nft(lab.ce, f"{change} element inet t bad {{ 198.51.100.192/26 }}")
        lab.settle()
        assert lab.h1.probe("198.51.100.200", patience=10 if hosts else 0.2) == hosts
    assert lab.fe1.run("nft -a list table inet t").split("\n")[0] == handles, "the table was loaded again"
    nft(lab.fe1, "flush ruleset")
    eventually(lambda: "198.51.100.0/25" in lab.fe1.run("nft list ruleset"))
    assert lab.h1.probe("198.51.100.9") == set() and diverted(lab) == set()


@pytest.mark.parametrize(
    "body", [STATEFUL, "ip saddr 10.0.3.2 icmp type echo-request drop"], ids=["stateful", "stateless"]
)
def test_a_rebooted_ces_firewall_is_held_until_it_is_back(build, body):
    lab = build(ce_flags=["--hold-quiet", "300", "--hold-limit", "300"], fe_flags=SLOW_TO_START)
    nft(lab.ce, chain("forward", body))
    lab.settle()
    lab.ce.reboot()
    becomes(lambda: lab.ce.status("fe2")["state"], "stale", 60)
    lab.ce.ip(f"link add v link {PORTS[3]} type macvlan mode source")
    lab.fe2.restart()
    lab.settle()
    assert lab.h3.is_answered("10.0.3.1") and not lab.h3.pings("10.0.1.2")
    assert "until it has table inet t again" in lab.ce.forz("ports").stdout
    nft(lab.ce, chain("forward", body))
    eventually(lambda: lab.h1.pings("10.0.3.2"))
    assert not lab.h3.pings("10.0.1.2")
    nft(lab.ce, "flush ruleset")
    eventually(lambda: lab.h3.pings("10.0.1.2"))


def test_a_refused_route_goes_by_the_ce_and_not_by_a_wider_one(lab):
    """The FE cannot have this link, since a device of its own has the index."""
    lab.fe1.ip("link add taken index 77 type bridge")
    lab.ce.ip(
        "link add tunnel index 77 up type vxlan id 7 remote 10.0.3.2 dstport 4790",
        "addr add 192.0.2.1/24 dev tunnel",
    )
    lab.h3.ip(
        "link add tunnel up type vxlan id 7 remote 10.0.3.1 dstport 4790", "addr add 192.0.2.2/24 dev tunnel"
    )
    lab.ce.ip(
        "route add 198.51.100.0/24 via 10.0.2.2",
        "nexthop add id 5 via 192.0.2.2 dev tunnel",
        "route add 198.51.100.0/25 nhid 5",
    )
    lab.h1.reaches("198.51.100.9", "h3")
    lab.h1.reaches("198.51.100.200", "h2")
    becomes(lambda: lab.ce.status("fe1")["state"], "incomplete")
    lab.ce.ip("route del 198.51.100.0/25")
    lab.h1.reaches("198.51.100.9", "h2")


def test_several_ces_share_the_ruleset_the_sysctls_and_the_stacked_devices(build):
    tables = standard() | {"hello_interval": 0.5, "dead_interval": 5}
    tables["ce"]["ce2"] = {"id": 202}
    lab = build(tables)
    lab.settle()
    lab.ce2.ip(
        "link add lan up type bridge",
        f"addr flush dev {PORTS[3]}",
        f"link set {PORTS[3]} master lan",
        "addr add 10.0.3.1/24 dev lan",
    )
    lab.ce2.ip("route add 198.51.100.0/24 via 10.0.3.2")
    nft(lab.ce1, chain("forward", STATEFUL))
    lab.ce1.run(
        f"sysctl -w net.ipv4.conf.all.forwarding=0 net.ipv4.conf.{PORTS[1]}.forwarding=1"
        f" net.ipv4.conf.{PORTS[4]}.rp_filter=1"
    )
    eventually(lambda: lab.ce1.link("lan"))
    lab.ce1.run("sysctl -w net.ipv4.conf.lan.forwarding=1")
    lab.ce1.run(f"tc qdisc add dev {PORTS[2]} root pfifo")

    def configuration(ce):
        sysctls = ce.run(
            [
                "sh",
                "-c",
                "grep . /proc/sys/net/ipv4/conf/[adl]*/forwarding /proc/sys/net/ipv4/conf/fe*/[fr][op]*",
            ]
        )
        return ce.run("nft list ruleset"), sysctls, ce.link(PORTS[3]).get("master"), ce.link("lan")["address"]

    def alike():
        assert configuration(lab.ce1) == configuration(lab.ce2), lab.ce2.status()["elements"]
        return True

    eventually(alike, 60)
    lab.h1.reaches("198.51.100.9", "h3", seconds=60)
    assert lab.ce2.is_answered("10.0.1.2")
    becomes(
        lambda: lab.ce1.status("ce2")["warnings"],
        [f"it lacks tc on {PORTS[2]}, so it would forward differently if it took over"],
    )
    os.kill(lab.ce1.element.process.pid, signal.SIGKILL)
    cut_off(lab.ce1)
    becomes(lambda: lab.ce2.status()["lead"], "ce2", 60)
    lab.h1.reaches("198.51.100.9", "h3", seconds=60)
    assert lab.h1.is_answered("10.0.3.2") and not lab.h3.pings("10.0.1.2")


def test_an_xdp_program_sees_the_frames_of_its_port(lab):
    """In both of its modes. The program is: r0 = verdict; exit."""
    index = lab.ce.link(PORTS[1])["ifindex"]
    with traffic.devices_of(lab.ce.node) as devices:
        for mode in (IN_DRIVER, GENERIC):
            for verdict, passes in ((XDP_DROP, False), (XDP_PASS, True), (None, True)):
                program = xdp_program(verdict) if verdict else -1
                details = codec.pack({1: struct.pack("<i", program), 3: codec.U32.pack(mode)})
                devices.change(index, {links.XDP: details})
                lab.settle()
                assert diverted(lab) == ({1} if verdict else set())
                assert lab.h1.is_answered("10.0.3.2") if passes else not lab.h1.pings("10.0.3.2")


def xdp_program(verdict):
    code = ctypes.create_string_buffer(struct.pack("<BBhiB7x", 0xB7, 0, 0, verdict, 0x95))
    licence = ctypes.create_string_buffer(b"MIT")
    return redirects._bpf(5, struct.pack("<IIQQ", 6, 2, ctypes.addressof(code), ctypes.addressof(licence)))


@pytest.mark.parametrize("backend", ["kernel", "ixp", "pcap"])
def test_advertised_routes_are_renewed_and_the_preferred_router_is_used(build, backend):
    lab = build(fe_flags=["--backend", backend])

    def advertise(n, preference, lifetime):
        host, mac = lab.hosts[f"h{n}"], lab.hosts[f"h{n}"].link("eth0")["address"]
        (source,) = (
            a["local"] for a in host.show("addr show dev eth0")[0]["addr_info"] if a["scope"] == "link"
        )
        message = ICMPv6ND_RA(prf=preference, routerlifetime=lifetime) / ICMPv6NDOptSrcLLAddr(lladdr=mac)
        with host.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire, host.node.entered():
            wire.sendto(
                bytes(Ether(src=mac, dst="33:33:00:00:00:01") / IPv6(src=source, dst="ff02::1") / message),
                ("eth0", 0),
            )
        return lab.ce.show(f"-6 route show default dev {PORTS[n]}")

    for n in (2, 3):
        lab.hosts[f"h{n}"].run("sysctl -w net.ipv6.conf.all.forwarding=1")
        lab.ce.run(f"sysctl -w net.ipv6.conf.{PORTS[n]}.accept_ra=2")
    eventually(lambda: advertise(2, LOW, 600))
    lab.h1.reaches("2001:db8::1", "h2")
    advertise(2, LOW, 6000)
    if backend != "pcap":
        eventually(lambda: lab.fe1.show("-6 route show default")[0]["expires"] > 600)
    eventually(lambda: advertise(3, HIGH, 600))
    lab.h1.reaches("2001:db8::1", "h3", flows=40)
    lab.settle()
    assert lab.ce.forz("verify").returncode == 0
    advertise(3, HIGH, 0)
    lab.h1.reaches("2001:db8::1", "h2", flows=40)
    lab.settle()
    assert lab.ce.forz("verify").returncode == 0


def test_a_rule_with_a_selector_that_the_kernel_ignores_catches_nothing():
    """Today's kernels know no attribute 200, as older ones knew none for DSCP."""
    found = {rules.FRA_PRIORITY: codec.U32.pack(9), rules.FRA_TABLE: codec.U32.pack(7), 200: b"\x2e"}
    rule = kinds.canonical(
        codec.message(codec.NEWRULE, 0, rules.RULE.pack(2, 0, 0, 0, 7, 0, 0, 1, 0) + codec.pack(found))
    )
    probe = RuleProbe()
    with contextlib.closing(Namespace.anonymous()) as space, contextlib.closing(Netlink(space)) as netlink:
        before = KernelTable(netlink).objects()
        assert netlink.write([probe.to_install(rule)]) == []
        with space.entered():
            assert "nop" in subprocess.check_output(["ip", "rule", "show", "pref", "9"], text=True)
        assert rule in probe.as_wanted(KernelTable(netlink).objects())
        assert probe.gaps() == [
            "this FE's kernel is too old for a selector of the IPv4 rule 9: from all lookup 7"
        ]
        assert netlink.write([probe.to_install(kinds.removal(rule))]) == []
        assert (KernelTable(netlink).objects(), probe.gaps()) == (before, [])
