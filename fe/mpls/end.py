"""One end of an LSP in the engine: its continuity check (RFC 6428), and its measurements."""

import time
from dataclasses import replace
from typing import Any, Protocol

from fe.mpls import labels, live
from fe.mpls.measure import Delay, Loss
from fe.mpls.orders import EndOrder, Way
from fe.mpls.rows import EndRow
from fe.mpls.surroundings import Surroundings
from fe.oam.bfd import ADMIN_DOWN, DOWN, EXPIRED, UP, Control, Invalid, Parameters

_CHANNEL_HEADER = labels.channel_header(labels.CONTINUITY)


def tai_offset() -> int:
    """RFC 6374's timestamps are PTP's, which has no leap seconds."""
    return round((time.clock_gettime_ns(time.CLOCK_TAI) - time.time_ns()) / 1e9) * 10**9


class Protector(Protocol):
    """The protection group that an end is in."""

    @property
    def name(self) -> str: ...

    def step(self, now: float) -> None:
        """The end's state has changed."""

    def receive(self, end: "End", body: bytes, now: float) -> None:
        """A PSC message."""


class End:
    def __init__(self, around: Surroundings, order: EndOrder, now: float) -> None:
        self._around, self.order, self.label = around, order, order.lsp.receive
        self.group: Protector | None = None
        self.up_since: float | None = None
        self.is_proven = False
        """Whether it has been up since it was activated."""
        self._lost = self._heard = False
        self._shown, self._crossed = "", set[str]()
        self._loss, self._delay = Loss(self.label), Delay(self.label)
        self._measure_at = now
        self.running = around.driver.add(self._parameters(), self, now)
        self.configure(order, now)

    @property
    def port(self) -> int:
        return self._way.port

    @property
    def is_withheld(self) -> bool:
        return bool(self._around.live.get(self.label) & live.WITHHELD)

    @property
    def has_failed(self) -> bool:
        """What the far end reports is no failure here: its PSC will say what it wants done."""
        return self.order.lsp.active and (self._lost or self.is_withheld)

    def configure(self, order: EndOrder, now: float) -> None:
        driver, session, was = self._around.driver, self.running.session, self.order.lsp
        if was.active and not order.lsp.active:
            driver.change(
                self.running, now, lambda: session.configure(replace(session.parameters, shutdown=True))
            )
            session.time_out()
        if was.active != order.lsp.active:
            self.is_proven, self._lost, self._heard = session.state == UP, False, False
        self.order = order
        driver.change(self.running, now, lambda: session.configure(self._parameters()))
        self._measure_at = now
        self._around.at(now, self._measure)
        self.changed(now)

    def refresh(self, now: float) -> None:
        """Its trunk has been switched, or a radio has shed or restored it."""
        self._lost |= self.is_withheld
        self._around.driver.change(self.running, now)
        self.changed(now)

    def close(self) -> None:
        self._measure_at, self.group = float("inf"), None
        self._around.driver.remove(self.running)

    def frame(self, packet: bytes) -> bytes:
        remote = self.running.session.remote
        unasked = not self.order.lsp.active and remote and remote.state == ADMIN_DOWN
        return b"" if unasked or self.is_withheld else self._header + _CHANNEL_HEADER + packet

    def changed(self, now: float) -> None:
        session = self.running.session
        if session.state == UP:
            self._lost, self.is_proven, self.up_since = False, True, self.up_since or now
        else:
            on_purpose = session.remote and session.remote.state == ADMIN_DOWN
            self._lost |= self._heard and not session.hears and not on_purpose and self.order.lsp.active
            self.up_since = None
        self._heard = session.hears
        if self.group:
            self.group.step(now)
        if (state := self._state()) != self._shown:
            if self._shown:
                self._around.event(f"LSP {self.order.lsp.name} is {_STATES[state]}")
            self._shown = state

    def send(self, channel: int, message: bytes) -> None:
        wire = self._around.stamped if channel == labels.DELAY else self._around.wire
        if message:
            wire.send(self.port, self._header + labels.channel_header(channel) + message)

    def receive(self, channel: int, body: bytes, now: float, arrival: tuple[int, bytes]) -> None:
        """May raise `Invalid` or `Malformed`."""
        if channel in (labels.CONTINUITY, labels.VERIFICATION):
            control, session = Control.parse(body), self.running.session
            if control.yours not in (0, session.discriminator):
                raise Invalid("unknown_session")
            if self.order.lsp.active or (session.state, control.state) != (DOWN, UP):  # that one is old
                self._around.driver.receive(self.running, control, now, arrival)
        elif channel == labels.LOSS:
            counters = (self._around.live.get(self.label, each) for each in (live.SENT, live.RECEIVED))
            self.send(channel, self._loss.receive(body, *counters))
        elif channel == labels.PSC and self.group:
            self.group.receive(self, body, now)

    def stamped(self, body: bytes, when: int, *, sent: bool) -> None:
        """A delay message, with the kernel's time for it."""
        offset = tai_offset()
        if sent:
            self._delay.left(body, when + offset)
        else:
            self.send(labels.DELAY, self._delay.receive(body, when + offset, time.time_ns() + offset))

    def describe(self, now: float) -> EndRow:
        session = self.running.session
        return EndRow(
            self._state(), self.running.flaps, session.interval / 1000, session.detection / 1000,
            name=self.order.lsp.name, crossed=sorted(self._crossed), **self._measurements(),
        )  # fmt: skip

    @property
    def _way(self) -> Way:
        ways = self.order.ways
        return ways[-1] if self._around.live.carrier(ways[0].trunk) == ways[-1].trunk else ways[0]

    @property
    def _header(self) -> bytes:
        return bytes.fromhex(self._way.header)

    def _parameters(self) -> Parameters:
        lsp = self.order.lsp
        interval = round(1000 * lsp.interval_ms)
        return Parameters(interval, interval, lsp.multiplier, passive=not lsp.active)

    def _state(self) -> str:
        session = self.running.session
        if not self.order.lsp.active or self.is_withheld:
            return "shed" if self.is_withheld else "inactive"
        if session.state == UP:
            return "up"
        told = session.hears and session.remote and session.remote.diagnostic == EXPIRED
        return "failed" if self._lost else "remote_defect" if told else "down"

    def _measurements(self) -> dict[str, Any]:
        now = time.time_ns() + tai_offset()
        found = self._delay.summary(now, synchronised=self.order.synchronised) | self._loss.summary()
        return found if self.order.lsp.active else dict.fromkeys(found)

    def _measure(self, now: float) -> None:
        lsp = self.order.lsp
        if now < self._measure_at or not lsp.active:
            return
        self._measure_at = now + lsp.measure_ms / 1000
        self._around.at(self._measure_at, self._measure)
        found = self._measurements() if lsp.max_delay_ms or lsp.max_loss or self._crossed else {}
        for name, key, limit in (
            ("delay", "round_trip_ms", lsp.max_delay_ms),
            ("loss", "loss", lsp.max_loss),
        ):
            if (over := bool(limit) and (found[key] or 0) > limit) != (name in self._crossed):
                self._crossed ^= {name}
                where = f"over its threshold ({found[key]:g} > {limit:g})" if over else "within its threshold"
                self._around.event(f"the {name} of LSP {lsp.name} is {where}")
        clock = time.time_ns() + tai_offset()
        self.send(labels.DELAY, self._delay.query(clock))
        self.send(labels.LOSS, self._loss.query(self._around.live.get(self.label, live.SENT), clock))


_STATES = {
    "up": "up",
    "down": "down",
    "failed": "down: its continuity checks have stopped",
    "remote_defect": "down: the far end reports a defect",
    "inactive": "no longer monitored",
    "shed": "shed from its radio",
}
