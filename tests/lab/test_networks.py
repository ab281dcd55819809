"""Routers on networks that carry no multicast, or have a router in between."""

import json

import pytest

from tests.lab import bulk
from tests.lab.harness import FORZ, Box, becomes, eventually, standard
from tests.lab.test_nem import FE2, ROUTER, configure, start_blank

MULTICAST = "ip daddr 224.0.0.0/4"


def route_between(lab):
    """Each machine gets a subnet of its own on both networks, and the switch routes between them."""
    switch = Box(lab, lab.lab.switches[""])
    switch.run("sysctl -w net.ipv4.ip_forward=1")
    for element in lab.elements.values():
        n = element.element.spec.id
        for network, second in (("ctl0", 30), ("data0", 31)):
            switch.ip(
                f"link set {network}-{n} nomaster", f"addr add 172.{second}.{n}.254/24 dev {network}-{n}"
            )
            element.machine.ip(
                f"addr flush dev {network}",
                f"addr add 172.{second}.{n}.1/24 dev {network}",
                f"route add 172.{second}.0.0/16 via 172.{second}.{n}.254",
            )


def warnings(lab, name):
    return " ".join(lab.ce.status(name)["warnings"])


def test_nem_builds_a_router_across_routed_networks_from_one_peer(build):
    def run(*words):
        return lab.fe2.machine.attempt([*FORZ, *words, "--json", "--key-file", lab.ce.element.key_file])

    lab = build(standard() | {"nem": True}, start=False)
    route_between(lab)
    for fe in lab.fes:
        fe.element.arguments += ["--peer", "172.30.201.1"]
    nem = start_blank(lab)
    becomes(lambda: len(json.loads(run("discover", "--peer", "172.30.1.1").stdout)), 3)
    nem.file.write_text(ROUTER + FE2)
    done = run("apply", nem.file, "--peer", "172.30.201.1", "--timeout", "60")
    assert done.returncode == 0, done.stderr
    configure(lab, 1, 3)
    lab.ce.ip("route add 198.51.100.0/24 via 10.0.3.2")
    lab.h1.reaches("198.51.100.9", "h3")
    found = {each["check"]: each for each in json.loads(run("doctor", "--peer", "172.30.201.1").stdout)}
    assert found["multicast"]["detail"] == "only unicast reaches ce1, fe1"
    assert [found[each]["result"] for each in ("path", "control", "transport", "data", "fabric")] == [
        "ok"
    ] * 5

    lab.ce.restart()
    lab.fe1.restart()
    eventually(lambda: lab.ce.forz("status", "--check").returncode == 0)
    assert nem.apply(ROUTER) == ["remove fe2"]
    for each in (lab.ce, lab.fe1):  # a new daemon gets messages before it knows their sender
        causes = {cause for cause, count in each.status()["counters"]["rejected"].items() if count}
        assert causes <= {"unassociated"}


def test_the_files_peers_are_enough_and_may_be_names(build, tmp_path):
    def with_names(element, command):
        """Through a hosts file that only this daemon sees."""
        script = f'mount --bind {hosts} /etc/hosts && exec "$@"'
        element.command = lambda role: ["unshare", "--mount", "sh", "-c", script, "sh", *command(role)]

    lab, hosts = build(standard() | {"nem": True}, start=False), tmp_path / "hosts"
    hosts.write_text("172.30.0.201 brain\n")
    for element in lab.elements.values():
        with_names(element.element, element.element.command)
    nem = start_blank(lab)
    for element in lab.elements.values():
        element.deafen("ip daddr 239.0.0.0/8")
    done = nem.attempt(ROUTER, "--timeout", "3")
    assert (done.returncode, "give the file peers" in done.stderr) == (1, True)
    assert nem.apply('peers = ["brain", "nowhere.invalid"]' + ROUTER + FE2, "--timeout", "60")[:2] == [
        f"change {name}: peers default -> brain nowhere.invalid" for name in ("ce1", "fe1")
    ]
    eventually(lambda: "the peer nowhere.invalid has no IPv4 address" in warnings(lab, "fe1"))
    becomes(lambda: len(lab.fe1.status()["elements"]), 3)


@pytest.mark.parametrize("transport", ["udp", "norm"])
def test_an_fe_that_multicast_does_not_reach_is_served_by_unicast_until_it_does(build, transport):
    lab = build(transport=transport, start=False)
    lab.fe2.deafen(MULTICAST)
    lab.lab.start()
    eventually(lambda: "served by unicast" in warnings(lab, "fe2"))
    resent = lab.ce.status()["counters"]["resent_entries"]
    bulk.write(lab.ce, bulk.prefixes(5000))
    lab.ce.ip("route add 198.51.100.0/24 via 10.0.1.2")
    lab.h3.reaches("198.51.100.9", "h1")
    lab.settle()
    assert warnings(lab, "fe1") == "" and lab.ce.status()["counters"]["resent_entries"] <= resent + 1
    lab.fe2.deafen()
    becomes(lambda: warnings(lab, "fe2"), "")
    lab.ce.ip("route replace 198.51.100.0/24 via 10.0.2.2")
    lab.h3.reaches("198.51.100.9", "h2")
    assert lab.ce.forz("verify").returncode == 0
