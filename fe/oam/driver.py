"""Runs BFD sessions on the timers, whatever carries their packets."""

import random
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from fe.oam import bfd
from fe.oam.bfd import ADMIN_DOWN, DOWN, INIT, STATES, UP, Control, Parameters, Session
from fe.oam.sockets import FrameSocket
from fe.oam.timers import Timers
from forz.protocol.services import BfdPeer, BfdState

_FAREWELLS, _FALLS_AT_ONCE = 3, 32
RISES_A_SECOND, RISES_AT_ONCE = 300, 32
"""Until its polls are answered, a session that comes up costs far more than one at rest. Unless they take
turns, many fall again for want of time, and the storm never ends."""


class Carrier(Protocol):
    """One session's encapsulation."""

    @property
    def port(self) -> int: ...

    def frame(self, packet: bytes) -> bytes:
        """Empty while it cannot send."""

    def changed(self, now: float) -> None:
        """The session's state has, or what it says of the peer."""


class Running:
    def __init__(self, session: Session, row: int, carrier: Carrier, now: float) -> None:
        self.session, self.row, self.carrier = session, row, carrier
        self.since, self.flaps = now, 0
        self.failed = False
        """It was up, and has gone down for a fault."""
        self.heard, self.former = now, 0
        self.shown: object = None


class Driver:
    def __init__(self, wire: FrameSocket) -> None:
        self.timers = Timers()
        self.invalid = Counter(dict.fromkeys(bfd.FAULTS, 0))
        self.by_discriminator: dict[int, Running] = {}
        self._wire = wire
        self._by_row: dict[int, Running] = {}
        self._next_rise = 0.0

    def __len__(self) -> int:
        return len(self._by_row)

    def add(self, parameters: Parameters, carrier: Carrier, now: float, discriminator: int = 0) -> Running:
        draw = random.SystemRandom()
        while not discriminator or discriminator in self.by_discriminator:
            discriminator = draw.getrandbits(32)
        session = Session(discriminator, parameters, draw.getrandbits(32))
        running = Running(session, self.timers.add(discriminator), carrier, now)
        self.by_discriminator[discriminator] = self._by_row[running.row] = running
        return running

    def rename(self, running: Running, discriminator: int) -> None:
        """RFC 5880 allows this at any time. The peer's packets have the old one for a moment yet."""
        session = running.session
        if discriminator and discriminator not in self.by_discriminator:
            self.by_discriminator[discriminator] = self.by_discriminator.pop(session.discriminator)
            running.former, session.discriminator = session.discriminator, discriminator
            self.timers.rename(running.row, discriminator)

    def remove(self, running: Running, *, silently: bool = False) -> None:
        """The peer is told that this is no failure."""
        running.session.configure(replace(running.session.parameters, shutdown=True))
        for _ in range(0 if silently else _FAREWELLS):
            self._send(running)
        self.timers.remove(running.row)
        del self.by_discriminator[running.session.discriminator], self._by_row[running.row]

    def change(self, running: Running, now: float, action: Callable[[], object] = lambda: None) -> None:
        """Do something to a session or its carrier, and bring the timers and the ready frame up to date."""
        session, row = running.session, running.row
        state = session.state
        action()
        remote = session.remote
        if session.state != state:
            running.since = now
            meant = ADMIN_DOWN in (session.state, remote and remote.state)
            running.flaps += state == UP and not meant
            running.failed = (running.failed or state == UP) and session.state != UP
        running.failed &= ADMIN_DOWN not in (session.state, remote and remote.state)
        signed = self.timers.rebuilt[row] = bool(session.parameters.authentication)
        frame = running.carrier.frame(b"" if signed else session.packet())  # a signature uses up a number
        if frame:
            self.timers.outbox.put(row, running.carrier.port, frame)
        self.timers.pace(row, now, session.interval / 1e6 if frame else 0, session.jitter)
        self.timers.expect(row, 0, b"")
        if session.state != state and (session.interval or state == UP):
            self._send(running)
        shown = (
            session.state,
            session.diagnostic,
            session.interval,
            session.hears,
            remote and remote[:2],
            remote and remote[3:9],
        )
        if shown != running.shown:
            running.shown = shown
            running.carrier.changed(now)

    def receive(
        self, running: Running, control: Control, now: float, arrival: tuple[int, bytes] = (0, b"")
    ) -> None:
        """May raise `Invalid`. Frames like that of the `arrival` will then be taken with no look."""
        session = running.session
        if now - running.heard > 2 * session.detection / 1e6:
            session.forget_sequence()
        before, may_rise = session.remote, session.state == DOWN and control.state in (DOWN, INIT)
        if may_rise and now < self._next_rise:
            return  # as if it were lost
        if (
            before
            and control.whole[:24] == before.whole[:24]
            and session.state in (UP, DOWN)
            and session.hears
            and not may_rise
            and not control.flags & (bfd.POLL | bfd.FINAL)
        ):
            session.receive(control)  # nothing can change
        else:
            final: list[bool] = []
            self.change(running, now, lambda: final.append(session.receive(control)))
            if final[0]:
                self._send(running, final=True)
            if may_rise:
                self._next_rise = (
                    max(self._next_rise, now - RISES_AT_ONCE / RISES_A_SECOND) + 1 / RISES_A_SECOND
                )
        running.heard = now
        self.timers.received[running.row] += 1
        self.timers.watch(running.row, now, session.detection / 1e6)
        if session.state == UP and not control.flags & (bfd.POLL | bfd.FINAL | bfd.AUTHENTICATED):
            self.timers.expect(running.row, *arrival)

    def keep_alive(self, running: Running, now: float) -> None:
        """The peer has been heard in some other way."""
        if running.session.hears:
            self.timers.watch(running.row, now, running.session.detection / 1e6)

    def send_due(self, now: float, early: float) -> None:
        rows = self.timers.due(now, early)
        if len(rows):
            for row in rows[np.flatnonzero(self.timers.rebuilt[rows])].tolist():
                running = self._by_row[row]
                self.timers.outbox.put(
                    row, running.carrier.port, running.carrier.frame(running.session.packet())
                )
            self._wire.send_rows(self.timers.outbox, rows)

    def expire(self, now: float) -> None:
        for row in self.timers.expired(now, _FALLS_AT_ONCE):
            self.change(self._by_row[row], now, self._by_row[row].session.time_out)

    def describe(self, key: str, running: Running, now: float) -> BfdState:
        session = running.session
        theirs = session.remote or Control(0, bfd.DOWN, 0, 0, 0, 0, 0, 0, 0, b"")
        if not session.hears:  # what it asked for has lapsed
            theirs = theirs._replace(multiplier=0, desired=0, required=0, required_echo=0)
        remote = BfdPeer(
            state=STATES[theirs.state],
            diagnostic=theirs.diagnostic,
            discriminator=theirs.mine,
            flags=theirs.flags,
            multiplier=theirs.multiplier,
            transmit_ms=theirs.desired / 1000,
            receive_ms=theirs.required / 1000,
            echo_ms=theirs.required_echo / 1000,
        )
        return BfdState(
            key=key,
            state=STATES[session.state],
            failed=running.failed,
            diagnostic=session.diagnostic,
            seconds=round(now - running.since, 3),
            flaps=running.flaps,
            discriminator=session.discriminator,
            interval_ms=session.interval / 1000,
            detection_ms=session.detection / 1000 * session.hears,
            sent=int(self.timers.sent[running.row]),
            received=int(self.timers.received[running.row]),
            remote=remote,
        )

    def _send(self, running: Running, *, final: bool = False) -> None:
        if frame := running.carrier.frame(running.session.packet(final=final)):
            self._wire.send(running.carrier.port, frame)
            self.timers.sent[running.row] += 1
