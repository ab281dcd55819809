"""Forz forwards as one plain Linux router does. `./run soak differential` has many more seeds."""

import pytest

from tests.lab import differential


@pytest.mark.parametrize(
    ("backend", "seeds"), [("kernel", range(12)), ("ixp", range(12, 17)), ("pcap", range(17, 22))]
)
def test_the_same_packets_come_out(build, backend, seeds):
    totals, faults = differential.run(build(differential.tables(backend)), seeds)
    assert faults == []
    assert totals["packets_out"] > 10 * len(seeds) and totals["ports_by_ce"]
    assert totals["ports_by_fe"] or backend == "pcap"
