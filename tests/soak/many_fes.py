"""The simulation at its largest, for `./run soak many-fes`."""

from tests.simulation.scenario import Scenario


def test_256_fes_in_one_run():
    Scenario(7, fes=256).run(seconds=2.0, actions=15)
