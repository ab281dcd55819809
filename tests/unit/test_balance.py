import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fe.mpls.balance import POLICIES, Sample, choose
from forz.formats.bandwidth import Notification
from forz.formats.packets import Malformed
from forz.protocol.mpls import Radio

VOICE, BULK = 30, 50


class Link:
    """An LSP's label is its rate in Mbit/s. Its traffic leaves 10 ms after it is shed, unless it is stuck."""

    def __init__(self, policy, priorities=None, other=0, stuck=(), **options):
        radio = Radio(name="r", port="p", rate_mbps=140, policy=policy, **options)
        self.policy = POLICIES[policy](radio, priorities or {VOICE: 0, BULK: 0})
        self.now = self.sent = self.waiting = self.drops = 0
        self.offered, self.other, self.stuck, self.left = (
            dict.fromkeys(self.policy.priorities, 0),
            other,
            stuck,
            {},
        )
        self.changes = 0
        self.run(1)

    def run(self, seconds, mbps=None):
        policy, step = self.policy, self.policy.period
        if mbps:
            policy.set_rate(mbps * 1e6, self.now)
        for _ in range(round(seconds / step)):
            self.changes += len(policy.shed ^ self.left.keys())
            self.left = {label: self.left.get(label, self.now) for label in policy.shed}
            self.now += step
            for label in self.offered:
                if label in self.stuck or self.now <= self.left.get(label, self.now) + 0.01:
                    self.offered[label] += label * 125_000 * step
                    self.waiting += label * 125_000 * step
            self.waiting += self.other * 125_000 * step
            leaves = min(self.waiting, policy.rate / 8 * step)
            self.sent, self.waiting = self.sent + leaves, self.waiting - leaves
            self.drops, self.waiting = self.drops + (self.waiting > 1e6), min(self.waiting, 1e6)
            policy.sample(
                Sample(self.now, round(self.sent), self.drops, round(self.waiting), dict(self.offered))
            )
        return policy.shed


def test_the_queue_policy_sheds_in_order_after_six_rises_and_restores_all():
    link = Link("queue")
    assert link.run(5 * 0.00333, 70) == set()
    assert link.run(0.00333) == {VOICE} == link.run(1)
    assert link.run(1, 30) == {VOICE, BULK}
    assert link.run(0, 140) == set()
    assert link.run(1, 30) == {VOICE, BULK}


def test_the_rate_policy_sheds_the_least_at_once():
    assert Link("rate").run(0, 70) == {VOICE}
    assert Link("rate").run(0, 30) == {BULK} == Link("rate").run(20, 30)
    assert Link("rate").run(0, 20) == {VOICE, BULK}
    assert Link("rate").run(20, 80) == set()
    assert Link("rate", other=15).run(0, 80) == {VOICE}


def test_it_heeds_priorities_and_the_protection_path():
    assert Link("rate", {VOICE: 7, BULK: 0}).run(0, 70) == {BULK}
    assert Link("rate", {VOICE: 7, BULK: 0}, protection_mbps=40).run(0, 70) == {VOICE}
    assert Link("rate", protection_mbps=60).run(5, 10) == {BULK}


def test_it_restores_only_what_fits_and_only_after_a_calm():
    link = Link("rate")
    link.run(1, 20)
    assert link.run(1, 40) == {VOICE, BULK}
    assert link.run(2) == {BULK} == link.run(30)
    assert link.run(3, 140) == set()


def test_it_damps_a_flickering_link():
    link = Link("rate")
    for _ in range(40):
        link.run(0.5, 70)
        link.run(2.5, 140)
    assert link.changes <= 3
    assert link.run(70) == set()


def test_it_sheds_another_when_one_does_not_move():
    link = Link("rate", stuck=[VOICE])
    assert link.run(1, 70) == {VOICE}
    assert BULK in link.run(3)


@given(st.lists(st.tuples(st.integers(1, 60), st.integers(0, 2)), min_size=1, max_size=7), st.integers(0, 99))
def test_the_choice_is_the_best_of_all(lsps, share):
    demands, ranks = ({n: each[column] * 1e6 for n, each in enumerate(lsps)} for column in (0, 1))
    excess = sum(demands.values()) * share / 100 // 1e6 * 1e6 + 5e5

    def cost(chosen):
        return [sum(demands[n] for n in chosen if ranks[n] == rank) for rank in (2e6, 1e6, 0)]

    subsets = (each for size in range(len(lsps) + 1) for each in itertools.combinations(demands, size))
    best = min(cost(each) for each in subsets if sum(cost(each)) >= excess)
    assert cost(choose(demands, ranks, excess, float("inf"))) == best


def test_the_notification():
    frame = Notification(140, 70, 10).frame(bytes(6))
    assert frame[12:31].hex() == "89020020050d010000008c0000004600000000"
    assert Notification.parse(frame) == (140, 70, 10)
    for bad in (frame[:20], frame[:15] + b"\1" + frame[16:]):
        with pytest.raises(Malformed):
            Notification.parse(bad)
