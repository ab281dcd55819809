"""A router that a release built is upgraded one element at a time, under traffic."""

import contextlib

import pytest

from tests.lab.harness import becomes
from tests.upgrade import checks, compare, reports
from tests.upgrade.releases import TODAY
from tests.upgrade.router import PATIENCE, released_router

STREAMS = {
    "by a route from BGP": ("h1", "h3", "198.18.0.9"),
    "by a route from the API": ("h3", "h1", "198.51.100.1"),
    "by a protected LSP": ("h1", "h2", "192.0.2.9"),
}


def by_restart(machine):
    """As the guide says: install the new version, and then reload."""
    machine.install(TODAY)
    TODAY.forz("restart", "--timeout", PATIENCE, "--socket", machine.socket)


@pytest.mark.timeout(1200)
def test_one_element_at_a_time_under_traffic(release, tmp_path):
    """ce1 leads, and fe1 is BGP's first manager. `tests/soak/upgrade.py` has the opposite order."""
    roll(release, tmp_path, "ce1 fe1 fe3 ce2 fe2", by_restart, "tcp")


def roll(release, tmp_path, order, upgrade, transport):
    with released_router(release, tmp_path, transport) as router, contextlib.ExitStack() as traffic:
        checks.everything_runs(router)
        streams = {name: traffic.enter_context(router.lab.traffic(*ends)) for name, ends in STREAMS.items()}
        reference = reports.Reference(router, release)
        companions = {name: each.companions() for name, each in router.machines.items()}
        assert [len(each) for each in companions.values()] == [1] * len(router.machines)

        for name in order.split():
            print(f"Upgrading {name}")
            machine = router.machines[name]
            reference.check_daemon(machine, using=TODAY)
            upgrade_one(router, machine, upgrade, release)
            if name.startswith("fe"):
                becomes(machine.companions, companions[name], PATIENCE)
            assert machine.companions() >= companions[name]  # a CE gets a second keeper, for bfdd
            reference.check_daemon(machine, using=release)
            reference.check_daemon(machine, using=TODAY)
            reference.check_metrics(machine)
            checks.takes_the_lsp(router, streams["by a protected LSP"])
            if router.round == 2:  # one of fe1 and fe2 is upgraded, and one CE
                checks.protection_obeys(router, using=release)
                reference.check_nem(using=TODAY)

        for using in (release, TODAY):
            reference.check_nem(using)
            assert router.apply(using)["changes"] == []
        checks.protection_obeys(router, using=TODAY)
        checks.engines_saw_no_failure(router)
        checks.peers_saw_no_failure(router)
        traffic.close()
        assert {name: (each.lost, each.longest_gap()) for name, each in streams.items() if each.lost} == {}
        the_old_keeper_holds_the_new_vifs(router, router.ces[1])


def upgrade_one(router, machine, upgrade, release):
    """Upgrade it, and make a round of changes. The two versions take turns at NEM and at the API."""
    files, sessions = reports.stored(machine), checks.bgp_sessions(router)
    was_manager = checks.bgp_manager(router) == machine.name
    assert machine.runs(release)
    upgrade(machine)
    router.await_team()
    assert machine.runs(TODAY)

    nem, api = (release, TODAY) if router.round % 2 else (TODAY, release)
    changes = router.declare(nem)["changes"]
    assert {each["action"] for each in changes} == {"change"}
    router.change(api, router.ces[router.round % 2])
    checks.everything_runs(router)
    checks.peers_saw_no_failure(router)
    assert checks.bgp_sessions(router) == sessions + was_manager, "only a new manager opens a new session"
    assert compare.lost_content(files, reports.stored(machine)) == []


def the_old_keeper_holds_the_new_vifs(router, ce):
    """With no daemon, a VIF has carrier only if today's forz-ce has handed it to the release's keeper."""
    vif = f"fe3-x{router.round}"
    ce.router.ip(f"link set {vif} up")
    becomes(lambda: ce.router.has_carrier(vif), True, PATIENCE)
    ce.stop()
    assert ce.router.has_carrier(vif)
