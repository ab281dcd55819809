"""Gives each FE the declared sessions on its ports, and tells of their changes."""

import asyncio
import contextlib
import time
from dataclasses import replace

from ce.services.base import Context, Service
from ce.services.bfd import ports
from ce.services.bfd.multihop import Multihop
from ce.services.bfd.offload import Offload
from forz.errors import ForzError
from forz.protocol import services
from forz.protocol.declared import MULTIHOP, BfdSession, Declared
from forz.protocol.messages import News
from forz.protocol.services import BFD_NEWS, BfdNews
from forz.runtime.api import Command, Items
from forz.runtime.failures import Part

_SOON, _IN_COSTS = 0.02, 10
_MANY = 50
"""With more sessions than this, only some of their changes are logged."""


class BfdService(Service):
    def __init__(self, context: Context, bfdd_socket: str) -> None:
        self._journal, self._reach = context.journal, context.reach
        self._finder = ports.PortFinder(context.devices, context.by_the_ce)
        self._multihop = Multihop(self._finder, context.reach)
        self._offload = Offload(context, self._finder, self._multihop, bfdd_socket)
        self._following = context.failures.keep_running(
            Part.BFDD, "following routes failed", lambda: self._follow_routes(context)
        )
        self._declared = Declared()
        self._changes, self._placed_at = context.changes, -1
        self._placed: list[BfdSession] = []
        self._unplaced: list[BfdSession] = []
        self._states: dict[str, str] = {}

    def configure(self, declared: Declared) -> None:
        self._declared, self._placed_at = declared, -1

    def refresh(self) -> None:
        if (changes := self._changes()) == self._placed_at:
            return
        if self._declared.bfd:
            self._finder.read_ports()
        found = [(each, self._finder.place_each(each)) for each in self._declared.bfd]
        self._placed = [each for _, placed in found for each in placed]
        self._unplaced = [each for each, placed in found if not placed]
        self._placed_at = changes

    def assign(self, fe: int, part: Declared) -> Declared:
        """Every FE hears of those with no port, in case it runs one already."""
        return replace(
            part, bfd=self._multihop.share(self._placed, fe) + self._unplaced, lldp=self._declared.lldp
        )

    def hear(self, news: News) -> None:
        sessions = services.from_rows(BfdNews, news.rows) if news.topic == BFD_NEWS else []
        self._offload.hear(sessions)
        for each in sessions:
            was, self._states[each.key] = self._states.get(each.key), each.state
            matters = was != each.state and ("up" in (was, each.state) or (was is None and each.failed))
            if matters and (len(self._states) < _MANY or self._journal.is_due("bfd")):
                text = f"BFD with {each.peer} on {each.port} is {each.state.replace('_', ' ')}"
                self._journal.note("bfd", text, each.fe)

    def commands(self) -> dict[str, Command]:
        return {"bfd": self._sessions, "links": self._links, "bfd-sessions": self._pass_on}

    def warnings(self) -> list[str]:
        return self._offload.warnings() + ports.warnings(self._unplaced)

    def close(self) -> None:
        self._offload.close()
        self._following.cancel()

    async def _follow_routes(self, context: Context) -> None:
        """A multihop session must move within its detection time, and not at the next round."""
        seen = self._changes()
        while True:
            start, is_declared = time.monotonic(), any(each.kind == MULTIHOP for each in self._declared.bfd)
            is_any = is_declared or self._offload.has_multihop
            if is_any and seen != (seen := self._changes()):
                await self._offload.tell()
                if is_declared and self._reach.ces():
                    with contextlib.suppress(ForzError):  # `forz status` says so
                        await context.placed()
            await asyncio.sleep(min(max(_SOON, _IN_COSTS * (time.monotonic() - start)), 1) if is_any else 1)

    def _sessions(self, engine: bool = False) -> Items:
        return self._reach.ask_all("bfd", engine=engine)

    def _links(self) -> Items:
        return self._reach.ask_all("links")

    async def _pass_on(self, fe: int, origin: int, text: str, whole: bool, ces: str = "") -> Items:
        """The sessions that some CE's bfdd wants on an FE."""
        yield await self._reach.ask_one(
            fe,
            "bfd-sessions",
            {"origin": origin, "text": text, "whole": whole} | ({"ces": ces} if ces else {}),
        )
