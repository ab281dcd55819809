import pytest

from tests.simulation.kernel import route
from tests.simulation.scenario import Scenario

# Links that go down right after an overflow, and an FE that restarts during a hold.
RARE = [2432, 4843, 5958, 8698]


@pytest.mark.parametrize("seed", [*range(200), *RARE])
def test_fes_converge_and_no_unchanged_route_is_removed(seed):
    Scenario(seed).run()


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
