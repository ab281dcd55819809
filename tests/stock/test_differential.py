"""Forz forwards as one plain Linux router does, with the devices that need a distribution's kernel."""

import pytest

from tests.lab import differential, stacks


@pytest.mark.parametrize("backend", ["kernel", "ixp"])
def test_every_kind_gives_the_packets_that_plain_linux_gives(build, backend):
    lab = build(differential.tables(backend) | {"dead_interval": 300})
    draw_one = stacks.drawing(stacks.STOCK)
    totals, faults = differential.run(
        lab, range(len(stacks.STOCK)), patience=3, draw_one=draw_one, on_the_fes=True
    )
    assert faults == []
    assert totals["packets_out"] > 100
