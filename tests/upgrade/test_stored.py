"""Today's daemons start from the files that a release wrote, with nobody to tell them anything again."""

import json
import os
import signal

from tests.lab.harness import becomes, eventually
from tests.upgrade import checks, compare, reports
from tests.upgrade.checks import until
from tests.upgrade.releases import TODAY
from tests.upgrade.router import PATIENCE, released_router

FILES = {
    "ce": {"assignment.json", "roster.json", "team.json"},
    "fe": {"assignment.json", "duties.json", "ports.json"},
}


def test_every_state_file_opens_whole(release, tmp_path):
    with released_router(release, tmp_path) as router:
        checks.everything_runs(router)
        ce1, ce2 = router.ces
        (ports,) = ce1.ask("ports")
        for ce in router.ces:
            ce.stop()
        for fe in router.fes:
            end_with_its_engine(fe)
        for host in router.hosts.values():
            host.run("birdc restart bfd1")  # or BIRD would wait 30 s for the old sessions
        files = {name: reports.stored(each) for name, each in router.machines.items()}
        assert {name: set(each) for name, each in files.items()} == {name: FILES[name[:2]] for name in files}
        ce2.start()
        failures = with_no_fe(ce2)
        ce2.stop()
        for machine in router.machines.values():
            machine.install(TODAY)

        ce2.start()
        assert compare.lost_fields(failures, with_no_fe(ce2)) == []
        ce2.stop()
        for fe in router.fes:
            fe.start()
        until(lambda: fes_do_their_duties(router))

        for ce in router.ces:
            ce.start()
        checks.everything_runs(router)
        assert router.apply(TODAY)["changes"] == [], "assignment.json"
        assert compare.lost_content(ports, ce1.ask("ports")[0]) == []
        router.declare(TODAY)  # so that today's code writes the files
        router.change(TODAY, ce2)
        checks.everything_runs(router)
        checks.protection_obeys(router, using=release)
        for name, machine in router.machines.items():
            assert compare.lost_content(files[name], reports.stored(machine)) == [], name
        fe_gives_its_port_back(router.fes[0], ce1)


def end_with_its_engine(fe):
    """A plain stop would give the ports back. Then ports.json would no longer hold what they were like."""
    (engine,) = fe.companions()
    fe.stop("--keep-forwarding")
    os.kill(engine, signal.SIGKILL)
    becomes(fe.companions, set(), PATIENCE)


def with_no_fe(ce):
    """Only roster.json can tell this CE of its FEs. Gives the JSON of the checks, which now fail."""

    def check():
        fes = {
            each["name"]: (each["id"], each["state"])
            for each in ce.status()["elements"]
            if each["role"] == "fe"
        }
        assert fes == {"fe1": (1, "expected"), "fe2": (2, "expected"), "fe3": (3, "expected")}

    until(check)
    assert (ce.status()["id"], ce.status()["ne"]) == (202, 7)
    commands = ["status --check", "wait --timeout 0.5", "verify --timeout 0.5"]
    results = ce.installed.run_all([[*each.split(), "--json", "--socket", ce.socket] for each in commands])
    assert [each.code for each in results] == [1, 1, 1]
    return {command: json.loads(each.out) for command, each in zip(commands, results, strict=True)}


def fes_do_their_duties(router):
    """No CE runs and the engines are new, so only duties.json can tell."""
    answers = [fe.ask("bfd", "lsp", "links") for fe in router.fes]
    bfd = [row for each, _, _ in answers for row in each]
    paths = [row for _, each, _ in answers for row in each["paths"]]
    checks.sessions_are_up(router, bfd, paths)
    _, lsp, links = answers[0]
    assert [each["name"] for each in lsp["protection"] + lsp["radios"]] == ["west", "radio"]
    assert {"fe2-work", "fe2-spare"} <= {each["neighbor_port"] for each in links}


def fe_gives_its_port_back(fe, ce):
    """As it was before the release took it, which only ports.json can tell."""
    ce.router.ip("link set fe1-p1 mtu 1400 address 02:00:00:00:09:09")
    eventually(lambda: fe.router.link("fe1-p1")["mtu"] == 1400, PATIENCE)
    fe.stop()
    (port,) = fe.box.show("addr show dev p1")
    assert (port["address"], port["mtu"], "UP" in port["flags"]) == ("02:00:00:00:01:01", 1600, True)
    assert "10.98.0.1" in [each["local"] for each in port["addr_info"]]
