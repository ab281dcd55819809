"""Has the FEs run the sessions that this CE's bfdd asks for, and tells bfdd how they are."""

import asyncio
import contextlib
import dataclasses
import struct
import time

import msgspec

from ce.services.base import Context
from ce.services.bfd import bfdd, ports
from ce.services.bfd.bfdd import Request
from ce.services.bfd.connections import Connections
from ce.services.bfd.multihop import Multihop
from ce.services.bfd.ports import PortFinder
from forz.errors import ForzError, explain
from forz.protocol import services
from forz.protocol.declared import MULTIHOP, OAM, BfdSession
from forz.protocol.services import BfdNews
from forz.runtime.failures import Part

_POLL, _FRESH, _COUNTER_WAIT, _TO_LEARN = 1.0, 0.2, 0.5, 5.0
_ADOPT = 20.0
"""How long a bfdd that has just started has to ask again for the sessions that the FEs still run."""


class Offload:
    """With no `path`, it tells the FEs that this CE wants no session."""

    def __init__(self, context: Context, finder: PortFinder, multihop: Multihop, path: str) -> None:
        self.has_multihop = False
        self._context, self._finder, self._multihop, self._path = context, finder, multihop, path
        self._requests: dict[int, Request] = {}
        self._doubted: set[int] = set()
        self._placed: dict[str, dict[int, BfdSession]] = {}
        """By a session's name, bfdd's discriminators for it."""
        self._names: dict[int, str] = {}
        self._states: dict[str, BfdNews] = {}
        self._shown: dict[int, bytes] = {}
        self._told: dict[int, object] = {}
        self._started, self._polled = time.monotonic(), 0.0
        self._whole_at = self._started + _ADOPT * bool(path)
        self._is_confirmed = not path
        self._unplaced: list[BfdSession] = []
        self._changed, self._telling = asyncio.Event(), asyncio.Lock()
        self._problems: dict[int, str] = {}
        """Why an FE has not taken its sessions, by its id."""
        self._bfdd = Connections(path, context.devices.netlink.namespace, context.failures, self)
        self._tasks = [
            context.failures.keep_running(Part.BFDD, "the connection to bfdd failed", work)
            for work in [self._keep_in_step] + [lambda: self._bfdd.run(self._learn)] * bool(path)
        ]

    def warnings(self) -> list[str]:
        silent = f"bfdd does not answer on {self._path}. Start it with --dplaneaddr unix:{self._path}"
        is_silent = bool(self._path) and not self._bfdd.is_open
        return [*[silent] * is_silent, *ports.warnings(self._unplaced), *self._problems.values()]

    def hear(self, sessions: list[BfdNews]) -> None:
        self._multihop.hear(sessions)
        for session in sessions if self._path else ():
            self._states[session.key] = session
            for discriminator in self._placed.get(session.key, ()):
                change = bfdd.state_change(discriminator, session)
                if self._shown.get(discriminator) != change:
                    self._shown[discriminator] = change
                    self._bfdd.write(change)

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    def count(self) -> int:
        return len(self._requests)

    def doubt(self) -> None:
        self._doubted, self._is_confirmed = set(self._requests), False

    def confirm(self, *, is_new: bool) -> None:
        self._requests = {key: each for key, each in self._requests.items() if key not in self._doubted}
        self._whole_at = time.monotonic() + _ADOPT if is_new else min(self._whole_at, time.monotonic())
        self._shown, self._is_confirmed = {}, True
        self._changed.set()

    async def take(self, kind: int, identity: int, body: bytes) -> bytes:
        if kind == bfdd.ECHO_REQUEST:
            return bfdd.message(bfdd.ECHO_REPLY, identity, (time.time_ns() // 1000).to_bytes(8) + body[8:])
        if kind == bfdd.REQUEST_COUNTERS:  # bfdd does nothing else until it has the answer
            if time.monotonic() > self._polled + _FRESH * (1 + len(self._requests) / 100):
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._poll(), _COUNTER_WAIT)
                self._polled = time.monotonic()
            return bfdd.counters(identity, body, self._state_of(int.from_bytes(body[:4])))
        if kind in (bfdd.ADD, bfdd.DELETE):
            try:
                self._note(bfdd.parse_session(body), is_wanted=kind == bfdd.ADD)
            except (ValueError, struct.error) as error:
                self._context.failures.add(Part.BFDD, f"bfdd asks for a session that cannot run: {error}")
        return b""

    async def tell(self) -> None:
        """While bfdd is not there, or is asking again, the FEs keep what they have."""
        async with self._telling:
            if self._is_confirmed:
                await self._tell(self._place())

    def _state_of(self, discriminator: int) -> BfdNews | None:
        """Just after a restart bfdd has yet to name its sessions, but the FEs use its discriminators."""
        if discriminator in self._names:
            return self._states.get(self._names[discriminator])
        return next((each for each in self._states.values() if each.discriminator == discriminator), None)

    def _note(self, request: Request, *, is_wanted: bool) -> None:
        discriminator = request.session.discriminator
        self._shown.pop(discriminator, None)
        self._doubted.discard(discriminator)
        self._requests[discriminator] = request
        if not is_wanted:
            del self._requests[discriminator]
            self._whole_at = min(self._whole_at, time.monotonic() + 2)  # it knows its sessions
        self._changed.set()

    async def _learn(self) -> None:
        while not self._states and time.monotonic() < self._started + _TO_LEARN:
            await asyncio.sleep(0.1)
            await self._poll()

    async def _poll(self) -> None:
        """In case news was lost. An FE that does not answer is shown as lost, or shows its own failure."""
        with contextlib.suppress(ForzError):
            async for batch in self._context.reach.ask_lead("bfd"):
                self.hear(services.from_rows(BfdNews, batch))

    async def _keep_in_step(self) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_POLL):
                    await self._changed.wait()
                await asyncio.sleep(0.02)  # they come in bursts
            self._changed.clear()
            await self.tell()
            if self._bfdd.is_open:
                await self._poll()

    def _place(self) -> list[BfdSession]:
        self._placed, self._unplaced = {}, []
        if self._requests:
            self._finder.read_ports()
        for discriminator, (session, interface) in self._requests.items():
            named = self._context.devices.find(interface) if interface and not session.port else None
            if placed := self._finder.place(
                dataclasses.replace(session, port=named.index) if named else session
            ):
                self._placed.setdefault(placed.name, {})[discriminator] = placed
            else:
                self._unplaced.append(session)
        self._names = {number: name for name, each in self._placed.items() for number in each}
        self.has_multihop = any(each.session.kind == MULTIHOP for each in self._requests.values())
        return [next(iter(each.values())) for each in self._placed.values()]

    async def _tell(self, sessions: list[BfdSession]) -> None:
        reach, now = self._context.reach, time.monotonic()
        runs, profiles = reach.present(), reach.profiles()
        ces = " ".join(map(str, sorted(reach.ces()))) * (now > self._started + _ADOPT)
        self._problems = {fe: each for fe, each in self._problems.items() if fe in runs}
        self._told = {fe: each for fe, each in self._told.items() if fe in runs}
        wanted = {
            fe: (
                run,
                self._multihop.share(sessions, fe),
                now >= self._whole_at,
                ces * (not profiles[fe].lacks([OAM])),
            )
            for fe, run in runs.items()
        }
        await asyncio.gather(*(self._hand_over(fe, e) for fe, e in wanted.items() if self._told.get(fe) != e))

    async def _hand_over(self, fe: int, wanted: tuple[int, list[BfdSession], bool, str]) -> None:
        context, (_, sessions, whole, ces) = self._context, wanted
        arguments = {"text": msgspec.json.encode(sessions).decode(), "whole": whole} | (
            {"ces": ces} if ces else {}
        )
        try:
            async for _ in context.reach.ask_lead("bfd-sessions", fe=fe, origin=context.id, **arguments):
                pass
        except ForzError as error:
            if self._path:
                self._problems[fe] = (
                    f"{context.reach.name(fe)} has not taken bfdd's sessions: {explain(error)}"
                )
                context.failures.add(Part.BFDD, self._problems[fe], lasting=False)
            return
        self._problems.pop(fe, None)
        self._told[fe] = wanted
