"""The routes of one established session, on their way between the peer and the processes."""

import asyncio
import itertools
import time
from collections import deque
from collections.abc import Iterator

from fe.bgp import messages
from fe.bgp.inbound import Inbound
from fe.bgp.link import Link
from fe.bgp.outbound import Outbound
from fe.bgp.pool import Pool
from fe.bgp.session import Event, Refresh, Updates

_NO_END_OF_RIB = 5.0


class Inner:
    """An established session with a process."""

    def __init__(self, connection: Link) -> None:
        self.link, self.since = connection, time.monotonic()
        self.jobs: deque[Iterator[bytes]] = deque()
        self.ended: set[int] = set()
        """The families for which it has had our End-of-RIB."""


class Flow:
    def __init__(self, outer: Link, pool: Pool) -> None:
        self.outer, self._pool = outer, pool
        self.inner: dict[int, Inner] = {}
        self.inbound, self.outbound = Inbound(pool.shares, outer.session.families), Outbound(pool.shares)
        self._ended: set[int] = set()
        self._updated, self._pumping = time.monotonic(), False

    @property
    def busy(self) -> bool:
        return any(each.jobs or not each.link.drained for each in self.inner.values())

    def add(self, process: int, connection: Link) -> None:
        self.inner[process] = Inner(connection)
        self.give(process, self._pool.shares.held_by(process))

    def remove(self, process: int) -> bool:
        self.outbound.lose(process)
        return self.inner.pop(process, None) is not None

    def give(self, process: int, buckets: set[int]) -> None:
        if inner := self.inner.get(process):
            inner.jobs.append(self.inbound.replay(process, buckets, inner.link.session.families))

    def take_back(self, process: int, buckets: set[int]) -> None:
        if inner := self.inner.get(process):
            inner.jobs.append(self.inbound.recall(process, buckets))

    def flood(self, family: int) -> None:
        """Every process gets all of a family's routes."""
        for inner in self.inner.values():
            inner.jobs.append(self.inbound.everything(family))

    def withdraw(self, families: set[int]) -> int:
        """All the peer's routes of these, at once. Returns their count."""
        count = 0
        for family in families:
            gone, self.inbound.routes[family] = self.inbound.routes[family], {}
            count, data = count + len(gone), messages.withdraw(family, gone)
            for inner in self.inner.values():
                inner.link.write(data)
        return count

    def from_the_peer(self, event: Event) -> None:
        if isinstance(event, Updates):
            self._updated = time.monotonic()
            for process, data in self.inbound.split(event.data, event.bounds).items():
                if inner := self.inner.get(process):
                    inner.link.write(data)
        elif isinstance(event, Refresh):
            self.outbound.refresh(event.family)
            self.pump_soon()

    def from_a_process(self, process: int, event: Event) -> None:
        inner = self.inner.get(process)
        if inner and isinstance(event, Updates):
            for start, end in itertools.pairwise(event.bounds):
                self.outbound.take(process, event.data[start:end])
        elif inner and isinstance(event, Refresh) and event.family in inner.link.session.families:
            inner.jobs.append(
                self.inbound.replay(process, self._pool.shares.held_by(process), [event.family])
            )
        self.pump_soon()

    def pump(self) -> None:
        """Send a slice of whatever waits, wherever there is room."""
        outer, settled, more, self._pumping = self.outer, self._pool.settled, False, False
        if not outer.session.theirs.restart and time.monotonic() > self._updated + _NO_END_OF_RIB:
            self.inbound.complete |= set(outer.session.families)
        for process, inner in list(self.inner.items()):
            if inner.jobs and not inner.link.full and self._pool.is_prepared(process):
                more = True
                if (data := next(inner.jobs[0], None)) is None:
                    inner.jobs.popleft()
                inner.link.write(data or b"")
            elif not inner.jobs and settled:  # End-of-RIB makes it remove what it has from an earlier manager
                for family in self.inbound.complete - inner.ended:
                    inner.ended.add(family)
                    inner.link.write(messages.end_of_rib(family))
        if not self.outbound.idle and not outer.full:
            more = True
            outer.write(self.outbound.output(moving=not settled))
        elif self.outbound.idle and settled:
            for family in set(outer.session.families) - self._ended:
                if all(family in self.outbound.complete.get(each, ()) for each in self._pool.shares.alive):
                    self._ended.add(family)
                    outer.write(messages.end_of_rib(family))
        outer.listen(not any(each.link.full for each in self.inner.values()))
        if more:
            self.pump_soon()

    def pump_soon(self) -> None:
        if not self._pumping:
            self._pumping = True
            asyncio.get_running_loop().call_soon(self.pump)
