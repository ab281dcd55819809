"""What happens, told once: to the log on stderr, and to whoever follows `forz events`."""

import asyncio
import logging
import time
from collections import Counter, deque
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from typing import NamedTuple

from forz.errors import Cause, Rejected, Untimely
from forz.protocol.messages import Finding, Outcome
from forz.text import printable

_REPEAT_AFTER = 10.0
_MAX_REFUSALS = 5
_RECENT = 200
_BACKLOG = 10_000


class Event(NamedTuple):
    time: str
    event: str
    element: str | None
    text: str


class Journal:
    """Owns the recent events and their followers.

    A slow follower loses events, and never holds up the daemon.
    """

    def __init__(self) -> None:
        self.rejected = Counter(dict.fromkeys(Cause, 0))
        self._log = logging.getLogger("forz")
        self._loop = asyncio.get_running_loop()
        self._recent: deque[Event] = deque(maxlen=_RECENT)
        self._followers: set[asyncio.Queue[Event]] = set()
        self._quiet_until: dict[str, float] = {}

    @property
    def followed(self) -> bool:
        return bool(self._followers)

    def note(
        self,
        kind: str,
        text: str,
        element: str = "",
        level: int = logging.INFO,
        trace: BaseException | None = None,
    ) -> None:
        text = printable(text)
        self._log.log(level, "%s", text, exc_info=trace)
        event = Event(datetime.now(UTC).isoformat(timespec="milliseconds"), kind, element or None, text)
        if level > logging.DEBUG:
            self._recent.append(event)
        for queue in self._followers:
            if queue.qsize() < _BACKLOG:
                queue.put_nowait(event)
            elif queue.qsize() == _BACKLOG:
                queue.put_nowait(event._replace(event="skipped", text="events are skipped: read faster"))

    def warn(self, kind: str, text: str, element: str = "") -> None:
        self.note(kind, text, element, logging.WARNING)

    def outcome(self, fe: str, outcome: Outcome, previous: Outcome) -> None:
        """Tell what is new in the result of an FE's comparison."""
        if outcome.number in (0, previous.number):
            return
        if not previous.number:
            self.note("synced", f"{fe} has taken its snapshot ({outcome.different} differences)", fe)
        elif outcome.different > outcome.refused and not outcome.holding:
            first = outcome.differences[0] if outcome.differences else Finding("", "")
            text = f"{fe} repaired {outcome.different} differences, such as {first.problem}: {first.object}"
            self.note("repaired", text, fe)
        for refusal in [each for each in outcome.refusals if each not in previous.refusals][:_MAX_REFUSALS]:
            self.warn("refused", f"{fe} cannot take {refusal.object}: {refusal.problem}", fe)

    def is_due(self, topic: str) -> bool:
        """True once in a while for each topic, for things that can happen at any rate."""
        now = time.monotonic()
        if now < self._quiet_until.get(topic, 0):
            return False
        self._quiet_until[topic] = now + _REPEAT_AFTER
        return True

    def reject(self, error: Rejected, origin: str) -> None:
        """Safe from any thread."""
        if isinstance(error, Untimely):
            return
        self.rejected[error.cause] += 1
        if self.is_due(error.cause):
            cause = error.cause.replace("_ne", " NE").replace("_", " ")
            text = f"rejected a message from {origin} ({cause}, {self.rejected[error.cause]} so far): {error}"
            level = logging.INFO if error.cause in (Cause.UNASSOCIATED, Cause.WRONG_NE) else logging.WARNING
            self._loop.call_soon_threadsafe(self.note, "rejected", text, "", level)

    async def follow(self, recent: int) -> AsyncIterator[Event]:
        queue: asyncio.Queue[Event] = asyncio.Queue()
        for event in list(self._recent)[-recent:] if recent else ():
            queue.put_nowait(event)
        self._followers.add(queue)
        try:
            while True:
                yield await queue.get()
        finally:
            self._followers.discard(queue)
