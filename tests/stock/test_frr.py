"""FRR's label protocols run on the kernel's MPLS, and the FEs switch the labels."""

import pytest

from tests.lab.harness import PORTS, eventually
from tests.lab.test_stacking import without_the_ce
from tests.stock.conftest import PATIENT

PROTOCOLS = {
    "ldp": """
exit
mpls ldp
 router-id {own}
 discovery hello holdtime 300
 address-family ipv4
  discovery transport-address {own}
{interfaces}
""",
    "segment-routing": """
 capability opaque
 router-info area
 segment-routing on
 segment-routing global-block 16000 16999
 segment-routing prefix {own}/32 index {number}
""",
}


def run_frr(box, protocol, number, names):
    """OSPF leads to each router's loopback, which is 198.51.100.NUMBER."""
    own = f"198.51.100.{number}"
    inputs = " ".join(f"net.mpls.conf.{name}.input=1" for name in names)
    box.run(f"sysctl net.mpls.platform_labels=20000 {inputs}")
    box.ip(f"addr add {own}/32 dev lo")
    timers = " ip ospf network point-to-point\n ip ospf hello-interval 1\n ip ospf dead-interval 300\n"
    config = "".join(f"interface {name}\n ip ospf area 0\n{timers}" for name in names)
    config += f"interface lo\n ip ospf area 0\nrouter ospf\n ospf router-id {own}"
    interfaces = "".join(f"  interface {name}\n  exit\n" for name in names)
    box.frr(config + PROTOCOLS[protocol].format(own=own, number=number, interfaces=interfaces))


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_the_fes_switch_the_labels_that_frr_has_agreed_on(build, protocol):
    lab = build(ce_flags=PATIENT, fe_flags=PATIENT)
    run_frr(lab.ce, protocol, 9, [PORTS[1], PORTS[3]])
    for n in (1, 3):
        run_frr(lab.hosts[f"h{n}"], protocol, n, ["eth0"])

    def is_labelled():
        pushes = "mpls" in lab.h1.run("ip route get 198.51.100.3")
        return pushes and lab.h1.pings("198.51.100.3", "-I 198.51.100.1")

    eventually(is_labelled, 120)
    eventually(lambda: "10.0.3.2" in lab.fe1.run("ip -M route") and "10.0.1.2" in lab.fe2.run("ip -M route"))
    with without_the_ce(lab):
        assert is_labelled()
