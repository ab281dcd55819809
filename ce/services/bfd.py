"""Has the FEs run the sessions that this CE's bfdd asks for, and tells bfdd how they are."""

import asyncio
import contextlib
import dataclasses
import json
import struct
import time
from typing import TYPE_CHECKING, Any

from ce.services import bfdd
from ce.services.bfdd import HEADER, Request
from forz import naming
from forz.errors import ForzError
from forz.protocol.declared import BfdSession
from forz.protocol.messages import FE

if TYPE_CHECKING:
    from ce.role import ControlElement

_AGAIN, _POLL, _FRESH, _COUNTER_WAIT = 0.2, 1.0, 0.2, 0.5
_ADOPT = 20.0
"""How long a bfdd that has just connected has to ask again for the sessions that the FEs still run."""
_REPLAYED = 58
"""bfdd replays no more than this on a new connection, and runs the others itself."""


class Offload:
    def __init__(self, ce: "ControlElement", path: str) -> None:
        self._ce, self._element, self._path = ce, ce.element, path
        self._requests: dict[int, Request] = {}
        self._placed: dict[str, dict[int, BfdSession]] = {}
        """By a session's name, bfdd's discriminators for it."""
        self._rows: dict[str, dict[str, Any]] = {}
        self._shown: dict[int, bytes] = {}
        self._told: dict[int, object] = {}
        self._writer: asyncio.StreamWriter | None = None
        self._connected = self._polled = 0.0
        self._unplaced: list[str] = []
        self._cut_short = False
        self._changed = asyncio.Event()
        self._tasks = [asyncio.create_task(self._serve()), asyncio.create_task(self._keep_in_step())]

    def warnings(self) -> list[str]:
        found = [f"bfdd does not answer on {self._path}. Start it with --dplaneaddr unix:{self._path}"] * (
            not self._writer
        )
        found += [f"no port leads to {peer}, so its BFD session does not run" for peer in self._unplaced[:5]]
        return (
            found
            + [
                f"bfdd hands over only its first {_REPLAYED} sessions when Forz connects, and runs "
                "any others itself. Restart bfdd, or configure those again, to move them to the FEs"
            ]
            * self._cut_short
        )

    def hear(self, rows: list[dict[str, Any]]) -> None:
        for row in rows:
            self._rows[row["key"]] = row
            for discriminator in self._placed.get(row["key"], ()):
                change = bfdd.state_change(discriminator, row)
                if self._writer and self._shown.get(discriminator) != change:
                    self._shown[discriminator] = change
                    self._writer.write(change)

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _serve(self) -> None:
        while True:
            with contextlib.suppress(OSError, EOFError):
                reader, writer = await asyncio.open_unix_connection(self._path)
                self._writer, self._connected = writer, time.monotonic()
                self._requests, self._shown, self._cut_short = {}, {}, False
                asyncio.get_running_loop().call_later(0.3, self._count_replay)
                with contextlib.closing(writer):
                    while True:
                        _, kind, identity, length = HEADER.unpack(await reader.readexactly(HEADER.size))
                        await self._take(
                            writer, kind, identity, await reader.readexactly(max(length - HEADER.size, 0))
                        )
            self._writer = None
            await asyncio.sleep(_AGAIN)

    def _count_replay(self) -> None:
        self._cut_short = len(self._requests) == _REPLAYED

    async def _take(self, writer: asyncio.StreamWriter, kind: int, identity: int, body: bytes) -> None:
        if kind == bfdd.ECHO_REQUEST:
            writer.write(
                bfdd.message(bfdd.ECHO_REPLY, identity, (time.time_ns() // 1000).to_bytes(8) + body[8:])
            )
        elif kind == bfdd.REQUEST_COUNTERS:  # bfdd does nothing else until it has the answer
            if time.monotonic() > self._polled + _FRESH:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._poll(), _COUNTER_WAIT)
                self._polled = time.monotonic()
            name = next((name for name, each in self._placed.items() if int.from_bytes(body[:4]) in each), "")
            writer.write(bfdd.counters(identity, body, self._rows.get(name, {})))
        elif kind in (bfdd.ADD, bfdd.DELETE):
            try:
                request = bfdd.parse_session(body)
            except (ValueError, struct.error) as error:
                self._element.journal.warn("warning", f"bfdd asks for a session that cannot run: {error}")
                return
            self._shown.pop(request.session.discriminator, None)
            self._requests[request.session.discriminator] = request
            if kind == bfdd.DELETE:
                del self._requests[request.session.discriminator]
                self._connected = min(self._connected, time.monotonic() - _ADOPT + 2)  # it knows its sessions
            self._changed.set()

    async def _poll(self) -> None:
        with contextlib.suppress(ForzError):
            self.hear([row async for batch in self._ce.on_the_lead("bfd") for row in batch])

    async def _keep_in_step(self) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._changed.wait(), _POLL)
                await asyncio.sleep(0.02)  # they come in bursts
            self._changed.clear()
            if self._writer:  # without bfdd, the FEs keep what they have
                await self._tell()
                await self._poll()

    async def _tell(self) -> None:
        self._placed, self._unplaced = {}, []
        for discriminator, (session, interface) in self._requests.items():
            named = self._ce.devices.find(interface) if interface and not session.port else None
            if placed := self._ce.duties.place(
                dataclasses.replace(session, port=named.index) if named else session
            ):
                self._placed.setdefault(placed.name, {})[discriminator] = placed
            else:
                self._unplaced.append(session.peer)
        whole = time.monotonic() > self._connected + _ADOPT
        sessions = [next(iter(each.values())) for each in self._placed.values()]
        for fe, member in list(self._element.members.items()):
            own = [vars(each) for each in sessions if naming.owner_of(each.port) == fe]
            if (
                member.profile.role == FE
                and not member.paused
                and self._told.get(fe) != (member.run, own, whole)
            ):
                arguments = {
                    "fe": fe,
                    "origin": self._element.options.id,
                    "text": json.dumps(own),
                    "whole": whole,
                }
                with contextlib.suppress(ForzError):
                    async for _ in self._ce.on_the_lead("bfd-sessions", **arguments):
                        self._told[fe] = (member.run, own, whole)
