"""What the engine's LSP ends, groups and radios share: sockets, timers, and the label switch's memory."""

import heapq
import itertools
import math
import os
from collections import deque
from collections.abc import Callable, Iterable

from fe.mpls.live import Live
from fe.oam.driver import Driver
from fe.oam.sockets import FrameSocket

_Action = Callable[[float], None]
_AT_ONCE = 16


class Surroundings:
    def __init__(
        self,
        driver: Driver,
        wire: FrameSocket,
        stamped: FrameSocket,
        event: Callable[[str], None],
        broken: Callable[[int, bool], None],
    ) -> None:
        """`broken` is told an end's label, and whether it has failed."""
        self.broken = broken
        self.driver, self.wire, self.stamped, self.event = driver, wire, stamped, event
        self.doorbell = os.eventfd(0, os.EFD_NONBLOCK)
        self._timers: list[tuple[float, int, _Action]] = []
        self._numbers = itertools.count()
        self._posted: deque[_Action] = deque()
        self._live: Live | None = None

    @property
    def live(self) -> Live:
        assert self._live
        return self._live

    @property
    def next_deadline(self) -> float:
        return self._timers[0][0] if self._timers else math.inf

    def at(self, when: float, action: _Action) -> None:
        """It cannot be cancelled, so the action must see for itself whether it is still wanted."""
        heapq.heappush(self._timers, (when, next(self._numbers), action))

    def post(self, action: _Action) -> None:
        """From another thread."""
        self._posted.append(action)
        os.eventfd_write(self.doorbell, 1)

    def run_due(self, now: float) -> None:
        while self._posted:
            self._posted.popleft()(now)
        for _ in range(_AT_ONCE):
            if self.next_deadline <= now:
                heapq.heappop(self._timers)[2](now)

    def move_to(self, descriptor: int, labels: Iterable[int]) -> None:
        """A new daemon has new memory, which must steer these as the old did before it takes over."""
        fresh = Live(descriptor)
        for label in labels:
            fresh.steer(label, -1, self.live.get(label))
        self._live = fresh
        os.close(descriptor)
