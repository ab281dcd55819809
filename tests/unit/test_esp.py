"""The keys of the encrypted fabric, between elements whose HELLOs come at any time."""

import random

import pytest

from forz.protocol.esp import BLOCKED, Keying, Peer, State, Way
from forz.protocol.keys import Keyring

OLD, NEW = bytes(32), bytes(range(32))


class End:
    def __init__(self, n, draw):
        self.id, self.address, self.keys, self._draw = n, f"192.0.2.{n}", [OLD], draw
        self.kernel, self.ever = State(), set()
        self.restart()

    def restart(self):
        self.keying, self.heard, self.says = (
            Keying(1, self.id, self.address, self._draw.randbytes),
            None,
            None,
        )

    def step(self, other):
        """`heard` is what the other said at some time since both started."""
        peers = {other.id: Peer((other.address, 4789), self.heard[0])} if self.heard and self.heard[0] else {}
        absent = [] if peers else [(other.address, 4789)]
        wanted, self.says = self.keying.plan(Keyring(self.keys), peers, absent, self.kernel)
        kept = {each for each in self.kernel.associations if each in wanted.associations}
        for each in wanted.associations - kept:
            assert each.key not in self.ever, "an association was installed twice"
            self.ever.add(each.key)
            self.keying.installed(each)
        self.kernel = State(kept | wanted.associations, wanted.policies)

    def key_towards(self, other):
        spi = self.kernel.policies[Way(self.address, other.address, 4789)]
        return (
            None if spi == BLOCKED else next(each.key for each in self.kernel.associations if each.spi == spi)
        )

    def reaches(self, other):
        return self.key_towards(other) in {
            e.key for e in other.kernel.associations if e.source == self.address
        }


class Pair:
    def __init__(self, seed):
        self.draw = random.Random(seed)
        self.a, self.b = End(1, self.draw), End(2, self.draw)
        self.settle()

    def works(self):
        return self.a.reaches(self.b) and self.b.reaches(self.a)

    def talk(self, steps, *, losing_nothing):
        for _ in range(steps):
            one, other = self.draw.sample((self.a, self.b), 2)
            if self.draw.random() < 0.7:
                one.heard = [other.says]
            one.step(other)
            assert not losing_nothing or self.works()

    def settle(self, *, losing_nothing=False):
        self.talk(100, losing_nothing=losing_nothing)
        assert self.works()


@pytest.mark.parametrize("seed", range(20))
def test_rotations_and_restarts_lose_nothing_and_leave_nothing_behind(seed):
    pair = Pair(seed)
    first = pair.a.key_towards(pair.b)
    assert first != pair.b.key_towards(pair.a)
    for keys in ([OLD, NEW], [NEW, OLD], [OLD, NEW], [NEW, OLD], [NEW], [NEW, OLD], [OLD, NEW], [OLD]):
        for end in pair.draw.sample((pair.a, pair.b), 2):
            end.keys = keys
            if pair.draw.random() < 0.3:
                end.restart()
            pair.talk(pair.draw.randrange(6), losing_nothing=True)
    pair.settle(losing_nothing=True)
    assert pair.a.key_towards(pair.b) != first
    assert len(pair.a.kernel.associations) == len(pair.b.kernel.associations) == 2


@pytest.mark.parametrize("seed", range(5))
def test_a_flushed_kernel_gets_new_keys(seed):
    pair = Pair(seed)
    pair.a.kernel.associations.clear()
    pair.a.step(pair.b)
    assert pair.a.key_towards(pair.b) is None
    pair.settle()


def test_frames_for_one_that_does_not_encrypt_or_has_gone_are_blocked():
    pair = Pair(0)
    way = Way(pair.a.address, pair.b.address, 4789)
    gone, _ = pair.a.keying.plan(Keyring([OLD]), {}, [], pair.a.kernel)
    plain, _ = pair.a.keying.plan(Keyring([OLD]), {2: Peer((pair.b.address, 4789), None)}, [], State())
    assert gone == plain == State(set(), {way: BLOCKED})
