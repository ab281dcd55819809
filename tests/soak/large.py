"""Many BGP peers and many BFD sessions, for `./run soak large`."""

from tests.lab.conftest import build as build
from tests.lab.conftest import pool as pool
from tests.lab.harness import PORTS, becomes
from tests.lab.test_bfd_offload import hold_through_monitoring_and_restarts
from tests.lab.test_bgp_peers import sharded


def test_256_peers(build):
    pairs = [(f"10.2.{n}.2", 64000 + n) for n in range(256)]
    lab = sharded(build, "".join(f" neighbor {address} remote-as {asn}\n" for address, asn in pairs))
    for box, last, link in ((lab.ce1, 1, PORTS[2]), (lab.h2, 2, "eth0")):
        box.run("ip -batch -", "".join(f"addr add 10.2.{n}.{last}/24 dev {link}\n" for n in range(256)))
    lab.h2.bird(
        "router id 10.0.2.2; protocol static { ipv4;"
        + "".join(f" route 198.18.{n}.0/24 blackhole;" for n in range(256))
        + "}\n"
        + "".join(
            f"protocol bgp {{ local {address} as {asn}; neighbor 10.2.{n}.1 as 65000; passive;"
            f" ipv4 {{ import none; export where net = 198.18.{n}.0/24; }}; }}\n"
            for n, (address, asn) in enumerate(pairs)
        )
    )
    becomes(lambda: len(lab.fe2.show("route show proto bgp")), 256, 180)
    becomes(
        lambda: {(e["announced"], len(e["processes"])) for e in lab.ce1.client.call("bgp")["sessions"]},
        {(256, 2)},
        180,
    )


def test_500_sessions_of_bfdds(build):
    hold_through_monitoring_and_restarts(build, 500)
