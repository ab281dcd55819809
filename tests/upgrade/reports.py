"""Reads all that a version shows to programs: its --help pages, its commands' JSON, and its metrics."""

import functools
import json

from tests.upgrade import compare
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


def stored(machine):
    """Its state files, less the two values that are meant to change."""
    files = machine.stored()
    for each in files.values():
        del each["version"]
    if "duties.json" in files:
        files["duties.json"]["declared"]["additions"].pop("serial", None)  # it orders the API's changes
    return files
