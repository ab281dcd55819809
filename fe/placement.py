"""Takes this FE's part from the CEs, and gives it to the services.

It is stored before it is run, so that the services need no CE after a restart.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace

from fe.service import Assigned, Service
from forz import state
from forz.errors import ForzError, Rejected
from forz.protocol import declared, payload, services
from forz.protocol.declared import BfdSession
from forz.protocol.services import Receipt
from forz.runtime.api import Command, Items
from forz.runtime.disk import Disk

FILE = state.File("duties.json", Assigned, version=1)


class Placement:
    def __init__(self, disk: Disk, running: Sequence[Service], settled: Callable[[], None]) -> None:
        """`settled` is called once a new part is in force, since the services may then have new warnings."""
        self._disk, self._services, self._settled = disk, running, settled
        self._current = disk.load(FILE)

    def start(self) -> None:
        for service in self._services:
            service.configure(self._current)

    def commands(self) -> dict[str, Command]:
        return {"duties": self._set, "bfd-sessions": self._set_sessions}

    def forget(self) -> None:
        self._disk.remove(FILE)

    def _adopt(self, wanted: Assigned) -> None:
        if wanted != self._current:
            self._disk.save(FILE, wanted)
            self._current = wanted
        self.start()

    async def _set(self, text: str) -> Items:
        """A session with no port is one that the CE has no route for. It stays if it runs here already."""
        wanted, before = declared.load(text), self._current.declared
        here = {(each.kind, each.peer): each for each in before.bfd}
        sessions = [each if each.port else here.get((each.kind, each.peer)) for each in wanted.bfd]
        additions = max(wanted.additions, before.additions, key=lambda each: each.serial)
        drain = max(wanted.drain, before.drain, key=lambda each: each.serial)
        wanted = replace(wanted, bfd=[each for each in sessions if each], additions=additions, drain=drain)
        self._adopt(replace(self._current, declared=wanted))
        for service in self._services:
            await service.settle()
        self._settled()
        yield [services.as_row(Receipt(additions, drain))]

    async def _set_sessions(self, origin: int, text: str, whole: bool, ces: str = "") -> Items:
        """Unless it is `whole`, the list only adds to what that CE asked for before.

        The lead lists the router's `ces`, so that the sessions of one that has been removed end.
        """
        try:
            sessions = payload.convert(list[BfdSession], json.loads(text))
        except (ValueError, Rejected) as error:
            raise ForzError(f"the sessions cannot be read ({error}).") from None
        earlier = [] if whole else self._current.sessions.get(str(origin), [])
        merged = list({each.name: each for each in (*earlier, *sessions)}.values())
        asked = {ce: each for ce, each in (self._current.sessions | {str(origin): merged}).items() if each}
        asked = {ce: each for ce, each in asked.items() if not ces or ce in ces.split()}
        if asked != self._current.sessions:
            self._adopt(replace(self._current, sessions=asked))
        yield [{"sessions": len(merged)}]
