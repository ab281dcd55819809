"""Which of a peer's message counters have been used."""

from collections import deque

WINDOW = 256


class ReplayWindow:
    """Takes each counter once, and none at or below the floor.

    A sender has one counter for all its peers, so a receiver sees wide gaps. The window therefore
    spans the last `WINDOW` messages taken, not a range of numbers.
    """

    __slots__ = ("_floor", "_order", "_seen")

    def __init__(self, floor: int) -> None:
        self._floor = floor
        self._seen: set[int] = set()
        self._order: deque[int] = deque()

    def take(self, counter: int) -> bool:
        if counter <= self._floor or counter in self._seen:
            return False
        self._seen.add(counter)
        self._order.append(counter)
        if len(self._order) > WINDOW:
            oldest = self._order.popleft()
            self._seen.remove(oldest)
            self._floor = max(self._floor, oldest)
        return True
