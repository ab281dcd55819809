from tests.lab import bulk
from tests.soak import bgp, chaos


def test_a_short_chaos_run():
    """Tests share the cores, so it has a long dead interval, and no fault that must outlast that."""
    result = chaos.run(
        30, 1, "tcp", dead_interval=8, faults=("crash", "reboot", "long_partition", *chaos.HARMLESS)
    )
    assert result["ok"], result


def test_a_table_over_bgp_ends_up_on_every_fe():
    result = bgp.run(bulk.prefixes(20_000))
    assert result["ok"], result
