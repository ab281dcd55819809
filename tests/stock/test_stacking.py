"""VLANs, VRFs, bonds and bridges with VLANs run on the FEs."""

import contextlib
import json
import signal
import tomllib
from pathlib import Path

from forz.mirror.label import Labels
from tests.lab.harness import PORTS, becomes, eventually, standard, unique_name
from tests.lab.test_stacking import bfd_runs_on_the_owner, paths, try_examples, with_bfd_on, without_the_ce
from tests.stock.conftest import PATIENT


def vlan(lab, n, tag, master=""):
    """The router is 10.TAG.0.1, and the host 10.TAG.0.2."""
    lab.ce.ip(
        f"link add v{tag} link {PORTS[n]} {master} up type vlan id {tag}",
        f"addr add 10.{tag}.0.1/24 dev v{tag}",
    )
    lab.hosts[f"h{n}"].ip(
        f"link add v{tag} link eth0 up type vlan id {tag}", f"addr add 10.{tag}.0.2/24 dev v{tag}"
    )


def bond(lab, options):
    """h2 gets a cable to each FE."""
    lab.h4.ip(f"link set eth0 down name eth1 netns {lab.h2.node.netns}")
    for box, members, n in ((lab.ce, (PORTS[2], PORTS[4]), 1), (lab.h2, ("eth0", "eth1"), 2)):
        box.ip(f"link add bond0 type bond miimon 100 {options}")
        for member in members:
            box.ip(f"link set {member} down", f"addr flush dev {member}", f"link set {member} master bond0")
        box.ip("link set bond0 up", f"addr add 192.0.2.{n}/24 dev bond0")
    lab.h2.ip("route replace default via 192.0.2.1")
    eventually(lambda: all(each.pings("192.0.2.2") for each in (lab.ce, lab.h1, lab.h3)))


def bundled(box):
    return box.show("-d link show bond0")[0]["linkinfo"]["info_data"].get("ad_info", {}).get("num_ports")


def received(box, name):
    return box.show(f"-s link show {name}")[0]["stats64"]["rx"]["packets"]


def flood(host, target):
    assert " 100 received" in host.run(f"ping -q -c100 -l4 -i0.01 -W5 {target}")


def test_labels_are_pushed_swapped_and_popped(lab):
    try_examples(lab, Labels())
    for box, name in ((lab.ce, PORTS[1]), (lab.h3, "eth0")):
        box.run(f"sysctl net.mpls.platform_labels=1000 net.mpls.conf.{name}.input=1")
    lab.h3.ip("addr add 198.51.100.9/32 dev lo", "-M route add 300 dev lo")
    lab.h4.ip("addr add 198.51.100.4/32 dev lo")
    lab.ce.ip("-M route replace 100 as 300 via inet 10.0.3.2", "-M route add 101 via inet 10.0.4.2")
    lab.ce.ip("route add 198.51.100.9 encap mpls 300 via 10.0.3.2")
    for address, label in (("198.51.100.9", 100), ("198.51.100.4", 101)):
        lab.h1.ip(f"route add {address} encap mpls {label} via 10.0.1.1")
    with without_the_ce(lab):
        eventually(lambda: lab.h1.pings("198.51.100.9") and lab.h1.pings("198.51.100.4"))
        eventually(lambda: lab.h2.pings("198.51.100.9"))


def test_vlans_in_a_vrf_forward_resolve_and_are_explained(lab):
    lab.ce.ip("link add red up type vrf table 10", "route add unreachable default metric 9999 table 10")
    vlan(lab, 1, 10, "master red")
    vlan(lab, 3, 30, "master red")
    lab.ce.ip("route add 10.0.4.0/24 dev fe2-p2 table 10", "route add 10.10.0.0/24 dev red")
    lab.h1.ip("route add 10.30.0.0/24 via 10.10.0.1", "route add 10.0.4.0/24 via 10.10.0.1")
    lab.h3.ip("route add 10.10.0.0/24 via 10.30.0.1")
    eventually(lambda: lab.h1.pings("10.10.0.1"))
    with without_the_ce(lab):
        eventually(lambda: lab.h1.pings("10.30.0.2", "-s 1472 -M do") and lab.h1.pings("10.0.4.2"))
        assert not lab.h2.pings("10.30.0.2")
    rows = json.loads(
        lab.ce.forz("trace", "10.30.0.2", "--from", "10.10.0.2", "--port", "v10", "--json").stdout
    )
    assert {(e["port"], e["egress_fe"]) for e in rows} == {("v30", "fe2")}
    assert any((e["address"], e["port"]) == ("10.30.0.2", "v30") for e in lab.ce.client.stream("neighbors"))
    if lab.backend == "ixp":
        before = lab.fe1.status()["counters"]["packets"]["fast"]
        flood(lab.h1, "10.30.0.2")
        assert lab.fe1.status()["counters"]["packets"]["fast"] >= before + 90


def test_bfd_on_a_vlan_in_a_vrf_runs_on_the_ports_owner(build):
    lab = build(with_bfd_on("v30", PATIENT))
    lab.ce.ip("link add red up type vrf table 10")
    vlan(lab, 3, 30, "master red")
    bfd_runs_on_the_owner(lab, "v30")


def test_micro_bfd_on_a_bond_has_a_session_on_each_members_owner(build):
    session = {"bundle": "bond0", "local": "192.0.2.1", "peer": "192.0.2.2"}
    lab = build(standard(PATIENT, PATIENT) | {"bfd": [session]})
    lab.ce.ip("link add bond0 up type bond mode 802.3ad miimon 100")
    for member in (PORTS[2], PORTS[4]):
        lab.ce.ip(f"link set {member} down", f"link set {member} master bond0")
    becomes(
        lambda: sorted((e["fe"], e["port"], e["kind"]) for e in lab.ce.client.stream("bfd")),
        [("fe1", PORTS[2], "micro"), ("fe2", PORTS[4], "micro")],
    )
    becomes(lambda: [lab.ce.has_carrier(PORTS[n]) for n in (2, 4)], [False, False])  # nobody answers


def test_an_lacp_bond_prefers_near_members_and_outlasts_a_ce_and_a_cable(lab):
    bond(lab, "mode 802.3ad lacp_rate slow")
    becomes(lambda: (bundled(lab.ce), bundled(lab.h2)), (2, 2))
    assert paths(lab) == {}

    def stays_near(host, near, far):
        before = received(lab.h2, near), received(lab.h2, far)
        flood(host, "192.0.2.2")
        return received(lab.h2, near) - before[0] >= 100 > received(lab.h2, far) - before[1]

    eventually(lambda: stays_near(lab.h1, "eth0", "eth1") and stays_near(lab.h3, "eth1", "eth0"))
    with lab.traffic("h1", "h2", "192.0.2.2") as stream:
        lab.ce.restart()
        eventually(lab.ce.status)
        lab.settle(120)
    assert stream.lost == 0 and bundled(lab.h2) == 2
    lab.ce.send(signal.SIGSTOP)
    lab.h2.ip("link set eth0 down")
    eventually(lambda: lab.h1.pings("192.0.2.2") and lab.h3.pings("192.0.2.2"))
    lab.ce.send(signal.SIGCONT)


def test_a_drain_takes_an_fes_member_out_of_a_bond_with_no_loss(build):
    lab = build(ce_flags=PATIENT, fe_flags=PATIENT)
    bond(lab, "mode 802.3ad lacp_rate fast xmit_hash_policy layer3+4")
    becomes(lambda: (bundled(lab.ce), bundled(lab.h2)), (2, 2))
    eventually(lambda: lab.h3.pings("192.0.2.2") and lab.h2.pings("10.0.1.2"))
    with contextlib.ExitStack() as stack:
        streams = [stack.enter_context(lab.traffic("h2", "h1", "10.0.1.2", pause=0.05)) for _ in range(6)]
        streams.append(stack.enter_context(lab.traffic("h1", "h2", "192.0.2.2", pause=0.05)))
        lab.settle(120)  # the FEs have heard that LACP has let both members in
        starts = [each.sent for each in streams]
        done = lab.ce.forz("drain", "fe2")
        assert done.returncode == 0, done
        before = received(lab.h2, "eth1")
        flood(lab.h3, "192.0.2.2")
        assert received(lab.h2, "eth1") - before < 50
        lab.fe2.stop()
        lab.fe2.start()
        eventually(lambda: lab.ce.status()["in_sync"], 120)
        assert lab.ce.forz("undrain", "fe2").returncode == 0
        becomes(lambda: (bundled(lab.ce), bundled(lab.h2)), (2, 2))
        before = received(lab.h2, "eth1")
        eventually(lambda: flood(lab.h3, "192.0.2.2") or received(lab.h2, "eth1") > before + 100)
    for stream, start in zip(streams, starts, strict=True):
        assert set(range(start, stream.sent)) <= set(stream.received), stream.longest_gap()


def test_an_active_backup_bond_uses_one_member_at_a_time(lab):
    bond(lab, "mode active-backup")
    assert paths(lab) == {}
    before = received(lab.h2, "eth1")
    flood(lab.h3, "192.0.2.2")
    assert received(lab.h2, "eth1") - before < 50
    lab.h2.ip("link set eth0 down")
    eventually(lambda: all(each.pings("192.0.2.2") for each in (lab.ce, lab.h1, lab.h3)))


def test_a_bridge_keeps_its_vlans_apart_and_routes_between_them(lab):
    """h1 and h2 have access ports, in VLANs 10 and 20. h3 has a trunk."""
    lab.ce.ip("link add lan up type bridge vlan_filtering 1 vlan_default_pvid 0")
    for n in (1, 2, 3):
        lab.ce.ip(f"addr flush dev {PORTS[n]}", f"link set {PORTS[n]} master lan")
    for n, tag in ((1, 10), (2, 20)):
        for words in (f"{PORTS[n]} pvid untagged", PORTS[3], "lan self"):
            lab.ce.run(f"bridge vlan add vid {tag} dev {words}")
        lab.ce.ip(f"link add v{tag} link lan up type vlan id {tag}", f"addr add 10.{tag}.0.1/24 dev v{tag}")
        lab.h3.ip(f"link add v{tag} link eth0 up type vlan id {tag}", f"addr add 10.{tag}.0.3/24 dev v{tag}")
        lab.hosts[f"h{n}"].ip(f"addr add 10.{tag}.0.2/24 dev eth0", f"route replace default via 10.{tag}.0.1")
    lab.h2.ip("addr add 10.10.0.9/32 dev eth0")
    eventually(lambda: lab.h1.pings("10.10.0.1") and lab.h2.pings("10.20.0.1") and lab.h3.pings("10.20.0.1"))
    with without_the_ce(lab):
        assert "ttl=64" in lab.h1.reply("10.10.0.3") and "ttl=64" in lab.h2.reply("10.20.0.3")
        assert "ttl=63" in lab.h1.reply("10.20.0.2") and "ttl=63" in lab.h4.reply("10.10.0.2")
        assert not lab.h1.pings("10.10.0.9")


def test_the_provider_edge_keeps_its_customers_apart_with_ospf_and_bgp(build):
    tables = tomllib.loads((Path(__file__).parents[2] / "nem/lab/provider-edge.toml").read_text())
    lab = build(tables | {"name": unique_name(), "dead_interval": 300})
    eventually(lambda: lab.red.pings("172.16.0.2") and lab.blue.pings("172.17.0.2"), 90)
    assert paths(lab) == {} and lab.ce.forz("verify").returncode == 0
    assert not lab.red.pings("172.17.0.2") and not lab.blue.pings("172.16.0.2")
    lab.access.ip("link set eth0 down")
    eventually(lambda: lab.red.pings("172.16.0.2") and lab.blue.pings("172.17.0.2"))
