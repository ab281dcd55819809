"""FRR's daemons on different CEs route as they would under one zebra."""

from tests.lab.harness import PORTS, becomes, eventually
from tests.lab.test_team import team

OSPF = (
    f"interface {PORTS[2]}\n ip ospf area 0\n ip ospf network point-to-point\n"
    " ip ospf hello-interval 1\n ip ospf dead-interval 20\nrouter ospf\n"
)
BGP = """router bgp 65000
 no bgp ebgp-requires-policy
 neighbor 10.0.3.2 remote-as 65003
 neighbor 10.0.4.2 remote-as 65000
 address-family ipv4 unicast
  redistribute kernel
  redistribute {}
"""
ISIS = (
    "interface {}\n ip router isis one\n isis network point-to-point\n isis hello-interval 1\n"
    " isis hello-multiplier 20\nrouter isis one\n net 49.0001.0000.0000.000{}.00\n is-type level-1\n"
    " lsp-gen-interval 1\n spf-interval 1\n"
)
CONTESTED, ONLY_IGP = "198.51.100.0/25", "198.51.100.128/25"


def speaker(lab, n, asn, statics=""):
    lab.hosts[f"h{n}"].bird(
        f"router id 10.0.{n}.2; protocol static {{ ipv4; {statics} }}\nprotocol bgp {{ local as {asn};"
        f" direct; neighbor 10.0.{n}.1 as 65000; connect delay time 1; connect retry time 2;"
        " error wait time 1, 2; ipv4 { import all; export where source = RTS_STATIC; }; }"
    )


def told(lab, prefix):
    """The AS path and the metric with which h3 has heard of it."""
    lines = (
        lab.h3.attempt(f"birdc show route all {prefix}").stdout.lower().replace("bgp_", "bgp.").split("\n")
    )
    return [line.split(":")[1].strip() for line in lines if "path:" in line or "bgp.med" in line]


def warnings(lab, ce):
    return " ".join(lab.ce1.status(ce)["warnings"] + lab.elements[ce].status(ce)["warnings"])


def test_ospf_on_one_ce_beats_internal_bgp_on_another_and_is_redistributed_there(build):
    lab = build(team(dead_interval=20))
    lab.ce1.frr(BGP.format("ospf"))
    lab.ce2.frr(OSPF)
    speaker(lab, 3, 65003)
    speaker(lab, 4, 65000, f"route {CONTESTED} blackhole;")
    lab.h1.reaches("198.51.100.9", "h4", seconds=90)
    stubs = "".join(f"stubnet {each} {{ cost 7; }}; " for each in (CONTESTED, ONLY_IGP))
    lab.h2.bird(
        f"router id 10.0.2.2; protocol ospf area0 {{ ipv4; area 0 {{ {stubs}"
        'interface "eth0" { type ptp; hello 1; dead 20; }; }; }'
    )
    lab.h1.reaches("198.51.100.9", "h2", seconds=90)
    metric = eventually(lambda: lab.ce2.vtysh("show ip route")[ONLY_IGP][0]["metric"])
    becomes(lambda: told(lab, ONLY_IGP), ["65000", str(metric)])
    lab.ce1.run(
        ["vtysh", "-c", "conf", "-c", "router bgp", "-c", "address-family ipv4", "-c", "no redistribute ospf"]
    )
    becomes(lambda: told(lab, ONLY_IGP), [])  # not as a route of the kernel's, either
    lab.h2.run("birdc disable area0")
    lab.h1.reaches("198.51.100.9", "h4", seconds=90)
    lab.h1.reaches("198.51.100.200")


def test_is_is_comes_up_on_a_standby_and_status_names_what_will_not_work(build):
    lab = build(team(dead_interval=20))
    lab.ce1.frr(BGP.format("isis") + "  redistribute table 7\n")
    lab.ce2.frr(ISIS.format(PORTS[2], 1))
    speaker(lab, 3, 65003)
    lab.h2.ip("addr add 198.51.100.129/25 dev lo")
    lab.h2.frr(ISIS.format("eth0", 2) + "interface lo\n ip router isis one\n isis passive\n")
    becomes(lambda: told(lab, ONLY_IGP), ["65000", "20"], 120)
    assert lab.h1.is_answered("198.51.100.129")
    eventually(lambda: "'redistribute table 7' sees only this CE's routes" in warnings(lab, "ce1"))


def test_status_warns_of_a_standby_with_another_configuration(build):
    lab = build(team(dead_interval=20))
    lab.ce1.frr(OSPF)
    lab.ce2.frr(OSPF + " passive-interface default\n")
    eventually(lambda: "its ospfd is configured otherwise than ce1's" in warnings(lab, "ce2"))
    lab.ce2.run(["vtysh", "-c", "configure", "-c", "router ospf", "-c", "no passive-interface default"])
    becomes(lambda: warnings(lab, "ce2"), "")
