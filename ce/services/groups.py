"""Tells each FE which link-layer groups the VIFs of its ports have joined, since a real card filters by them.

Every CE speaks for its own VIFs, through the lead. Linux announces no change to a link's groups, so one list
of them all is read each second, or less often where that would take more than a 500th of a core.
"""

import asyncio
import time

from ce.services.base import Context, Service
from forz import naming
from forz.errors import ForzError
from forz.linux import ethtool
from forz.protocol import services
from forz.runtime.api import Command, Items
from forz.runtime.queries import NO_ANSWER

_LEAST_INTERVAL, _THRIFT = 0.5, 500
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 60.0
"""An FE or a lead of release 0.1.0 always refuses. Its ports have ALLMULTI alone."""


class GroupsService(Service):
    def __init__(self, context: Context) -> None:
        self._context, self._reach = context, context.reach
        self._next_read = 0.0
        self._listed = b""
        self._wanted: dict[int, str] = {}
        self._told: dict[int, tuple[int, str]] = {}
        """Each FE's run, and what it has taken."""
        self._telling: dict[int, asyncio.Task[None]] = {}

    def refresh(self) -> None:
        if time.monotonic() >= self._next_read:
            self._read()
        for fe, run in self._reach.present().items():
            if fe not in self._telling and self._news_for(fe, run):
                self._telling[fe] = asyncio.create_task(self._tell(fe))

    def commands(self) -> dict[str, Command]:
        return {"port-groups": self._pass_on}

    def close(self) -> None:
        for task in self._telling.values():
            task.cancel()

    def _read(self) -> None:
        started = time.thread_time()
        listed = ethtool.list_groups(self._context.devices.netlink.namespace)
        self._next_read = time.monotonic() + max(_LEAST_INTERVAL, _THRIFT * (time.thread_time() - started))
        if listed == self._listed:
            return
        by_fe: dict[int, dict[int, list[str]]] = {}
        for index, groups in sorted(ethtool.groups_in(listed).items()):
            if naming.is_port(index):
                joined = sorted(each.hex() for each in groups if each[0] & 1)
                by_fe.setdefault(naming.owner_of(index), {})[index] = joined[: services.MAX_GROUPS]
        self._listed, self._wanted = listed, {fe: services.write_groups(each) for fe, each in by_fe.items()}

    def _news_for(self, fe: int, run: int | None) -> tuple[int, str] | None:
        wanted = None if run is None else (run, self._wanted.get(fe, "{}"))
        return wanted if wanted != self._told.get(fe) else None

    async def _tell(self, fe: int) -> None:
        pause, origin = _FIRST_PAUSE, self._context.id
        try:
            while wanted := self._news_for(fe, self._reach.present().get(fe)):
                self._told.pop(fe, None)  # if this fails, the FE may have taken it all the same
                try:
                    async for _ in self._reach.ask_lead("port-groups", fe=fe, origin=origin, text=wanted[1]):
                        pass
                    self._told[fe] = wanted
                except ForzError as error:
                    await self._rest(fe, wanted[0], _FIRST_PAUSE if NO_ANSWER in str(error) else pause)
                    pause = min(2 * pause, _LONGEST_PAUSE)
        finally:
            del self._telling[fe]

    async def _rest(self, fe: int, run: int, seconds: float) -> None:
        """An FE that has restarted may have been upgraded."""
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0 and self._reach.present().get(fe) == run:
            await asyncio.sleep(min(left, 1.0))

    async def _pass_on(self, fe: int, origin: int, text: str) -> Items:
        yield await self._reach.ask_one(fe, "port-groups", {"origin": origin, "text": text})
