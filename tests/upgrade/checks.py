"""What must be true of the router after each round, whichever versions it runs."""

import re
import time

from forz.api import Router
from tests.lab.harness import eventually
from tests.upgrade import network
from tests.upgrade.router import PATIENCE


def until(check):
    """Poll until a function's assertions hold, and give its result. Most start programs, so this pauses."""
    pauses = iter([0])

    def paced():
        time.sleep(next(pauses, 0.3))
        return [check()]

    return eventually(paced, PATIENCE)[0]


def everything_runs(router):
    """Every round's changes have arrived, the latest included, and every service is up."""
    router.await_team()
    until(lambda: _peers_see_it(router))
    until(lambda: _services_are_up(router))
    until(lambda: _routes_work(router))
    router.await_team()


def _peers_see_it(router):
    """Asking BIRD is cheap, so most of the waiting is done here."""
    for n, host in router.hosts.items():
        up = set(re.findall(r"^(\S+) +eth0 +Up ", host.run("birdc show bfd sessions"), re.M))
        assert up >= {f"10.{each}.{n}.1" for each in range(router.round + 1)}, f"BFD on h{n}"
    session = router.hosts[3].run("birdc show protocols all forz")
    assert "Established" in session and "restart active" not in session
    assert "10.0.1.0/24" in router.hosts[3].attempt("birdc show route protocol forz").stdout


def _services_are_up(router):
    bfd, lsp, links, bgp, status = router.ces[0].ask("bfd", "lsp", "links", "bgp", "status")
    sessions_are_up(router, bfd, lsp["paths"])
    assert {each["name"]: each["state"] for each in lsp["protection"]} == {"west": "normal", "east": "normal"}
    assert all(each["loss"] is not None for each in lsp["paths"] if each["kind"] == "lsp")
    links = {each["port"]: each for each in links}
    assert (links["fe1-work"]["neighbor_port"], links["fe2-work"]["neighbor_port"]) == (
        "fe2-work",
        "fe1-work",
    )
    warnings = {each["name"]: " ".join(each["warnings"]) for each in status["elements"]}
    for fe in network.FES:  # BIRD asks for no echoes, and only the release's engine sends them all the same
        assert links[f"{fe}-p1"]["latency_ms"] or "echo_unasked" in warnings[fe]
    (session,) = bgp["sessions"]
    assert (session["state"], session["received"]) == ("established", router.round + 1)
    assert session["processes"] == list(network.CES)
    assert bgp["settled"] and {bgp["manager"], *bgp["standbys"]} == {"fe1", "fe2"}


def sessions_are_up(router, bfd, paths):
    peers = network.bfd_peers(router.round) | {network.BFDD_PEER}
    assert {each["peer"]: each["state"] for each in bfd} == dict.fromkeys(peers, "up")
    lsps = {each["name"]: each["state"] for each in paths if each["kind"] == "lsp"}
    assert lsps == dict.fromkeys(network.lsps(router.round), "up")
    assert {each["name"] for each in paths if each["kind"] != "lsp"} == {"wire", "through"}


def _routes_work(router):
    h1, h2, h3 = router.hosts.values()
    for each in range(router.round + 1):
        assert h2.pings(f"198.51.100.{each + 1}"), "the route from the API"
        assert h1.pings(f"198.18.{each}.9"), "the route from BGP"
        assert h3.pings(f"10.{each}.3.1"), "the router's own address"
    for ce in router.ces:
        assert all(ce.router.link(f"{fe}-x{router.round}") for fe in network.FES), (
            f"the new ports on {ce.name}"
        )
    (peer,) = router.ces[0].router.vtysh("show bfd peers")
    assert peer["status"] == "up", "the session as bfdd sees it"


def protection_obeys(router, using):
    """A command goes through a CE and fe1's daemon to its engine, and from there by PSC to fe2's."""
    for command, wanted in (("force", "protecting_command"), ("clear", "normal")):
        router.ces[1].ask(f"lsp {command} west", using=using)

        def check(wanted=wanted):
            (lsp,) = router.ces[0].ask("lsp")
            assert [each["state"] for each in lsp["protection"]] == [wanted, wanted]

        until(check)


def takes_the_lsp(router, stream):
    """A route leads the same way, so only the far end's counters can tell."""

    def labelled():
        return sum(each.received for each in Router(router.fes[1].socket, PATIENCE).lsps().values())

    before = until(labelled)
    stream.await_sending(100)
    eventually(lambda: labelled() >= before + 100, PATIENCE)


def peers_saw_no_failure(router):
    for n in router.hosts:
        assert re.findall(r".*changed state from Up.*", router.bird_log(n)) == [], "a BFD session has flapped"
    assert re.findall(r".*> removed.*", router.bird_log(3)) == [], "the BGP peer has lost a route"


def engines_saw_no_failure(router):
    bfd, lsp = until(lambda: router.ces[0].ask("bfd", "lsp"))
    sessions_are_up(router, bfd, lsp["paths"])
    assert [each for each in bfd + lsp["paths"] if each["flaps"]] == []


def bgp_manager(router):
    services = Router(router.ces[0].socket, PATIENCE).services()
    (name,) = (
        each.element for each in services if (each.name, each.kind, each.active) == ("bgp", "manager", True)
    )
    return name


def bgp_sessions(router):
    """How many the peer has had."""
    return router.bird_log(3).count("forz: State changed to up")
