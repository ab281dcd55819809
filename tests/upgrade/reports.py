"""Reads all that a version shows to programs: its --help pages, its commands' JSON, and its metrics."""

import functools
import json

from tests.lab.harness import becomes
from tests.upgrade import compare
from tests.upgrade.checks import until
from tests.upgrade.router import PATIENCE

ON_ANY = [
    "status", "status --check", "ports", "routes", "routes 198.18.0.9", "neighbors", "bfd", "bfd --counters",
    "links", "lsp", "trace 198.18.0.9 --from 10.0.1.2", "trace 10.0.1.1", "trace 192.0.2.9",
    "events --recent 100",
]  # fmt: skip
ON_A_CE = ["verify", "wait", "hold end", "bgp", "bgp --routes", "bgp 198.18.0.9", "bfd --path fe1-p1,fe3-p1"]
BY_NEM = ["discover", "apply", "doctor"]


@functools.cache
def help_pages(installation):
    """The --help page of forz-ce, forz-fe, forz, and every command below forz."""
    pages = {}
    for script in ("forz-ce", "forz-fe", "forz"):
        commands = [[]]
        while commands:
            results = installation.run_all([[*words, "--help"] for words in commands], script)
            below = []
            for words, result in zip(commands, results, strict=True):
                assert result.code == 0, f"{script} {words} --help: {result.err}"
                pages[" ".join([script, *words])] = result.out
                below += [[*words, name] for name in compare.subcommands(result.out)]
            commands = below
    return pages


def of_daemon(machine, using):
    """The JSON of each command that asks this daemon, as the installation `using` prints it."""
    commands = ON_ANY + (ON_A_CE if machine.name.startswith("ce") else [])
    return dict(zip(commands, machine.ask(*commands, using=using), strict=True))


def of_nem(router, using):
    """The JSON of the commands that use the control network. The file to apply has one change."""
    file = router.file.with_name("changed.toml")
    file.write_text(router.file.read_text().replace("[fe.fe3]\n", '[fe.fe3]\nlog_level = "debug"\n'))
    commands = {
        "discover": ["discover"],
        "apply": ["apply", str(file), "--dry-run", "--timeout", str(PATIENCE)],
        "doctor": ["doctor", "--data", "data0"],
    }
    lines = [[*words, "--json", *router.nem_flags] for words in commands.values()]
    results = dict(zip(commands, using.run_all(lines, box=router.ces[0].box), strict=True))
    for command, result in results.items():
        assert result.code == 0, f"forz {command}: {result.err}{result.out}"
    assert {each["name"] for each in json.loads(results["discover"].out)} == set(router.machines)
    return {command: json.loads(result.out) for command, result in results.items()}


_NOW_NULL = ".nexthop_id (integer)"
"""With several CEs, routes have their next hops written out. The field is there, as for any such route."""


class Reference:
    """What the release shows of a router at rest. Each check waits for the router to be at rest again."""

    def __init__(self, router, release):
        self._router, self._json, self._metrics = router, {}, {}
        self._nem = until(lambda: of_nem(router, release))
        for name, machine in router.machines.items():
            self._json[name] = until(functools.partial(_at_rest, machine, release))
            self._metrics[name] = until(functools.partial(_metrics_at_rest, machine))

    def check_daemon(self, machine, using):
        def check():
            lost = compare.lost_fields(self._json[machine.name], of_daemon(machine, using))
            lost = [each for each in lost if not each.endswith(_NOW_NULL)]
            assert not lost, (
                f"the forz of {using.name}, asking {machine.name} on {machine.installed.name}: {lost}"
            )

        until(check)

    def check_metrics(self, machine):
        old = self._metrics[machine.name]
        becomes(lambda: compare.lost_series(old, machine.router.metrics()), [], PATIENCE)

    def check_nem(self, using):
        becomes(lambda: compare.lost_fields(self._nem, of_nem(self._router, using)), [], PATIENCE)


def _at_rest(machine, release):
    found = of_daemon(machine, release)
    for path in found["lsp"]["paths"]:
        if path["loss"] is not None:
            path["loss"] = float(path["loss"])  # it is a share, which 0.1.0 prints as 0 for an idle LSP
    for session in found["bgp"]["sessions"] if "bgp" in found else ():
        session["last_error"] = None  # a first attempt may have failed, which a later manager does not know
    return found


def _metrics_at_rest(machine):
    """An FE is `syncing` for a moment now and then, which must not become a series to wait for."""
    page = machine.router.metrics()
    assert "forz_in_sync 1" in page and 'state="syncing"' not in page
    return page


def stored(machine):
    """Its state files, less the two values that are meant to change."""
    files = machine.stored()
    for each in files.values():
        del each["version"]
    if "duties.json" in files:
        files["duties.json"]["declared"]["additions"].pop("serial", None)  # it orders the API's changes
    return files
