"""FRR's configuration alone decides the sessions of sharded BGP. The peers here are FRR too."""

import pytest

from tests.lab import one_frr
from tests.lab.harness import PORTS, becomes, eventually, standard

PREFIXES = [f"198.18.{16 * n}.0/24" for n in range(16)]
HEAD = "router bgp {}\n bgp router-id 10.0.{}\n no bgp ebgp-requires-policy\n no bgp network import-check\n"


def sharded(build, neighbors):
    tables = standard() | {"dead_interval": 20, "bgp": {"method": "balanced"}}
    tables["ce"]["ce2"] = {"id": 202}
    for ce in tables["ce"].values():
        ce["frr"] = HEAD.format(65000, "1.1") + neighbors
    return build(tables)


def peer(lab, n, lines, prefixes=()):
    networks = "".join(f"  network {each}\n" for each in prefixes)
    host = lab.hosts[f"h{n}"]
    host.frr(f"{HEAD.format(65000 + n, f'{n}.2')}{lines}\n address-family ipv4 unicast\n{networks}")
    return host


def configure(lab, *lines):
    for ce in (lab.ce1, lab.ce2):
        ce.run(["vtysh", "-c", "configure", "-c", "router bgp 65000", *(w for e in lines for w in ("-c", e))])


def session(host):
    return next(iter(host.vtysh("show bgp neighbors").values()))


def heard(host):
    return {each["dst"] for each in host.show("route show proto bgp")}


def shares(lab):
    found = lab.ce1.client.call("bgp")
    return found["settled"] and [each["share"] for each in found["shares"]]


def test_what_frr_is_told_acts_on_the_outside_session(build):
    lab = sharded(
        build,
        " neighbor 10.0.2.2 remote-as 65002\n neighbor 10.0.2.2 password first\n"
        " neighbor 10.0.2.2 timers 20 60\n neighbor 10.0.3.2 remote-as 65003\n",
    )
    to_us = " neighbor 10.0.{0}.1 remote-as 65000\n neighbor 10.0.{0}.1 timers connect 1\n"
    source = peer(lab, 2, to_us.format(2) + " neighbor 10.0.2.1 password first", PREFIXES)
    listener = peer(lab, 3, to_us.format(3))
    becomes(lambda: heard(listener), set(PREFIXES))
    dropped = session(listener)["connectionsDropped"]  # both ends connect, and a collision can count
    assert session(source)["bgpTimerHoldTimeMsecs"] == 60_000
    assert session(source)["neighborCapabilities"]["extendedMessage"] == "advertisedAndReceived"
    eventually(lambda: all(shares(lab) or [0]))

    def ends_with(code):
        eventually(lambda: session(source).get("lastErrorCodeSubcode") == code)

    lab.ce2.run(["vtysh", "-c", "clear bgp 10.0.2.2"])
    ends_with("0604")
    becomes(lambda: (session(source)["bgpState"], heard(listener)), ("Established", set(PREFIXES)))
    configure(lab, "neighbor 10.0.2.2 password second")
    becomes(lambda: heard(listener), set())
    source.run(["vtysh", "-c", "configure", "-c", "router bgp", "-c", "neighbor 10.0.2.1 password second"])
    becomes(lambda: heard(listener), set(PREFIXES), 90)
    configure(lab, "no neighbor 10.0.2.2")
    becomes(lambda: [each["peer"] for each in lab.ce1.client.call("bgp")["sessions"]], ["10.0.3.2"])
    ends_with("0603")
    assert session(listener)["connectionsDropped"] == dropped
    configure(lab, "bgp shutdown")
    eventually(lambda: session(listener).get("lastErrorCodeSubcode") == "0602")


def test_unnumbered_peers_are_sharded_and_what_cannot_be_is_served_whole(build):
    unnumbered = " neighbor {} interface remote-as external\n"
    lab = sharded(build, unnumbered.format(PORTS[2]) + unnumbered.format(PORTS[3]))
    for n in (2, 3):  # or FRR would take the other end of a subnet
        lab.hosts[f"h{n}"].ip("-4 addr flush dev eth0")
        lab.ce1.ip(f"-4 addr flush dev {PORTS[n]}")
    peer(lab, 2, unnumbered.format("eth0"), PREFIXES)
    listener = peer(lab, 3, unnumbered.format("eth0"))
    becomes(lambda: heard(listener), set(PREFIXES), 90)
    dropped = session(listener)["connectionsDropped"]
    eventually(lambda: all(shares(lab) or [0]))
    becomes(lambda: [e["via"]["host"][:4] for e in lab.fe1.show("route show proto bgp")], ["fe80"] * 16)

    multicast = ["address-family ipv4 multicast", "neighbor 10.0.4.{} activate"]
    configure(lab, "neighbor 10.0.4.2 remote-as 65004", *(each.format(2) for each in multicast))
    lines = ["neighbor 10.0.4.1 remote-as 65000", "neighbor 10.0.4.1 timers connect 1", *multicast]
    other = peer(lab, 4, "\n".join(lines).format(1))
    becomes(lambda: heard(other), set(PREFIXES), 90)
    assert "neighbor 10.0.4.2, which has the family ipv4Multicast" in lab.ce1.forz("bgp").stdout
    becomes(lambda: shares(lab), [1, 0])
    configure(lab, "no neighbor 10.0.4.2")
    eventually(lambda: all(shares(lab) or [0]))
    assert (session(listener)["connectionsDropped"], heard(listener)) == (dropped, set(PREFIXES))


@pytest.mark.parametrize("seed", [1])
def test_peers_and_packets_find_no_difference_from_one_frr(seed):
    assert one_frr.play(seed, rounds=4) > 300
