"""One outside peer: the session with it, and for each process a session in its name."""

import asyncio
import contextlib
import itertools
import logging
import random
import socket
import time
from collections import deque
from collections.abc import Callable, Coroutine, Iterator
from dataclasses import replace
from typing import Any

from fe.bgp import link, messages
from fe.bgp.inbound import Inbound
from fe.bgp.link import Link
from fe.bgp.messages import CEASE, COLLISION, IPV4, IPV6, Notification, Open, Restart
from fe.bgp.outbound import Outbound
from fe.bgp.pool import Pool
from fe.bgp.session import (
    CLOSED,
    ESTABLISHED,
    OPEN_CONFIRM,
    Established,
    Event,
    Opened,
    Refresh,
    Session,
    Updates,
)
from forz.linux.namespace import Namespace
from forz.protocol.declared import Bgp, BgpPeer

_RETRY, _INNER_RETRY, _CONNECT_SECONDS = 2.0, 0.25, 3.0
_HEARTBEAT, _INNER_HOLD = 1.0, 9
_RESTART_SECONDS, _LEAST_RESTART_SECONDS = 120, 20
_NO_END_OF_RIB = 5.0
_FAMILIES = {"ipv4": IPV4, "ipv6": IPV6}
_log = logging.getLogger("forz")


class Inner:
    """An established session with a process."""

    def __init__(self, connection: Link) -> None:
        self.link = connection
        self.jobs: deque[Iterator[bytes]] = deque()
        self.ended: set[int] = set()
        """The families for which it has had our End-of-RIB."""


class Peer:
    def __init__(self, config: BgpPeer, bgp: Bgp, outside: Namespace, pool: Pool) -> None:
        self.config, self._bgp, self._outside, self._pool = config, bgp, outside, pool
        self.link: Link | None = None
        """While it is established."""
        self.since, self.flaps, self.last_error = time.monotonic(), 0, ""
        self.inner: dict[int, Inner] = {}
        self.had_inner: set[int] = set()
        self.inbound, self.outbound = Inbound(pool.shares, ()), Outbound(pool.shares)
        self._links: set[Link] = set()
        self._inner_links: dict[int, Link] = {}
        self._dialing: dict[int, asyncio.Task[None]] = {}
        self._dial_at: dict[int, float] = {}
        """By process, with 0 for the peer itself."""
        self._ended: set[int] = set()
        self._restarted, self._updated, self._pumping = False, 0.0, False

    @property
    def state(self) -> str:
        states = {each.session.state for each in self._links}
        found = next((each for each in (ESTABLISHED, OPEN_CONFIRM, "open_sent") if each in states), "")
        return found or ("connect" if 0 in self._dialing else "active")

    @property
    def busy(self) -> bool:
        return any(each.jobs or not each.link.drained for each in self.inner.values())

    def accept(self) -> Link:
        bgp, families = self._bgp, tuple(_FAMILIES[each] for each in self.config.families)
        restart = Restart(_RESTART_SECONDS, not self.flaps, dict.fromkeys(families, True))
        ours = Open(bgp.local_as, bgp.hold_time, socket.inet_aton(bgp.router_id), families, restart=restart)
        made = Link(
            Session(ours, self.config.remote_as, time.monotonic()), self._outer_event, self._outer_changed
        )
        for stalled in [each for each in self._links if not each.ours and each is not self.link]:
            stalled.close(Notification(CEASE, COLLISION))
        self._links.add(made)
        return made

    def tick(self, now: float) -> None:
        pool, config = self._pool, self.config
        if not self._links and not config.passive and pool.processes:
            self._dial(0, now, _RETRY * random.uniform(0.75, 1), self._connect_outside)
        for process in self._inner_links.keys() - pool.processes.keys():
            self._inner_links[process].close()
        if self.link is None:
            return
        for process in pool.processes.keys() - self._inner_links.keys():
            self._dial(process, now, _INNER_RETRY, self._connect_inside)
        if not self.link.session.theirs.restart and now > self._updated + _NO_END_OF_RIB:
            self.inbound.complete |= set(self.link.session.families)
        self.pump()

    def give(self, process: int, buckets: set[int]) -> None:
        if inner := self.inner.get(process):
            inner.jobs.append(self.inbound.replay(process, buckets, inner.link.session.families))

    def take_back(self, process: int, buckets: set[int]) -> None:
        if inner := self.inner.get(process):
            inner.jobs.append(self.inbound.recall(process, buckets))

    def pump(self) -> None:
        """Send a slice of whatever waits, wherever there is room."""
        outer, self._pumping = self.link, False
        if outer is None:
            return
        more, settled = False, self._pool.settled
        for inner in list(self.inner.values()):
            if inner.jobs and not inner.link.full:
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
            self._pump_soon()

    def _pump_soon(self) -> None:
        if not self._pumping:
            self._pumping = True
            asyncio.get_running_loop().call_soon(self.pump)

    def _dial(
        self, key: int, now: float, pause: float, connect: Callable[[int], Coroutine[Any, Any, None]]
    ) -> None:
        async def attempt() -> None:
            with contextlib.suppress(OSError, KeyError):
                async with asyncio.timeout(_CONNECT_SECONDS):  # wait_for can swallow a cancellation
                    await connect(key)
            del self._dialing[key]
            self._dial_at[key] = max(self._dial_at.get(key, 0), time.monotonic() + pause)

        if key not in self._dialing and now >= self._dial_at.get(key, 0):
            self._dialing[key] = asyncio.create_task(attempt())

    async def _connect(
        self, where: Namespace, local: str, remote: str, build: Callable[[], Link | None]
    ) -> None:
        loop = asyncio.get_running_loop()
        with contextlib.ExitStack() as stack:
            sock = stack.enter_context(link.open_socket(where, local, 0, {remote: self.config.password}))
            await loop.sock_connect(sock, (remote, link.PORT))
            if made := build():
                stack.pop_all()
                await asyncio.shield(loop.create_connection(lambda: made, sock=sock))

    async def _connect_outside(self, _: int) -> None:
        def build() -> Link | None:
            if self.link:
                return None
            incoming, self._links = self._links, set()
            made = self.accept()
            made.ours, self._links = True, incoming | {made}
            return made

        await self._connect(self._outside, self.config.local_address, self.config.address, build)

    async def _connect_inside(self, process: int) -> None:
        def build() -> Link | None:
            if self.link is None:
                return None
            theirs, families = self.link.session.theirs, self.link.session.families
            own = theirs.restart or Restart()
            kept = {family: own.families.get(family, False) or not self._restarted for family in families}
            seconds = max(own.seconds, _LEAST_RESTART_SECONDS) if own.families else _RESTART_SECONDS
            ours = replace(
                theirs,
                hold=_INNER_HOLD,
                families=families,
                refresh=True,
                restart=Restart(seconds, True, kept),
            )
            session = Session(ours, self._bgp.local_as, time.monotonic(), _HEARTBEAT)
            made = self._inner_links[process] = Link(
                session,
                lambda connection, event: self._inner_event(process, connection, event),
                lambda connection: self._inner_changed(process, connection),
            )
            return made

        await self._connect(
            self._pool.processes[process].stack, self.config.address, self.config.local_address, build
        )

    def _outer_event(self, connection: Link, event: Event) -> None:
        if isinstance(event, Opened):
            if not connection.ours and (dial := self._dialing.pop(0, None)):
                dial.cancel()  # the peer would take a late connection of ours for a restart
            self._resolve_collision(connection)
        elif isinstance(event, Established) and connection.session.state == ESTABLISHED:
            self.link, self.since, self._updated = connection, time.monotonic(), time.monotonic()
            self.inbound = Inbound(self._pool.shares, connection.session.families)
            _log.info("BGP with %s is established", self.config.address)
            self.tick(self.since)
        elif connection is not self.link:
            return
        elif isinstance(event, Updates):
            self._updated = time.monotonic()
            for process, data in self.inbound.split(event.data, event.bounds).items():
                if inner := self.inner.get(process):
                    inner.link.write(data)
        elif isinstance(event, Refresh):
            self.outbound.refresh(event.family)
            self._pump_soon()

    def _resolve_collision(self, new: Link) -> None:
        """RFC 4271, 6.8. From a peer that has restarted, a new OPEN ends the old session (RFC 4724)."""
        ours, theirs = new.session.ours, new.session.theirs
        we_are_higher = (ours.identifier, ours.asn) > (theirs.identifier, theirs.asn)
        for old in self._links - {new}:
            restarts = (old.session.theirs.restart or Restart()).families
            if (
                old.session.state == ESTABLISHED
                and restarts
                and not new.ours
                and theirs.restart
                and theirs.restart.restarting
            ):
                old.close()
            elif old.session.state == ESTABLISHED:
                new.close(Notification(CEASE, COLLISION))
            elif old.session.state == OPEN_CONFIRM:
                (old if new.ours == we_are_higher else new).close(Notification(CEASE, COLLISION))

    def _outer_changed(self, connection: Link) -> None:
        session = connection.session
        if session.state != CLOSED:
            self._pump_soon()
            return
        self._links.discard(connection)
        self._dial_at[0] = time.monotonic() + _RETRY
        why = (
            f"sent {session.sent}"
            if session.sent
            else f"received {session.received}"
            if session.received
            else ""
        )
        if connection is not self.link:
            self.last_error = why if why and not why.endswith(f"{CEASE}/{COLLISION}") else self.last_error
            return
        self.link, self.since, self.flaps = None, time.monotonic(), self.flaps + 1
        self.last_error = why or "the connection was lost"
        _log.warning("BGP with %s is down: %s", self.config.address, self.last_error)
        self._restarted = not why and bool((session.theirs.restart or Restart()).families)
        for each in list(self._inner_links.values()):  # in silence, the processes keep its routes for a while
            each.close(None if self._restarted else Notification(CEASE, messages.RESET))
        self.inbound, self.outbound = Inbound(self._pool.shares, ()), Outbound(self._pool.shares)
        self._ended, self.had_inner = set(), set()

    def _inner_event(self, process: int, connection: Link, event: Event) -> None:
        if isinstance(event, Established) and connection.session.state == ESTABLISHED:
            self.inner[process] = Inner(connection)
            self.had_inner.add(process)
            self.give(process, self._pool.shares.held_by(process))
            self._pool.unsettle(len(self.inbound))
        elif isinstance(event, Updates):
            for start, end in itertools.pairwise(event.bounds):
                self.outbound.take(process, event.data[start:end])
        elif (
            isinstance(event, Refresh)
            and event.family in connection.session.families
            and process in self.inner
        ):
            self.inner[process].jobs.append(
                self.inbound.replay(process, self._pool.shares.held_by(process), [event.family])
            )
        self._pump_soon()

    def _inner_changed(self, process: int, connection: Link) -> None:
        if connection.session.state != CLOSED:
            self._pump_soon()
            return
        del self._inner_links[process]
        self.outbound.lose(process)
        said, sent = connection.session.received, connection.session.sent
        if self.inner.pop(process, None) and self.link:
            self._pool.unsettle(0)
            # These are about the peer, and would only make the next process say the same.
            if said and (
                said.code == messages.UPDATE_ERROR
                or (said.code, said.subcode) == (CEASE, messages.MAX_PREFIXES)
            ):
                self.link.close(said)
        elif (
            (error := said or sent) and error.code == messages.OPEN_ERROR and process in self._pool.processes
        ):
            self._pool.processes[
                process
            ].refusal = f"its neighbor {self.config.address} differs from the router file's (error {error})"
        self._pump_soon()
