"""Checks between elements, on a fake clock."""

import random
from dataclasses import replace

import pytest

from forz.protocol import reach
from forz.protocol.association import Member
from forz.protocol.messages import CE, FE, Fault, Health
from forz.protocol.reach import CONTROL, DATA, FABRIC, Reach
from tests.unit.samples import PROFILE

ABLE = replace(PROFILE, features=[reach.FEATURE])


class World:
    def __init__(self, peers):
        self.now, self.asked, self.reach = 0.0, 0, Reach(FE, 3.0, lambda profile: True)
        self.members = {n: Member(n, n, ABLE, 0, 0, 0) for n in range(2, 2 + peers)}

    def run(self, seconds, passes=lambda peer, way, large: True, hears_us=lambda peer: True):
        """Returns each `Health` on the way."""
        end, found = self.now + seconds, []
        while self.now < end:
            for member in self.members.values():
                member.deadline = self.now + 3
            found.append(self.reach.judge(self.members, self.now))
            questions = self.reach.questions(self.members, self.now)
            self.asked, next_step = self.asked + len(questions), self.reach.next_deadline(self.now)
            for member, small, _ in (each for each in questions if hears_us(each[0].id)):
                for way, large in [(w, size) for w in (DATA, FABRIC) for size in [True] + [False] * small] + [
                    (CONTROL, True)
                ]:
                    if passes(member.id, way, large):
                        self.reach.heard(member, way, self.now, large=large)
            self.now = next_step
        return found


@pytest.mark.parametrize(
    ("conditions", "wanted"),
    [
        ({"passes": lambda peer, way, large: (peer, way) != (3, FABRIC)}, Health([Fault(3, FABRIC)])),
        (
            {"passes": lambda peer, way, large: (peer, way, large) != (2, DATA, True)},
            Health([Fault(2, DATA, True)]),
        ),
        ({"passes": lambda peer, way, large: (peer, way) != (2, CONTROL)}, Health([Fault(2, CONTROL)])),
        ({"hears_us": lambda peer: peer != 2}, Health([Fault(2, CONTROL, outward=True)])),
        (
            {"passes": lambda peer, way, large: way != FABRIC},
            Health([Fault(2, FABRIC), Fault(3, FABRIC)], [FE]),
        ),
    ],
)
def test_a_fault_is_found_after_the_dead_interval_and_ends(conditions, wanted):
    world = World(2)
    assert world.run(5)[-1] == world.run(2.9, **conditions)[-1] == Health()
    assert world.run(1.5, **conditions)[-1] == world.run(60, **conditions)[-1] == wanted
    assert world.run(2.1)[-1] == Health()


def test_a_lossy_control_network_is_no_fault():
    draw, world = random.Random(1), World(3)
    found = world.run(
        3600, lambda peer, way, large: way != CONTROL or draw.random() > 0.2, lambda peer: draw.random() > 0.2
    )
    assert all(each == Health() for each in found)


def test_the_cost_does_not_grow_with_the_router_and_every_pair_has_its_turn():
    world = World(255)
    world.run(100)
    assert world.asked == 100 * reach.IN_TURN
    assert world.run(70, lambda peer, way, large: (peer, way) != (77, DATA))[-1].faults == [Fault(77, DATA)]
    world.asked = 0
    last = world.run(100, lambda peer, way, large: way == CONTROL)[-1]
    assert (len(last.faults), last.deaf_to) == (reach.MAX_FAULTS, [FE])
    assert world.asked <= 100 * (reach.IN_TURN + 4 * reach.MAX_SUSPECTS)


def test_a_release_is_not_asked_and_an_element_that_is_not_heard_is_missed():
    world = World(1)
    world.members[2].profile, world.reach.expected = PROFILE, {2, 9}
    assert (world.run(5)[-1], world.asked) == (Health([Fault(9, CONTROL)]), 0)


def cut_off(lost, fes=(1, 2), ces=(201,)):
    """`lost` says whether what one element sends to another on the data network is."""
    roles, profiles = dict.fromkeys(fes, FE) | dict.fromkeys(ces, CE), {}
    for own, role in roles.items():
        others = [n for n in roles if n != own]
        faults = [Fault(n, way) for n in others if lost(n, own) for way in (DATA, FABRIC)]
        heard = {roles[n] for n in others if not lost(n, own)}
        profiles[own] = replace(
            ABLE, role=role, health=Health(faults, sorted({roles[n] for n in others} - heard))
        )
    return {n for n in roles if reach.is_cut_off(n, profiles)}


@pytest.mark.parametrize("fes", [(1, 2), (1, 2, 3)])
def test_only_the_element_at_fault_steps_aside(fes):
    assert cut_off(lambda a, b: 2 in (a, b), fes) == {2}
    assert cut_off(lambda a, b: b == 2, fes) == {2}
    assert cut_off(lambda a, b: a == 2, fes) == {2}
    assert cut_off(lambda a, b: 201 in (a, b), fes) == set()
    assert cut_off(lambda a, b: {a, b} == {1, 2}, fes) == set()
    assert cut_off(lambda a, b: True, fes, (201, 202)) == set()
    assert cut_off(lambda a, b: 201 in (a, b), fes, (201, 202)) == {201}
    assert cut_off(lambda a, b: a == 201, fes, (201, 202)) == {201}
    assert cut_off(lambda a, b: True, (1,)) == set()
