"""What has gone wrong in a daemon that goes on running.

No failure may be dropped: each is counted, logged, and shown by `forz status` for a while. Whoever asked for
the work that failed gets its text too. Expected trouble, such as a helper that has died, is a warning in the
log. An exception that nobody expected is an error.
"""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from enum import StrEnum
from typing import Any, NoReturn

from forz.errors import ForzError, Rejected, explain
from forz.linux.netlink import TornDump
from forz.runtime.journal import Journal
from forz.text import printable

SHOWN_FOR = 60.0
_AGAIN, _FAILING_FOR = 0.5, 5.0


class Part(StrEnum):
    """Where a failure was. The values are public, as keys of a counter."""

    DAEMON = "daemon"
    COMMAND = "command"
    PLACEMENT = "placement"
    PATHS = "paths"
    DISK = "disk"
    LOG = "log"
    BFDD = "bfdd"
    FRR = "frr"
    KEEPER = "keeper"
    ENGINE = "engine"
    BGP_MANAGER = "bgp_manager"
    ENCRYPTION = "encryption"
    FABRIC = "fabric"
    PEERS = "peers"


class Failures:
    def __init__(self, journal: Journal) -> None:
        self.counts = Counter(dict.fromkeys(Part, 0))
        self.on_change: Callable[[], object] = lambda: None
        """Called on the main loop when `warnings` has something new."""
        self._journal, self._loop = journal, asyncio.get_running_loop()
        self._latest: dict[Part, tuple[float, str]] = {}

    def add(self, part: Part, text: str, error: BaseException | None = None, *, lasting: bool = True) -> None:
        """With the `error`, if nobody expected it. Safe from any thread.

        It is not `lasting` if the caller has a warning of its own for as long as the trouble goes on.
        """
        self.counts[part] += 1
        self._loop.call_soon_threadsafe(self._tell, part, printable(text), error, lasting)

    def show(self, part: Part, text: str) -> None:
        """For trouble that goes on, and is counted apart.

        Repeat it while it does, and give "" when it ends.
        """
        is_new = text not in self.warnings()
        if text and is_new:
            self._tell(part, printable(text), None, True)
        elif text:
            self._latest[part] = time.monotonic(), text
        elif self._latest.pop(part, None):
            self.on_change()

    def is_failing(self, part: Part) -> bool:
        """Work that fails is tried again much sooner than this takes to become false."""
        return part in self._latest and self._latest[part][0] > time.monotonic() - _FAILING_FOR

    def warnings(self) -> list[str]:
        """The latest failure of each part, if it is recent."""
        since = time.monotonic() - SHOWN_FOR
        return [text for when, text in self._latest.values() if when > since]

    def of_command(self, name: str, error: BaseException) -> None:
        self.add(Part.COMMAND, f"the command {name} failed: {explain(error)}", error)

    def of_loop(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        """An event loop's exception handler."""
        error = context.get("exception") or RuntimeError(context["message"])
        if isinstance(error, Rejected):
            self._journal.reject(error, "a member")
        elif isinstance(error, TornDump):  # all such work is tried again
            self.add(Part.DAEMON, f"some work had to wait, since {explain(error)}")
        else:
            self.add(Part.DAEMON, f"the daemon's work failed: {explain(error)}", error)

    def keep_running(
        self, part: Part, what: str, work: Callable[[], Awaitable[object]]
    ) -> asyncio.Task[NoReturn]:
        """A task that does `work` again whenever it ends or fails, until it is cancelled."""

        async def run() -> NoReturn:
            while True:
                try:
                    await work()
                except ForzError as error:
                    self.add(part, f"{what}: {explain(error)}")
                except Exception as error:
                    self.add(part, f"{what}: {explain(error)}", error)
                await asyncio.sleep(_AGAIN)

        return asyncio.create_task(run())

    def _tell(self, part: Part, text: str, error: BaseException | None, lasting: bool) -> None:
        is_new = lasting and text not in self.warnings()
        if lasting:
            self._latest[part] = time.monotonic(), text
        if self._journal.is_due(f"failure {part} {type(error)}"):
            trace = None if isinstance(error, ForzError | OSError) else error
            self._journal.note(
                "failure", text, level=logging.ERROR if error else logging.WARNING, trace=trace
            )
        if is_new:
            self.on_change()
