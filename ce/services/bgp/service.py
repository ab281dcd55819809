"""Gives the managers their part, tells the active one of this CE's bgpd, and passes `forz bgp` to it."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import msgspec

from ce.services.base import Context, Service
from ce.services.bgp.process import Process
from forz.errors import ForzError, Rejected
from forz.protocol import neighbors, services
from forz.protocol.declared import Bgp, Declared
from forz.protocol.messages import MANAGER, Filter
from forz.protocol.neighbors import Verdict
from forz.runtime.api import Command, Items
from forz.runtime.failures import Part

_TO_HEAR_ALL = 3.0


class Routes(Protocol):
    """This CE's part in the union of all the CEs' routes."""

    @property
    def is_at_rest(self) -> bool: ...

    def change(self, **facts: bool) -> None: ...


class BgpService(Service):
    def __init__(
        self,
        context: Context,
        process: Process,
        join: Callable[[], Routes],
        discard: Callable[[list[Filter]], None],
    ) -> None:
        """`join` prepares this CE for holding only a share. `discard` keeps packets from its bgpd."""
        self._context, self._reach, self._process = context, context.reach, process
        self._join, self._discard = join, discard
        self._config, self._started = Bgp(), time.monotonic()
        self._tasks: list[asyncio.Task[object]] = []

    def configure(self, declared: Declared) -> None:
        self._config = declared.bgp
        self.refresh()
        if self._config.managers and not self._tasks:
            asyncio.get_running_loop().call_later(_TO_HEAR_ALL, self.refresh)
            self._join().change(is_sharded=True)
            self._tasks = [
                self._context.failures.keep_running(Part.FRR, "watching bgpd failed", work)
                for work in (self._process.run, self._report)
            ]
        elif self._tasks and not self._config.managers:
            self.close()
            self._join().change(is_sharded=False, bgp_is_out=False, bgp_is_dead=False, bgp_yields=False)

    def refresh(self) -> None:
        """With no manager there, a bgpd must not have the sessions to itself.

        An FE of 0.1.0 would apply the modern filters to transit. Its router file lists the peers.
        """
        is_sure = not self._config.peers or time.monotonic() >= self._started + _TO_HEAR_ALL
        self._discard(self._config.filters(is_modern=is_sure and self._is_modern(), discard=True))

    def warnings(self) -> list[str]:
        is_short = self._config.managers and not self._is_modern()
        return [
            "until every element is upgraded, BGP is shared only for the peers in the router file"
        ] * bool(is_short and len(self._process.report().neighbors) > len(self._config.filtered_peers()))

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        self._tasks = []

    def assign(self, fe: int, part: Declared) -> Declared:
        return replace(part, bgp=self._config) if self._reach.name(fe) in self._config.managers else part

    def commands(self) -> dict[str, Command]:
        return {"bgp": self._summary, "bgp-routes": self._routes, "bgp-report": self._pass_on}

    def _is_modern(self) -> bool:
        return not any(each.lacks([neighbors.FEATURE]) for each in self._reach.profiles().values())

    async def _report(self) -> None:
        routes, is_out, was_out = self._join(), False, False
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(1):
                    await self._process.changed.wait()
            self._process.changed.clear()
            was_out = is_out or (was_out and not routes.is_at_rest)
            report, own = self._process.report(), self._reach.profiles()[self._context.id]
            report = msgspec.structs.replace(
                report,
                process=self._context.id,
                is_modern=self._is_modern(),
                is_hung=report.is_hung or own.is_cut_off,
                is_out=was_out,
            )
            with contextlib.suppress(
                ForzError, Rejected, TimeoutError
            ):  # `forz bgp` says if no manager is there
                async with asyncio.timeout(5):
                    async for rows in self._reach.ask_lead("bgp-report", text=neighbors.write(report)):
                        for verdict in services.from_rows(Verdict, rows):
                            is_out = verdict.is_out
                            routes.change(bgp_is_out=is_out, bgp_yields=verdict.yields)

    async def _pass_on(self, text: str) -> Items:
        yield await self._reach.ask_one(self._managers()[0], "bgp-report", {"text": text}, 1)

    async def _summary(self) -> Items:
        active, standbys = self._managers()
        rows = await self._reach.ask_one(active, "bgp", {}, 20)
        yield [row | {"standbys": sorted(map(self._reach.name, standbys))} for row in rows]

    async def _routes(self, prefix: str = "", limit: int = 1000) -> Items:
        yield await self._reach.ask_one(
            self._managers()[0], "bgp-routes", {"prefix": prefix, "limit": limit}, 20
        )

    def _managers(self) -> tuple[int, set[int]]:
        """The active one, and the others."""
        if not self._config.managers:
            raise ForzError("BGP is not sharded here: the router file has no [bgp]. Ask FRR with vtysh.")
        managers = [
            (service.active, fe)
            for fe, profile in self._reach.profiles().items()
            for service in profile.services
            if (service.name, service.kind) == ("bgp", MANAGER)
        ]
        active = min((fe for is_active, fe in managers if is_active), default=0)
        if not active:
            raise ForzError(f"no session manager is active on {' or '.join(self._config.managers)}.")
        return active, {fe for _, fe in managers} - {active}
