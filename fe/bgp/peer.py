"""One outside peer: the session with it, and for each process a session in its name.

bgpd decides. The peer gets bgpd's OPEN, and a KEEPALIVE only once some process has accepted the peer's own.
A NOTIFICATION about the session goes to the other side. When a process drops its session and says nothing,
its CE's next report tells whether the way to the peer has gone, or only that process.
"""

import asyncio
import contextlib
import logging
import math
import random
import time
from collections.abc import Callable, Coroutine
from typing import Any

from fe.bgp import greetings, link, messages
from fe.bgp.flow import Flow
from fe.bgp.link import Link
from fe.bgp.messages import CEASE, COLLISION, Notification, Restart
from fe.bgp.pool import Pool
from fe.bgp.session import CLOSED, ESTABLISHED, OPEN_CONFIRM, OPEN_SENT, Event, Progress, Session
from forz.linux.namespace import Namespace
from forz.protocol.declared import Bgp, BgpPeer
from forz.protocol.neighbors import Neighbor, Settings

WITHOUT_A_PROCESS = 30.0
"""Seconds for which a peer keeps its session, unless bgpd has asked for a longer graceful restart."""
_RETRY, _INNER_RETRY, _CONNECT_SECONDS = 2.0, 0.25, 3.0
_HEARTBEAT, _FOR_REPORTS, _TO_BE_ACCEPTED, _TO_TRIP = 3.0, 8.0, 15.0, 15.0
_TO_WITHDRAW, _TO_WITHDRAW_A_ROUTE = 1.0, 5e-5
_OUTSIDE = 0
_log = logging.getLogger("forz")
Prepare = Callable[[Namespace, str], None]
"""Makes an address local in one of the manager's stacks."""


class Peer:
    def __init__(
        self, settings: Settings, bgp: Bgp, outside: Namespace, pool: Pool, prepare: Prepare
    ) -> None:
        self.settings, self.bgp = settings, bgp
        self.declared: BgpPeer | None = None
        self.flow: Flow | None = None
        """While it is established."""
        self.since, self.flaps, self.last_error = time.monotonic(), 0, ""
        self.had_inner: set[int] = set()
        self._outside, self._pool, self._prepare = outside, pool, prepare
        self._outer: dict[Link, str] = {}
        """Each with the router's address in it."""
        self._inner: dict[int, Link] = {}
        self._dialing: dict[int, asyncio.Task[None]] = {}
        self._dial_at: dict[int, float] = {}
        self._refusals: dict[int, Notification] = {}
        self._has_restarted = False
        self._doubted = -math.inf
        """When a process last ended a session. No other is begun before the reports have told why."""
        self._served, self._patience = 0.0, WITHOUT_A_PROCESS
        self._flooded = math.inf
        self._lingering: tuple[float, Notification | None] | None = None
        """When and how the sessions with the processes end, which outlast that with a restarting peer."""

    @property
    def state(self) -> str:
        states = {each.session.state for each in self._outer}
        found = next((each for each in (ESTABLISHED, OPEN_CONFIRM, OPEN_SENT) if each in states), "")
        return found or ("connect" if _OUTSIDE in self._dialing else "active")

    @property
    def is_idle(self) -> bool:
        return not (self._outer or self._inner or self._dialing)

    def accept(self, local: str) -> Link | None:
        if not self._is_wanted():
            return None
        for stalled in [e for e in self._outer if not e.ours and not (self.flow and e is self.flow.outer)]:
            stalled.close(Notification(CEASE, COLLISION))
        return self._new_outer(local)

    def tick(self, now: float) -> None:
        pool, settings = self._pool, self.settings
        if self._lingering and now >= self._lingering[0]:
            self._end_inner(self._lingering[1])
        if (
            not self._outer
            and not settings.passive
            and settings.local
            and pool.processes
            and self._is_wanted()
        ):
            self._dial(_OUTSIDE, now, _RETRY * random.uniform(0.75, 1), self._connect_outside)
        for process in self._inner.keys() - pool.processes.keys():
            self._inner[process].close()
        self.had_inner &= pool.processes.keys()
        if self.flow:
            self._watch(self.flow, now)
        for each in [] if self.flow else list(self._outer):
            if now > each.since + _TO_BE_ACCEPTED or self._is_refused():
                each.close(next(iter(self._refusals.values()), None))
        if self._outer and (pool.heard_since() > self._doubted or now > self._doubted + _FOR_REPORTS):
            self._go_on(now)
        if self.flow:
            self.flow.pump()

    def _states(self) -> dict[int, Neighbor]:
        address = self.settings.address
        return {
            n: each.neighbors[address]
            for n, each in self._pool.reports().items()
            if address in each.neighbors
        }

    def _is_enabled(self) -> bool:
        return all(each.is_enabled for each in self._states().values())

    def _is_wanted(self) -> bool:
        return self._is_enabled() and bool(
            self._states() or len(self._pool.reports()) < len(self._pool.processes)
        )

    def _is_refused(self) -> bool:
        return not self._is_enabled() or bool(
            self._refusals and self._refusals.keys() >= self._pool.processes.keys()
        )

    def _go_on(self, now: float) -> None:
        """The reports are newer than the last loss of a process's session."""
        states = self._states().values()
        if self.flow and self._doubted > self.since and states and all(each.is_cut for each in states):
            self.flow.outer.close(Notification(CEASE))
            return
        for process in self._pool.processes.keys() - self._inner.keys():
            self._dial(process, now, _INNER_RETRY, self._connect_inside)

    def _watch(self, flow: Flow, now: float) -> None:
        reports, states = self._pool.reports(), self._states()
        for process, inner in list(flow.inner.items()):
            if (
                process in states
                and not states[process].is_up
                and reports[process].taken > inner.since + _FOR_REPORTS / 4
            ):
                inner.link.close()
        self._served = now if flow.inner else self._served
        if now > self._served + self._patience:
            flow.outer.close(Notification(CEASE, messages.SHUTDOWN))
        elif now > self._flooded + _TO_TRIP and not flow.busy:  # the counts were out of date
            self._flooded = math.inf
            for inner in list(flow.inner.values()):
                inner.link.close()
        elif self._flooded == math.inf and self._pool.settled and not flow.busy:
            self._check_limits(flow, list(states.values()), now)

    def _check_limits(self, flow: Flow, states: list[Neighbor], now: float) -> None:
        """If the shares together are over a limit, each process gets them all, and so finds that itself."""
        limits = [limit for each in states for limit in each.limits]
        for limit in limits:
            received = len(flow.inbound.routes.get(limit.family, ()))
            accepted = sum(each.accepted for each in limits if each.family == limit.family)
            is_divided = len(self._pool.shares.audiences) > 1
            if is_divided and received > limit.most and (limit.counts_all or accepted > limit.most):
                self._flooded = now
                flow.flood(limit.family)
                return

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
        self._prepare(where, local)
        with contextlib.ExitStack() as stack:
            sock = stack.enter_context(link.open_socket(where, local, 0))
            if self.settings.password:
                link.set_password(sock, remote, self.settings.password)
            await loop.sock_connect(sock, link.endpoint(remote, link.PORT))
            if made := build():
                stack.pop_all()
                await asyncio.shield(loop.create_connection(lambda: made, sock=sock))

    async def _connect_outside(self, _: int) -> None:
        def build() -> Link | None:
            made = None if self.flow else self._new_outer(local)
            if made:
                made.ours = True
            return made

        local = self.settings.local
        await self._connect(self._outside, local, self.settings.address, build)

    async def _connect_inside(self, process: int) -> None:
        def build() -> Link | None:
            if local not in self._outer.values():
                return None
            made = self._inner[process] = Link(
                Session(time.monotonic(), _HEARTBEAT),
                lambda connection, event: self._inner_event(process, connection, event),
                lambda connection: self._inner_changed(process, connection),
            )
            return made

        local = self._outer[self.flow.outer] if self.flow else next(iter(self._outer.values()), "")
        if local:
            await self._connect(self._pool.processes[process].stack, self.settings.address, local, build)

    def _new_outer(self, local: str) -> Link:
        if self._lingering:
            self._end_inner(None)
        self._refusals = self._refusals if self._outer else {}
        made = Link(Session(time.monotonic()), self._outer_event, self._outer_changed)
        self._outer[made] = local
        asyncio.get_running_loop().call_soon(self._greet)
        return made

    def _greet(self) -> None:
        """Pass on each OPEN and each acceptance that has come."""
        bgpds = next((each.session.theirs for each in self._inner.values() if each.session.has_theirs), None)
        for outer in list(self._outer):
            if bgpds and not outer.session.has_ours:
                outer.open(greetings.for_the_peer(bgpds, self.bgp, self.declared, is_first=not self.flaps))
        for outer in list(self._outer):
            if outer.session.state == OPEN_CONFIRM:
                self._resolve_collision(outer)
        first = self.flow.outer if self.flow else next((e for e in self._outer if e.session.has_theirs), None)
        for process, inner in list(self._inner.items()):
            if first and not inner.session.has_ours:
                is_watched = process in self._pool.reports()
                inner.open(
                    greetings.for_a_process(
                        first.session.theirs,
                        self.declared,
                        has_restarted=self._has_restarted,
                        is_watched=is_watched,
                    )
                )
            if self.flow:
                inner.confirm()
        if not self.flow and any(each.session.is_accepted for each in self._inner.values()):
            for outer in list(self._outer):
                outer.confirm()

    def _outer_event(self, connection: Link, event: Event) -> None:
        if not isinstance(event, Progress):
            if self.flow and connection is self.flow.outer:
                self.flow.from_the_peer(event)
            return
        if not connection.ours and (dial := self._dialing.pop(_OUTSIDE, None)):
            dial.cancel()  # the peer would take a late connection of ours for a restart
        if connection.session.state == ESTABLISHED and not self.flow:
            self.flow, self.since = Flow(connection, self._pool), time.monotonic()
            self._served, self._flooded = self.since, math.inf
            _log.info("BGP with %s is established", self.settings.address)
        self._greet()

    def _resolve_collision(self, new: Link) -> None:
        """RFC 4271, 6.8. From a peer that may have restarted, a new OPEN ends the old session (RFC 4724)."""
        ours, theirs = new.session.ours, new.session.theirs
        we_are_higher = (ours.identifier, ours.asn) > (theirs.identifier, theirs.asn)
        for old in self._outer.keys() - {new}:
            if old.session.state == ESTABLISHED:
                says_so = (theirs.restart or Restart()).restarting
                is_later = says_so or new.since > self.since + _CONNECT_SECONDS
                has_restarted = _kept(old) and not new.ours and is_later
                old.close() if has_restarted else new.close(Notification(CEASE, COLLISION))
            elif old.session.state == OPEN_CONFIRM:
                (old if new.ours == we_are_higher else new).close(Notification(CEASE, COLLISION))

    def _outer_changed(self, connection: Link) -> None:
        session, flow = connection.session, self.flow
        if session.state != CLOSED:
            if flow:
                flow.pump_soon()
            return
        del self._outer[connection]
        self._dial_at[_OUTSIDE] = time.monotonic() + _RETRY
        error = session.sent or session.received
        why = f"{'sent' if session.sent else 'received'} {error}" if error else ""
        if not flow or connection is not flow.outer:
            is_collision = error and (error.code, error.subcode) == (CEASE, COLLISION)
            self.last_error = why if why and not is_collision else self.last_error
            if not self._outer:
                self._end_inner(None)
            return
        self.flow, self.since, self.flaps = None, time.monotonic(), self.flaps + 1
        self.last_error, self.had_inner = why or "the connection was lost", set()
        _log.warning("BGP with %s is down: %s", self.settings.address, self.last_error)
        self._has_restarted = not error and bool(_kept(connection))
        if not self._has_restarted:
            self._end_inner(session.received or Notification(CEASE, messages.RESET))
        elif self._outer:
            self._end_inner(None)
        else:
            self._linger(flow)

    def _linger(self, flow: Flow) -> None:
        """After a silent end the processes keep every family, and for longer than some peers have asked."""
        session, seconds = flow.outer.session, (flow.outer.session.theirs.restart or Restart()).seconds
        count = flow.withdraw(set(session.families) - _kept(flow.outer))
        for inner in flow.inner.values():
            inner.jobs.clear()
        if seconds < greetings.LEAST_RESTART_SECONDS:
            self._lingering = self.since + seconds, Notification(CEASE, messages.RESET)
        else:
            self._lingering = self.since + bool(count) * _TO_WITHDRAW + count * _TO_WITHDRAW_A_ROUTE, None

    def _end_inner(self, notification: Notification | None) -> None:
        """With none, the processes keep the peer's routes for a while."""
        ending, self._inner, self._lingering = self._inner, {}, None
        for each in ending.values():
            each.close(notification)

    def _inner_event(self, process: int, connection: Link, event: Event) -> None:
        if self._inner.get(process) is not connection:
            return
        flow, session = self.flow, connection.session
        if not isinstance(event, Progress):
            if flow:
                flow.from_a_process(process, event)
            return
        if flow and session.state == ESTABLISHED and process not in flow.inner:
            restart = session.theirs.restart or Restart()
            self._patience = max(WITHOUT_A_PROCESS, restart.seconds * bool(restart.families))
            flow.add(process, connection)
            if process in self.had_inner:
                self._pool.unsettle(len(flow.inbound))
            self.had_inner.add(process)
        self._greet()

    def _inner_changed(self, process: int, connection: Link) -> None:
        flow, said = self.flow, connection.session.received
        if connection.session.state != CLOSED or self._inner.get(process) is not connection:
            if flow:
                flow.pump_soon()
            return
        del self._inner[process]
        if flow and flow.remove(process):
            self._doubted = time.monotonic()
            self._pool.unsettle(0)
            if said and _is_about_the_peer(said, is_last=not flow.inner):
                flow.outer.close(said)
        elif said and said.code == messages.OPEN_ERROR:
            self._refusals[process] = said
            if flow and process in self._pool.processes:
                why = f"it refuses the neighbor {self.settings.address}, which others take (error {said})"
                self._pool.processes[process].refusal = why


def _kept(connection: Link) -> set[int]:
    """The families whose routes outlast a restart of the peer."""
    session = connection.session
    return set((session.theirs.restart or Restart()).families) if session.ours.restart else set()


def _is_about_the_peer(said: Notification, *, is_last: bool) -> bool:
    """A bgpd that is stopped says of every peer that it is no longer configured."""
    if said.code == CEASE:
        return said.subcode not in (messages.REJECTED, COLLISION) and (
            is_last or said.subcode != messages.UNCONFIGURED
        )
    return said.code == messages.UPDATE_ERROR
