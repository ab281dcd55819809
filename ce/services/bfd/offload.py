"""Has the FEs run the sessions that this CE's bfdd asks for, and tells bfdd how they are."""

import asyncio
import contextlib
import dataclasses
import struct
import time

import msgspec

from ce.services.base import Context
from ce.services.bfd import bfdd, ports
from ce.services.bfd.bfdd import HEADER, Request
from ce.services.bfd.ports import PortFinder
from forz.errors import ForzError, explain
from forz.protocol import services
from forz.protocol.declared import BfdSession
from forz.protocol.services import BfdNews
from forz.runtime.failures import Part

_AGAIN, _POLL, _FRESH, _COUNTER_WAIT = 0.2, 1.0, 0.2, 0.5
_ADOPT = 20.0
"""How long a bfdd that has just connected has to ask again for the sessions that the FEs still run."""
_REPLAYED = 58
"""bfdd replays no more than this on a new connection, and runs the others itself."""


class Offload:
    def __init__(self, context: Context, finder: PortFinder, path: str) -> None:
        self._context, self._finder, self._path = context, finder, path
        self._requests: dict[int, Request] = {}
        self._placed: dict[str, dict[int, BfdSession]] = {}
        """By a session's name, bfdd's discriminators for it."""
        self._states: dict[str, BfdNews] = {}
        self._shown: dict[int, bytes] = {}
        self._told: dict[int, object] = {}
        self._writer: asyncio.StreamWriter | None = None
        self._connected = self._polled = 0.0
        self._unplaced: list[BfdSession] = []
        self._cut_short = False
        self._changed = asyncio.Event()
        self._problems: dict[int, str] = {}
        """Why an FE has not taken its sessions, by its id."""
        self._tasks = [
            context.failures.keep_running(Part.BFDD, "the connection to bfdd failed", work)
            for work in (self._serve, self._keep_in_step)
        ]

    def warnings(self) -> list[str]:
        found = [*ports.warnings(self._unplaced), *self._problems.values()]
        if not self._writer:
            found.insert(
                0, f"bfdd does not answer on {self._path}. Start it with --dplaneaddr unix:{self._path}"
            )
        if self._cut_short:
            found.append(
                f"bfdd hands over only its first {_REPLAYED} sessions when Forz connects, and runs "
                "any others itself. Restart bfdd, or configure those again, to move them to the FEs"
            )
        return found

    def hear(self, sessions: list[BfdNews]) -> None:
        for session in sessions:
            self._states[session.key] = session
            for discriminator in self._placed.get(session.key, ()):
                change = bfdd.state_change(discriminator, session)
                if self._writer and self._shown.get(discriminator) != change:
                    self._shown[discriminator] = change
                    self._writer.write(change)

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _serve(self) -> None:
        while True:
            try:
                await self._converse(*await asyncio.open_unix_connection(self._path))
            except (OSError, EOFError):  # `warnings` says that bfdd is not there
                pass
            finally:
                self._writer = None
            await asyncio.sleep(_AGAIN)

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._writer, self._connected = writer, time.monotonic()
        self._requests, self._shown, self._cut_short = {}, {}, False
        asyncio.get_running_loop().call_later(0.3, self._count_replay)
        with contextlib.closing(writer):
            while True:
                _, kind, identity, length = HEADER.unpack(await reader.readexactly(HEADER.size))
                await self._take(
                    writer, kind, identity, await reader.readexactly(max(length - HEADER.size, 0))
                )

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
            writer.write(bfdd.counters(identity, body, self._states.get(name)))
        elif kind in (bfdd.ADD, bfdd.DELETE):
            try:
                request = bfdd.parse_session(body)
            except (ValueError, struct.error) as error:
                self._context.failures.add(Part.BFDD, f"bfdd asks for a session that cannot run: {error}")
                return
            self._shown.pop(request.session.discriminator, None)
            self._requests[request.session.discriminator] = request
            if kind == bfdd.DELETE:
                del self._requests[request.session.discriminator]
                self._connected = min(self._connected, time.monotonic() - _ADOPT + 2)  # it knows its sessions
            self._changed.set()

    async def _poll(self) -> None:
        """In case news was lost. An FE that does not answer is shown as lost, or shows its own failure."""
        with contextlib.suppress(ForzError):
            async for batch in self._context.reach.ask_lead("bfd"):
                self.hear(services.from_rows(BfdNews, batch))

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
        self._finder.read_ports()
        for discriminator, (session, interface) in self._requests.items():
            named = self._context.devices.find(interface) if interface and not session.port else None
            if placed := self._finder.place(
                dataclasses.replace(session, port=named.index) if named else session
            ):
                self._placed.setdefault(placed.name, {})[discriminator] = placed
            else:
                self._unplaced.append(session)
        whole = time.monotonic() > self._connected + _ADOPT
        sessions = [next(iter(each.values())) for each in self._placed.values()]
        runs = self._context.reach.present()
        self._problems = {fe: each for fe, each in self._problems.items() if fe in runs}
        for fe, run in runs.items():
            own = [each for each in sessions if self._finder.owner_of(each.port) == fe]
            if self._told.get(fe) != (run, own, whole) and await self._hand_over(fe, own, whole):
                self._told[fe] = (run, own, whole)

    async def _hand_over(self, fe: int, sessions: list[BfdSession], whole: bool) -> bool:
        context, text = self._context, msgspec.json.encode(sessions).decode()
        try:
            async for _ in context.reach.ask_lead(
                "bfd-sessions", fe=fe, origin=context.id, text=text, whole=whole
            ):
                pass
        except ForzError as error:
            self._problems[fe] = f"{context.reach.name(fe)} has not taken bfdd's sessions: {explain(error)}"
            context.failures.add(Part.BFDD, self._problems[fe], lasting=False)
            return False
        self._problems.pop(fe, None)
        return True
