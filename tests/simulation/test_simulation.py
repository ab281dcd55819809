import pytest

from tests.simulation.kernel import link, route
from tests.simulation.scenario import Scenario

# Links that go down right after an overflow, and an FE that restarts during a hold.
RARE = [2432, 4843, 5958, 8698]


@pytest.mark.parametrize("seed", [*range(120), *RARE])
def test_fes_converge_and_no_unchanged_route_is_removed(seed):
    Scenario(seed).run()


@pytest.mark.parametrize("seed", range(120, 200))
def test_the_same_holds_where_spot_checks_stand_for_comparisons(seed):
    Scenario(seed, is_large=True).run()


@pytest.mark.parametrize(("has_routes", "dumps"), [(False, 0), (True, 1)])
def test_a_link_going_down_takes_no_comparison_and_a_count_only_if_routes_went(has_routes, dumps):
    scenario = Scenario(1, fes=3, is_large=True)
    scenario.kernel.apply(
        [route(bytes([198, 19, 0, 0]), 24, device=3, gateway=bytes(4)).request()] * has_routes
    )
    scenario.run(seconds=1, actions=0)
    leader = scenario.ce.leader
    before = leader.number, [each.ack.compared for each in leader.cursors.values()]
    scenario.kernel.apply([link(3, up=False)])
    scenario.ce.wake()
    scenario.run(seconds=1, actions=0)
    assert (leader.number - dumps, [each.ack.compared for each in leader.cursors.values()]) == before


def test_a_seed_always_gives_the_same_run():
    def ending():
        scenario = Scenario(5)
        scenario.run()
        return scenario.world.now, scenario.ce.leader.log.head, scenario.random.random()

    assert ending() == ending()


def test_slow_fes_that_join_one_by_one_do_not_push_out_each_others_dumps():
    scenario = Scenario(1, fes=12)
    scenario.kernel.apply([route(bytes([198, 19, n, 0]), 24, nhid=101).request() for n in range(250)])
    for _ in range(100):
        scenario.world.run(0.01)
        for fe in scenario.fes.values():
            fe.slowness = 0.03
    scenario.run(seconds=1, actions=0)
    assert scenario.ce.leader.number <= 3 * len(scenario.fes)
