"""Puts the frames of several FEs into the order of time, and keeps account of what was missed. No I/O."""

import base64
import heapq
from collections.abc import Iterator
from dataclasses import dataclass

from forz.protocol.capture import Frame, Reading, frames_in

_PATIENCE = 3 * 10**9
"""How long frames wait for an FE that is behind with its own."""
_IN_FLIGHT = 2 * 10**7
"""A frame has its time before it is in the socket."""


@dataclass
class _Source:
    offset: int = 0
    """From its clock to ours."""
    until: int = 0
    has_run: bool = False
    error: str = ""
    dropped: int = 0
    unread: int = 0
    earlier: int = 0
    """Missed by captures of it that have ended."""


class Merger:
    def __init__(self) -> None:
        self._sources: dict[str, _Source] = {}
        self._waiting: list[Frame] = []

    def take(self, reading: Reading, asked: int, answered: int) -> Iterator[str]:
        """The times are ours. It yields whatever the user should know."""
        name, source = reading.fe, self._sources.setdefault(reading.fe, _Source())
        before, source.error = source.error, reading.error
        if reading.error:
            yield from [f"{name} is left out for now: {reading.error}"] * (before != reading.error)
            return
        if reading.is_first or not source.has_run:
            if source.has_run or before:
                yield f"{name} captures from now on. An unknown number of its frames is missing."
            source.earlier += source.dropped + source.unread
            source.offset = 0 if asked <= reading.now <= answered else (asked + answered) // 2 - reading.now
            if source.offset:
                yield f"The clock of {name} is off. Its times are moved by {source.offset / 1e9:+.3f} s."
        source.has_run, source.dropped, source.unread = True, reading.dropped, reading.unread
        source.until = max(source.until, reading.until + source.offset)
        for frame in frames_in(base64.b64decode(reading.frames)):
            heapq.heappush(self._waiting, frame._replace(time=max(frame.time + source.offset, 0)))

    def due(self, now: int | None) -> Iterator[Frame]:
        """Those that no earlier frame can follow, or with None all."""
        known = min((each.until for each in self._sources.values() if not each.error), default=0)
        while self._waiting and (
            now is None or self._waiting[0].time <= max(known - _IN_FLIGHT, now - _PATIENCE)
        ):
            yield heapq.heappop(self._waiting)

    def missed(self, *, with_unread: bool) -> dict[str, int]:
        found = {n: e.earlier + e.dropped + e.unread * with_unread for n, e in self._sources.items()}
        return {name: count for name, count in found.items() if count}
