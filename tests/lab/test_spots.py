"""A change to one link of a large router, and a carrier that is lost with no CE."""

import random
import signal

import pytest

from tests.lab import bulk
from tests.lab.harness import PORTS, becomes, eventually

GROUP = (
    *(f"nexthop replace id {n} via 10.0.{n}.2 dev {PORTS[n]}" for n in (2, 3)),
    "nexthop replace id 9 group 2/3",
    "route replace 198.51.100.0/24 nhid 9",
)


@pytest.fixture
def large(build):
    lab = build(ce_flags=["--compare-interval", "3600"])
    bulk.write(lab.ce, bulk.prefixes(11_000), host=1)
    eventually(lambda: not lab.ce.run("ip address show tentative"))
    lab.settle()
    assert lab.ce.client.call("verify")["agree"]
    return lab


def comparisons(lab):
    return lab.ce.status()["counters"]["comparisons"]


def holds_up(lab, story):
    """The count comes first, since a comparison would put it right."""
    lab.settle()
    counted, verdict = lab.ce.status("ce1")["routes"], lab.ce.client.call("verify")
    assert verdict["agree"], (story, verdict)
    assert counted == verdict["routes"], story


def test_a_port_and_its_addresses_change_with_no_comparison(large):
    for change in (
        f"link set {PORTS[4]} down",
        f"link set {PORTS[4]} up",
        f"address add 192.0.2.1/24 dev {PORTS[4]}",
        f"address del 192.0.2.1/24 dev {PORTS[4]}",
        f"address add fd00:9::1/64 dev {PORTS[4]} nodad",
        f"address del fd00:9::1/64 dev {PORTS[4]}",
    ):
        large.settle()
        before = comparisons(large)
        large.ce.ip(change)
        large.settle()
        assert comparisons(large) == before, change
        holds_up(large, change)


def test_fes_and_the_count_stay_right_through_random_changes_to_links(large):
    draw, story = random.Random(1), []
    dependents = (
        *GROUP,
        "route replace 203.0.113.0/24 nhid 3",
        "route replace 198.18.1.0/24 via 10.0.4.2",
        "route replace 198.18.2.0/24 via 10.0.1.2 src 10.0.4.1",
        "route replace 198.18.3.0/24 nexthop via 10.0.2.2 nexthop via 10.0.1.2",
        "route replace 2001:db8:1::/48 via fd00:3::2",
    )
    for _ in range(20):
        n = draw.choice((2, 3, 4))
        box, change = draw.choice(
            [
                *((large.ce, f"link set {PORTS[n]} {state}") for state in ("down", "up", "up")),
                *((large.hosts[f"h{n}"], f"link set eth0 {state}") for state in ("down", "up", "up")),
                *((large.ce, f"address {verb} 10.0.{n}.1/24 dev {PORTS[n]}") for verb in ("del", "add")),
            ]
        )
        large.ce.attempt("ip -force -batch -", "\n".join(dependents))
        large.settle()
        story.append(f"{box.node.name}: {change}")
        box.attempt(f"ip {change}")
        is_lit = all(
            "UP" in each["flags"] for each in (large.ce.link(PORTS[n]), large.hosts[f"h{n}"].link("eth0"))
        )
        becomes(lambda n=n: large.ce.has_carrier(PORTS[n]), is_lit)
        holds_up(large, story)


def test_what_is_typed_on_an_fe_is_still_mended_at_once(large):
    large.ce.ip("route add 198.18.1.0/24 via 10.0.4.2")
    for typed in (
        f"link set {PORTS[4]} down\nlink set {PORTS[4]} up",
        f"address add 192.0.2.1/24 dev {PORTS[4]}",
        f"address del 10.0.4.1/24 dev {PORTS[4]}\naddress add 10.0.4.1/24 dev {PORTS[4]}",
        f"route del 10.0.4.0/24 dev {PORTS[4]}",
    ):
        large.settle()
        done = large.fe1.attempt("ip -batch -", typed)
        assert done.returncode == 0 or "del" in typed.split("\n")[0], done.stderr  # it may be mended halfway
        large.agree()


@pytest.mark.parametrize("backend", ["kernel", "pcap", "ixp"])
def test_a_lost_carrier_moves_the_traffic_of_other_fes_with_no_ce(build, backend):
    lab = build(fe_flags=["--backend", backend])
    lab.ce.ip(*GROUP)
    lab.h1.reaches("198.51.100.1", "h2", "h3", flows=40)
    lab.ce.stop(signal.SIGKILL)
    lab.h3.ip("link set eth0 down")
    becomes(lambda: lab.fe1.has_carrier(PORTS[3]), False)
    for last in range(1, 9):
        lab.h1.reaches(f"198.51.100.{last}", "h2")
    lab.h3.ip("link set eth0 up", "route replace default via 10.0.3.1")
    eventually(lambda: lab.h1.pings("10.0.3.2"))
    lab.ce.start()
    lab.settle()
    lab.h1.reaches("198.51.100.1", "h2", "h3", flows=40)
