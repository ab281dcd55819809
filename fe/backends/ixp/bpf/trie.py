"""The IPv4 table: a trie of two levels, 24 and 8 bits wide, in arrays that the engine reads meanwhile.

An entry is 16 bits: a next hop, or the number of a group of 256 for a /24 that has longer prefixes. In an
update each entry goes straight from its old value to its new one, and a group is filled before it is used.
"""

from collections import deque
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from fe.backends.ixp.api import SLOW

GROUPED = 0x8000
Table = NDArray[np.uint16]
_PART_BITS, _MAX_WRONG = 4, 1000
_PART = 1 << 24 - _PART_BITS


def _first_level(start: int, keys: NDArray[np.int64], hops: Table) -> Table:
    """One part of it, made afresh from the routes."""
    right, lengths = np.zeros(_PART, np.uint16), keys.astype(np.uint8)
    near = (lengths < _PART_BITS) | (keys >> 40 - _PART_BITS == start // _PART)
    places, hops, lengths = keys[near] >> 16, hops[near], lengths[near]
    for length in np.unique(lengths[lengths <= 24]).tolist():
        chosen, shift = lengths == length, 24 - length
        if length >= _PART_BITS:
            right.reshape(-1, 1 << shift)[places[chosen] - start >> shift] = hops[chosen, None]
        else:
            for hop in hops[chosen & (places >> shift == start >> shift)]:
                right[:] = hop
    return right


class Trie:
    def __init__(self, first: Table, second: Table) -> None:
        self.routes: dict[int, int] = {}
        self._first, self._second = first, second.reshape(-1, 256)
        self._depth = np.zeros(2**24, np.uint8)
        """The length of the prefix that each entry of the first level is from."""
        self._long: dict[int, dict[int, int]] = {}
        self._under: dict[int, int] = {}
        """For a /24 with longer prefixes: those, and the next hop for the rest of it."""
        self._groups: dict[int, int] = {}
        self._free = deque(range(len(self._second) - 1))
        self._all_slow = len(self._second) - 1
        """The group of each /24 for which none is left."""

    def update(self, changes: Mapping[int, int | None]) -> None:
        routes, dirty = self.routes, set[int]()
        removed = [key for key, hop in changes.items() if hop is None]
        routes.update(changes)  # type: ignore[arg-type]
        for key in removed:
            del routes[key]
        keys = np.fromiter(changes, np.int64, len(changes))
        depths = lengths = (keys & 0xFF).astype(np.uint8)
        if removed:  # what covers such a prefix takes its place
            found = [self._cover(key) if hop is None else (hop, key & 0xFF) for key, hop in changes.items()]
            hops, depths = (
                np.array([each[0] for each in found], np.uint16),
                np.array([each[1] for each in found], np.uint8),
            )
        else:
            hops = np.fromiter(changes.values(), np.uint16, len(changes))
        for key in keys[lengths > 24].tolist():
            dirty.add(self._set_long(key, changes[key]))
        for length in sorted(set(lengths[lengths <= 24].tolist()), reverse=True):
            chosen = lengths == length
            dirty |= self._paint(length, keys[chosen] >> 40 - length, hops[chosen], depths[chosen])
        for place in dirty:
            self._fill(place)

    def audit(self) -> list[int]:
        """Returns the first address of each /24 that was wrong."""
        keys = np.fromiter(self.routes, np.int64, len(self.routes))
        hops = np.fromiter(self.routes.values(), np.uint16, len(keys))
        wrong: set[int] = set()
        for start in range(0, 2**24, _PART):
            right = _first_level(start, keys, hops)
            for place in (each for each in self._groups if start <= each < start + _PART):
                group = self._groups[place]
                self._under[place], right[place - start] = int(right[place - start]), GROUPED | group
                if not np.array_equal(self._second[group], row := self._row(place)):
                    self._second[group] = row
                    wrong.add(place)
            differing = np.flatnonzero(self._first[start : start + _PART] != right)
            self._first[start + differing] = right[differing]
            wrong.update((start + differing[: max(_MAX_WRONG - len(wrong), 0)]).tolist())
        return [place << 8 for place in sorted(wrong)]

    def _cover(self, key: int) -> tuple[int, int]:
        address = key >> 8
        for length in range(min(key & 0xFF, 25) - 1, -1, -1):
            if (hop := self.routes.get((address >> 32 - length << 32 - length) << 8 | length)) is not None:
                return hop, length
        return SLOW, 0

    def _set_long(self, key: int, hop: int | None) -> int:
        place = key >> 16
        if place not in self._groups:
            self._long[place], self._under[place] = {}, int(self._first[place])
            group = self._groups[place] = self._free.popleft() if self._free else self._all_slow
            self._second[group] = self._row(place)
            self._first[place] = GROUPED | group
        if hop is None:
            self._long[place].pop(key, None)
        else:
            self._long[place][key] = hop
        return place

    def _paint(
        self, length: int, rows: NDArray[np.int64], hops: Table, depths: NDArray[np.uint8]
    ) -> set[int]:
        """Prefixes of one length. Returns the /24s whose groups have to follow."""
        width = 1 << 24 - length
        table, depth = self._first.reshape(-1, width), self._depth.reshape(-1, width)
        old, old_depth = table[rows], depth[rows]
        ours, grouped = old_depth <= length, old >= GROUPED
        depth[rows] = np.where(ours, depths[:, None], old_depth)
        table[rows] = np.where(ours & ~grouped, hops[:, None], old)
        row, column = np.divmod(np.flatnonzero(ours & grouped), width)
        under = dict(zip((rows[row] * width + column).tolist(), hops[row].tolist(), strict=True))
        self._under.update(under)
        return set(under)

    def _row(self, place: int) -> Table:
        if self._groups[place] == self._all_slow:
            return np.full(256, SLOW, np.uint16)
        row = np.full(256, self._under[place], np.uint16)
        for key, hop in sorted(self._long[place].items(), key=lambda each: each[0] & 0xFF):
            start = key >> 8 & 0xFF
            row[start : start + (1 << 32 - (key & 0xFF))] = hop
        return row

    def _fill(self, place: int) -> None:
        if self._long[place]:
            self._second[self._groups[place]] = self._row(place)
            return
        self._first[place] = self._under.pop(place)
        del self._long[place]
        if (group := self._groups.pop(place)) != self._all_slow:
            self._free.append(group)  # last in the queue, so no packet can still be reading it
