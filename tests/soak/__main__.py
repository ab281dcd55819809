"""Runs that are too long for CI, and measurements. Each prints JSON, and exits 1 if it found a fault."""

import argparse
import json
import sys
from pathlib import Path

from nem.bench import reader, table
from tests.lab import differential, one_frr
from tests.simulation import scenario
from tests.soak import bgp, chaos, fuzz, measure, stacking, suites


def main():
    parser = argparse.ArgumentParser(prog="./run soak", description=__doc__)
    jobs = parser.add_subparsers(required=True)

    def job(name, function, **options):
        own = jobs.add_parser(name, help=function.__doc__)
        own.set_defaults(function=function)
        for option, default in options.items():
            own.add_argument(f"--{option}", type=Path if default is None else type(default), default=default)

    job("simulation", scenario.many, seeds=10_000, first=0)
    job("differential", differential.many, seeds=500, first=100, backend="kernel")
    job("one-frr", one_frr.many, seeds=20, first=100, rounds=10)
    job("large", suites.large)
    job("many-fes", suites.many_fes)
    job("upgrade", suites.upgrade)
    job("benchmarks", suites.benchmarks, only="")
    job("fuzz", fuzz.run, seconds=120, only="")
    job("chaos", chaos.run, seconds=600, seed=1, transport="tcp")
    job("bgp", bgp.run, table=None, routes=600_000)
    job("restarts", measure.restarts, table=None, routes=600_000, times=20)
    job("scale", measure.scale, table=None, routes=1_000_000, idle=180)
    job("lookups", measure.lookups, table=None, routes=600_000, count=100_000)
    job("devices", stacking.devices, count=4000, kind="vlan")
    job("bond-gap", stacking.bond_gap)
    given = vars(parser.parse_args())
    if "table" in given:
        file, count = given.pop("table"), given.pop("routes")
        given["prefixes"] = (reader.read(file) if file else table.generate(count)).prefixes
    result = given.pop("function")(**given)
    print(json.dumps(result, indent=2))
    sys.exit(0 if result["ok"] else 1)


main()
