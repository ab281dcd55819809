"""Which process has which part of the address space. Does no I/O.

The space is cut into buckets. A prefix belongs to the bucket of its first address, however short it is:
BGP decides each prefix by itself, so any cut gives the same routes.
"""

import functools
import random
from array import array
from collections.abc import Collection
from zlib import crc32

import numpy as np

from fe.bgp.messages import IPV4

_FINE, _BLOCKS = 32_749, 2**20
"""A prime number of buckets, over which `balanced` deals out IPv4's /20s."""


@functools.lru_cache(64)
def _draws(process: int) -> list[int]:
    return [draw << 16 | process for draw in array("I", random.Random(process).randbytes(4 * _FINE))]


class Shares:
    def __init__(self, method: str, *, to_all: bool = False) -> None:
        self.method, self._to_all = method, to_all
        self.alive: list[int] = []
        self.owners = [0] * (_FINE if method == "balanced" else 256)
        self._roster: list[int] = []
        self._holders: list[frozenset[int]] = [frozenset()] * len(self.owners)
        self._index()

    def bucket(self, family: int, prefix: bytes) -> int:
        if self.method == "balanced":
            if family == IPV4:
                return (int.from_bytes(prefix[1:4].ljust(3, b"\0")) >> 4) % _FINE
            return crc32(prefix[1:7]) % _FINE
        return int.from_bytes(prefix[1:2] if family == IPV4 else prefix[4:5])  # IPv6 varies only later

    def owner(self, family: int, prefix: bytes) -> int:
        return self.owners[self.bucket(family, prefix)]

    def holders(self, bucket: int) -> frozenset[int]:
        """Who gets its UPDATEs: the owner, and during a move the one before."""
        return self._holders[bucket]

    def held_by(self, process: int) -> set[int]:
        return {bucket for bucket, holders in enumerate(self._holders) if process in holders}

    def backups(self) -> list[int]:
        """For each bucket, who would get it if its owner died; 0 for nobody."""
        without = {each: self._deal([other for other in self.alive if other != each]) for each in self.alive}
        return [without[owner][bucket] if owner else 0 for bucket, owner in enumerate(self.owners)]

    def assign(self, alive: Collection[int], sole: int = 0) -> dict[int, set[int]]:
        """Returns the buckets that each process newly holds.

        A death moves only the dead process's. The `sole` one, if there is one, owns them all.
        """
        if set(alive) - set(self.alive):
            self._roster = sorted(alive)
        self.alive = sorted(alive)
        self.owners = self._deal([sole] if sole else self.alive)
        everyone = frozenset(alive)

        @functools.cache
        def widened(holders: frozenset[int], owner: int) -> frozenset[int]:
            return everyone if self._to_all else (holders | {owner}) & everyone

        return self._move(list(map(widened, self._holders, self.owners)), gains=True)

    def settle(self) -> dict[int, set[int]]:
        """End the moves. Returns the buckets that each process no longer holds."""
        if self._to_all or all(len(each) < 2 for each in self.audiences):
            return {}
        alone = {each: frozenset([each] if each else []) for each in (0, *self.alive)}
        return self._move([alone[owner] for owner in self.owners], gains=False)

    def _move(self, holders: list[frozenset[int]], *, gains: bool) -> dict[int, set[int]]:
        moved: dict[int, set[int]] = {}
        for bucket, (old, new) in enumerate(zip(self._holders, holders, strict=True)):
            for process in new - old if gains else old - new:
                moved.setdefault(process, set()).add(bucket)
        self._holders = holders
        self._index()
        return moved

    def _index(self) -> None:
        self.audiences = list(dict.fromkeys(self._holders))
        numbers = {audience: number for number, audience in enumerate(self.audiences)}
        self.by_bucket = array("H", map(numbers.__getitem__, self._holders))
        """Each bucket's place in `audiences`."""
        table = np.array(self.by_bucket, np.uint16)
        self.by_block = np.resize(table, _BLOCKS) if self.method == "balanced" else np.repeat(table, 4096)
        """The same for each /20 of IPv4."""

    def _deal(self, alive: list[int]) -> list[int]:
        if len(alive) < 2:
            return [alive[0] if alive else 0] * len(self.owners)
        if self.method == "balanced":  # each bucket goes to the process that draws highest for it
            return [best & 0xFFFF for best in map(max, *map(_draws, alive))]
        count = len(self._roster)
        ring = [next(each for each in self._roster[n:] + self._roster if each in alive) for n in range(count)]
        return [ring[n % count if self.method == "interleaved" else n * count // 256] for n in range(256)]
