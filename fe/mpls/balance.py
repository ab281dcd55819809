"""Decides which LSPs to shed from a radio link, and when to take them back. Does no I/O.

Rates are in bits a second, of whole Ethernet frames.
"""

import itertools
import math
import statistics
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from forz.protocol.mpls import Radio

_RISES = 6
_WINDOW, _SAMPLE = 5, 0.1
_SHED_ABOVE, _RESTORE_BELOW = 1.03, 1.02
"""Of the link's rate. Measured rates are only about this exact; a queue that overflows is the backstop."""
_MOVED_WITHIN = 3.0
_MOST_DAMPING, _FORGIVEN = 32, 30
_GRAIN = 4096


class Sample(NamedTuple):
    time: float
    sent: int
    """By the shaper, in bytes."""
    drops: int
    waiting: int
    offered: Mapping[int, int]
    """Bytes so far, by label."""


class Policy:
    """Sheds nothing. The LSPs are given as each label's priority, in the order of the router file."""

    period = _SAMPLE

    def __init__(self, radio: Radio, priorities: Mapping[int, int]) -> None:
        self.radio, self.priorities = radio, priorities
        self.rate = radio.rate_mbps * 1e6
        self.shed: set[int] = set()

    def adopt(self, shed: set[int], before: "Policy | None", now: float) -> None:
        """What an earlier policy on this port has shed."""

    def set_rate(self, rate: float, now: float) -> None:
        self.rate = rate

    def sample(self, sample: Sample) -> None:
        pass


class ByQueue(Policy):
    """The published policy. A full queue cannot rise, so a drop counts as a rise."""

    def __init__(self, radio: Radio, priorities: Mapping[int, int]) -> None:
        super().__init__(radio, priorities)
        self.period = radio.sample_ms / 1000
        self._last, self._rises = (0, math.inf), 0

    def adopt(self, shed: set[int], before: Policy | None, now: float) -> None:
        self.shed = set(shed) if before else set()

    def set_rate(self, rate: float, now: float) -> None:
        if rate > self.rate:
            self.shed = set()
        self.rate = rate

    def sample(self, sample: Sample) -> None:
        rose = sample.waiting > self._last[0] or sample.drops > self._last[1]
        self._last, self._rises = (sample.waiting, sample.drops), (self._rises + 1) * rose
        if self._rises >= _RISES:
            self._rises = 0
            order = sorted(self.priorities, key=self.priorities.__getitem__)
            self.shed |= set([label for label in order if label not in self.shed][:1])


class ByRate(Policy):
    def __init__(self, radio: Radio, priorities: Mapping[int, int]) -> None:
        super().__init__(radio, priorities)
        self._samples: deque[Sample] = deque(maxlen=_WINDOW + 1)
        self._rates: dict[int, float] = {}
        self._other = 0.0
        """What is on the link and cannot be shed."""
        self._away: dict[int, tuple[float, float]] = {}
        """For each LSP that was shed, and whose traffic is not back yet: its rate then, and the time."""
        self._calm_at, self._restored_at, self._damping = 0.0, -math.inf, 1

    def adopt(self, shed: set[int], before: Policy | None, now: float) -> None:
        self.shed, self._calm_at = set(shed), now + self.radio.damping
        if isinstance(before, ByRate):
            self._away = {label: each for label, each in before._away.items() if label in self.priorities}

    def set_rate(self, rate: float, now: float) -> None:
        if rate != self.rate:
            self.rate, self._calm_at = rate, now + self.radio.damping * self._damping
            self._shed_excess(now, _SHED_ABOVE)

    def sample(self, sample: Sample) -> None:
        overflows = bool(self._samples) and sample.drops > self._samples[-1].drops
        self._samples.append(sample)
        spans = list(itertools.pairwise(self._samples))
        if not spans:
            return

        def rate(counts: list[int]) -> float:
            steps = zip(spans, itertools.pairwise(counts), strict=True)
            return max(statistics.median(8 * (y - x) / (b.time - a.time) for (a, b), (x, y) in steps), 0)

        self._rates = {n: rate([each.offered.get(n, 0) for each in self._samples]) for n in self.priorities}
        self._other = rate([each.sent + each.waiting - sum(each.offered.values()) for each in self._samples])
        for label, (was, _) in list(self._away.items()):
            if label not in self.shed and self._rates.get(label, math.inf) >= was / 2:
                del self._away[label]
        if not self._shed_excess(sample.time, 1 if overflows else _SHED_ABOVE) and not overflows:
            self._restore(sample.time)

    def _demand(self, label: int) -> float:
        return max(self._rates.get(label, 0), self._away.get(label, (0, 0))[0])

    def _load(self, now: float) -> float:
        """Room is kept for an LSP that is waiting to return. One that was shed and never moved counts too."""
        stuck = [n for n in self.shed if now - self._away.get(n, (0, 0))[1] > _MOVED_WITHIN]
        kept = self.priorities.keys() - self.shed
        return self._other + sum(map(self._demand, kept)) + sum(self._rates.get(n, 0) for n in stuck)

    def _shed_excess(self, now: float, tolerance: float) -> bool:
        excess = self._load(now) - self.rate * tolerance
        if excess <= 0:
            return False
        spare = (self.radio.protection_mbps * 1e6 or math.inf) * _RESTORE_BELOW
        spare -= sum(map(self._demand, self.shed))
        demands = {n: self._demand(n) for n in self.priorities if n not in self.shed}
        ranks = {n: -1 if n in self._away else self.priorities[n] for n in demands}  # not on the link yet
        chosen = choose({n: each for n, each in demands.items() if 0 < each <= spare}, ranks, excess, spare)
        if chosen:
            soon = now - self._restored_at < _FORGIVEN * self.radio.damping
            self._damping = min(2 * self._damping, _MOST_DAMPING) if soon else 1
            self._calm_at = now + self.radio.damping * self._damping
            self._away |= {label: (demands[label], now) for label in chosen}
            self.shed |= chosen
        return True

    def _restore(self, now: float) -> None:
        if now < self._calm_at or not self.shed:
            return
        room = self.rate * _RESTORE_BELOW - self._load(now)
        for label in sorted(self.shed, key=lambda n: (-self.priorities[n], -self._demand(n))):
            was, when = self._away.get(label, (0, 0))
            counted = self._rates.get(label, 0) * (now - when > _MOVED_WITHIN)
            if (needs := max(was, counted) - counted) <= room:
                room, self._restored_at = room - needs, now
                self.shed = self.shed - {label}


def choose(demands: Mapping[int, float], ranks: Mapping[int, int], excess: float, spare: float) -> set[int]:
    """The least of the highest rank, then of the next, that adds up to `excess` and fits into `spare`."""
    chosen, left, below = set[int](), excess, sum(demands.values())
    for _, level in itertools.groupby(sorted(demands, key=lambda n: -ranks[n]), ranks.__getitem__):
        own = {label: demands[label] for label in level}
        below -= sum(own.values())
        chosen |= (cover := _cover(own, left - below))
        left -= sum(own[label] for label in cover)
    for option in (chosen, _cover(demands, excess)):
        if sum(demands[label] for label in option) <= spare:
            return option
    return demands.keys() - _cover(demands, sum(demands.values()) - spare)  # as much as there is room for


def _cover(demands: Mapping[int, float], target: float) -> set[int]:
    """The subset with the least sum of at least `target`, or all. Each bit of a number is a reachable sum."""
    total = sum(demands.values())
    if target < 1 or target >= total:
        return set(demands) if target >= 1 else set()
    unit, labels = total / (_GRAIN + 4 * len(demands)), list(demands)
    sizes: Sequence[int] = [int(demands[label] / unit) for label in labels]
    reachable = list(itertools.accumulate(sizes, lambda sums, size: sums | sums << size, initial=1))
    least = math.ceil(target / unit)
    if not (above := reachable[-1] >> least):
        return set(demands)
    goal, chosen = least + (above & -above).bit_length() - 1, set()
    for place in reversed(range(len(labels))):
        if not reachable[place] >> goal & 1:
            chosen.add(labels[place])
            goal -= sizes[place]
    return chosen


POLICIES: dict[str, type[Policy]] = {"rate": ByRate, "queue": ByQueue, "none": Policy}
