"""Fetches the blocks of one comparison from the CE, a few at a time.

A block only grows while the CE dumps. So it can be fetched in parts, each from where the last ended.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable

from forz.mirror.gate import Gate
from forz.netlink import codec
from forz.protocol.messages import Blocks

_BLOCKS_A_FETCH, _MAX_AHEAD = 8, 48
_REFETCH, _PAUSE = 1.0, 0.05
_ROUTES = Gate([codec.NEWROUTE])


class Fetcher:
    def __init__(self, fetch: Callable[[list[int], list[int]], None]) -> None:
        self.arrived: deque[tuple[int, list[bytes]]] = deque()
        """Each block's routes that have not come before."""
        self._fetch = fetch
        self._wanted: deque[int] = deque()
        self._asked: dict[int, float] = {}
        self._offsets: dict[int, int] = {}
        self._dry, self._resume = False, math.inf

    @property
    def busy(self) -> bool:
        return bool(self._wanted or self._asked or self.arrived)

    def next_deadline(self) -> float:
        return min(min(self._asked.values(), default=math.inf) + _REFETCH, self._resume)

    def want(self, blocks: Iterable[int]) -> None:
        self._wanted = deque(index for index in blocks if index not in self._asked)

    def ask(self, now: float, *, early: bool) -> None:
        """`early` is before the CE has finished, when asking pauses if it brings nothing new."""
        if now >= self._resume or not early:
            self._dry, self._resume = False, math.inf
        elif self._dry:
            self._resume = min(self._resume, now + _PAUSE)
        for index in [index for index, asked in self._asked.items() if now >= asked + _REFETCH]:
            del self._asked[index]
            self._wanted.appendleft(index)
        while self._wanted and not self._dry:
            if len(self._asked) + len(self.arrived) + _BLOCKS_A_FETCH > _MAX_AHEAD:
                return
            batch = [self._wanted.popleft() for _ in range(min(_BLOCKS_A_FETCH, len(self._wanted)))]
            self._asked.update(dict.fromkeys(batch, now))
            self._fetch(batch, [self._offsets.get(index, 0) for index in batch])

    def receive(self, answer: Blocks) -> None:
        self._dry |= not any(block.routes for block in answer.blocks)
        for block in answer.blocks:
            if block.index in self._asked and block.offset == self._offsets.get(block.index, 0):
                self.arrived.append((block.index, _ROUTES.split(block.routes)))
                self._offsets[block.index] = block.offset + len(block.routes)
                del self._asked[block.index]
                if answer.partial:
                    self._wanted.append(block.index)
