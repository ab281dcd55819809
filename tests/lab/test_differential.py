"""Forz forwards as one plain Linux router does. `./run soak differential` has many more seeds."""

import pytest

from tests.lab import differential, stacks


@pytest.mark.parametrize(
    ("backend", "seeds"), [("kernel", range(12)), ("ixp", range(12, 17)), ("pcap", range(17, 22))]
)
def test_the_same_packets_come_out(build, backend, seeds):
    totals, faults = differential.run(build(differential.tables(backend)), seeds)
    assert faults == []
    assert totals["packets_out"] > 10 * len(seeds) and totals["ports_by_ce"]
    assert totals["ports_by_fe"] or backend == "pcap"


@pytest.mark.parametrize("backend", ["kernel", "ixp"])
def test_stacked_devices_give_the_same_packets_and_need_no_ce(build, backend):
    lab, draw_one = build(differential.tables(backend)), stacks.drawing(stacks.ANYWHERE)
    totals, faults = differential.run(
        lab, range(2 * len(stacks.ANYWHERE)), draw_one=draw_one, on_the_fes=True
    )
    assert faults == []
    assert totals["packets_out"] > 100
