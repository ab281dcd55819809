"""The commands that wait for the FEs, compare their tables, or stop waiting for one. They run on the lead."""

import asyncio
import contextlib
import time
from collections.abc import Callable

from ce.feed import Feed
from ce.fes import Fes
from ce.peers import Peers
from forz.errors import ForzError, explain
from forz.linux.devices import Devices
from forz.linux.netlink import TornDump
from forz.protocol.messages import Outcome
from forz.runtime import views
from forz.runtime.api import Command, Items
from forz.runtime.element import Element
from forz.runtime.views import Row
from forz.text import suggest

_FOR_STANDBYS = 10.0
"""How long `wait` gives the other CEs to take the configuration. The status names one that cannot."""


class Checks:
    def __init__(self, element: Element, devices: Devices, feed: Feed, fes: Fes, peers: Peers) -> None:
        self._element, self._devices, self._fes, self._peers = element, devices, fes, peers
        self._feed, self._leader = feed, feed.leader

    def commands(self) -> dict[str, Command]:
        return {
            "verify": self._verify,
            "wait": self._wait,
            "end-hold": self._end_hold,
            "forget": self._forget,
        }

    async def _verify(self, timeout: float = 120.0) -> Items:
        """Only a comparison that begins after this call counts."""
        await self._take_in(timeout)
        after = self._leader.number
        outcomes: dict[int, Outcome] = {}

        def answered(fe: int) -> bool:
            cursor = self._leader.cursors[fe]
            if cursor.report.outcome.number > after and not cursor.report.outcome.unsure:
                outcomes.setdefault(fe, self._fes.outcome(fe))
            elif self._leader.is_current(fe):  # it took part in one already under way
                self._feed.compare(urgent=True)
            return fe in outcomes

        self._feed.compare(urgent=True)
        await self._until(answered, timeout)
        rows = [self._verdict(fe, outcomes.get(fe)) for fe in sorted(self._fes.roster.entries)]
        agree = {row["verdict"] for row in rows} <= {"agrees", "left"}
        detours = views.detours(self._element.datapath.rules.detours, self._devices)
        yield [{"agree": agree, "routes": self._leader.routes, "fes": rows, "detours": detours}]

    def _verdict(self, fe: int, outcome: Outcome | None) -> Row:
        if outcome:
            verdict = "differs" if outcome.different or outcome.refused else "agrees"
        else:
            verdict = "no_answer" if fe in self._leader.cursors else self._fes.absence(fe)
        found = outcome or Outcome()
        return {
            "name": self._fes.roster.name(fe),
            "verdict": verdict,
            "different": found.different,
            "differences": list(map(vars, found.differences)),
            "changing": found.changing,
            **views.outcome_fields(found),
        }

    async def _wait(self, timeout: float = 60.0) -> Items:
        await self._take_in(timeout)
        head, done = self._leader.log.head, set()

        def installed(fe: int) -> bool:
            if self._leader.cursors[fe].installed >= head and self._leader.is_current(fe):
                done.add(fe)
            return fe in done

        deadline = time.monotonic() + min(timeout, _FOR_STANDBYS)
        await self._until(installed, timeout, expect_some=True)
        while self._peers.team and not self._peers.team.is_alike() and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
        behind = [
            self._fes.row(fe) for fe in sorted(self._fes.roster.entries) if self._is_behind(fe, fe in done)
        ]
        yield [{"installed": bool(done) and not behind, "behind": behind}]

    async def _take_in(self, timeout: float) -> None:
        """Log all that has been done to the kernel so far."""
        deadline = time.monotonic() + timeout
        while True:
            try:
                return await self._record_until(deadline)
            except TornDump as error:
                if time.monotonic() > deadline:
                    raise ForzError(explain(error)) from None
                await asyncio.sleep(0.2)

    async def _record_until(self, deadline: float) -> None:
        team = self._peers.team
        self._feed.poll(thorough=True)
        while (more := self._leader.record(time.monotonic())) or (team and not team.is_at_rest):
            if time.monotonic() > deadline:
                break
            await asyncio.sleep(0 if more else 0.005)
        self._feed.wake()

    def _is_behind(self, fe: int, is_done: bool) -> bool:
        if fe in self._leader.cursors:
            return not is_done or bool(self._fes.outcome(fe).refused)
        return not is_done and self._fes.absence(fe) != "left"

    async def _until(
        self, reached: Callable[[int], bool], timeout: float, *, expect_some: bool = False
    ) -> None:
        """Until every FE that is present has `reached` it. With `expect_some`, absent ones get time too."""
        deadline = time.monotonic() + timeout
        awaited = ("expected", "upgrading", "lost") if expect_some else ("expected",)
        while time.monotonic() < deadline:
            pending = [fe for fe in self._leader.cursors if not reached(fe)]
            absent = [
                self._fes.absence(fe) for fe in self._fes.roster.entries if fe not in self._leader.cursors
            ]
            if not pending and not set(absent) & set(awaited) and (self._leader.cursors or not expect_some):
                return
            self._fes.progress.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._fes.progress.wait(), min(0.2, deadline - time.monotonic()))

    async def _end_hold(self) -> Items:
        released = self._leader.end_hold(time.monotonic())
        self._feed.wake()
        ces = self._peers.team.end_hold() if self._peers.team else []
        names = [
            self._peers.names.get(
                ce, self._element.options.name if ce == self._element.options.id else f"id {ce}"
            )
            for ce in ces
        ]
        yield [{"released": [*map(self._fes.roster.name, released), *names]}]

    async def _forget(self, name: str) -> Items:
        known = [*(each.name for each in self._fes.roster.entries.values()), *self._fes.absences.names()]
        if name not in known:
            raise ForzError(f"this router has no FE, CE or service {name}. {suggest(name, known)}")
        self._fes.forget_named([name])
        if team := self._peers.team:
            for ce in (n for n, each in self._peers.names.items() if each == name):
                team.drop_routes_of(ce)
            team.share_soon()
        yield [{"forgotten": name}]
