"""One end of an LSP in the engine: its checks (RFC 6428), its defects, and its measurements."""

import math
import time
from dataclasses import replace
from typing import Any, Protocol

from fe.mpls import labels, live
from fe.mpls.faults import Defects
from fe.mpls.measure import Delay, Loss
from fe.mpls.orders import EndOrder, Way
from fe.mpls.rows import EndRow
from fe.mpls.surroundings import Surroundings
from fe.oam import bfd
from fe.oam.bfd import ADMIN_DOWN, DOWN, UP, Control, Invalid, Parameters
from forz.formats.packets import Malformed
from forz.protocol.mpls import pack_mep

_CHANNEL_HEADER = labels.channel_header(labels.CONTINUITY)
_NO_DEFECT = (bfd.NO_DIAGNOSTIC, bfd.NEIGHBOR_DOWN, bfd.ADMINISTRATIVE)
_VERIFY_EVERY = 1.0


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
        self._measure_at = self._verify_at = now
        self._defects, self._defect, self._was_broken = Defects(), "", False
        self._review_at, self._error = math.inf, 0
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
        return self.order.lsp.active and (self._lost or self.is_withheld or bool(self._defects.diagnostic))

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
        self._measure_at = self._verify_at = now
        self._around.at(now, self._measure)
        self._around.at(now, self._verify)
        self._review(now)
        self._around.broken(self.label, self._is_broken)

    def refresh(self, now: float) -> None:
        """Its trunk has been switched, or a radio has shed or restored it."""
        self._lost |= self.is_withheld
        self._around.driver.change(self.running, now)
        self.changed(now)

    def close(self) -> None:
        self._measure_at = self._verify_at = self._review_at = math.inf
        self.group = None
        self._around.live.steer(self.label, live.BLOCKED, 0)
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
        if self._was_broken != self._is_broken:
            self._was_broken = self._is_broken
            self._around.broken(self.label, self._was_broken)
        state = self._defects.worst if self._defects.diagnostic else self._state()
        if state != self._shown:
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
            control, session, driver = Control.parse(body), self.running.session, self._around.driver
            is_ours = control.yours in (0, session.discriminator)
            if (not is_ours and control.yours in driver.by_discriminator) or (
                channel == labels.VERIFICATION and self._is_foreign(body[len(control.whole) :])
            ):
                self._defects.misconnect(now)
                self._review(now)
            elif not is_ours:
                raise Invalid("unknown_session")
            elif channel == labels.VERIFICATION:  # its state and its flags do not count
                driver.keep_alive(self.running, now)
            elif self.order.lsp.active or (session.state, control.state) != (DOWN, UP):  # that one is old
                driver.receive(self.running, control, now, arrival)
        elif channel == labels.FAULT:
            self._defects.hear(body, now)
            self._review(now)
        elif channel == labels.LOSS and self.order.lsp.measure_loss:
            counters = (self._around.live.get(self.label, each) for each in (live.SENT, live.RECEIVED))
            self.send(channel, self._loss.receive(body, *counters))
        elif channel == labels.PSC and self.group:
            self.group.receive(self, body, now)

    def stamped(self, body: bytes, when: int, *, sent: bool) -> None:
        """A delay message, with the kernel's time for it."""
        offset = tai_offset()
        if sent:
            self._delay.left(body, when + offset)
        elif self.order.lsp.measure_delay:
            self.send(labels.DELAY, self._delay.receive(body, when + offset, time.time_ns() + offset))

    def describe(self, now: float) -> EndRow:
        session = self.running.session
        return EndRow(
            self._state(), self.running.flaps, session.interval / 1000, session.detection / 1000,
            name=self.order.lsp.name, crossed=sorted(self._crossed), defect=self._defects.worst or None,
            remote_diagnostic=session.remote.diagnostic if session.remote and session.hears else None,
            measure_error=self._loss.error or self._delay.error or None, **self._measurements(),
        )  # fmt: skip

    @property
    def _is_broken(self) -> bool:
        """As the LSPs that it carries are to hear. A radio's shedding breaks nothing."""
        return self.has_failed and not self.is_withheld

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
        told = session.hears and session.remote and session.remote.diagnostic not in _NO_DEFECT
        return "failed" if self.has_failed else "remote_defect" if told else "down"

    def _is_foreign(self, source: bytes) -> bool:
        if len(source) < 4 + int.from_bytes(source[2:4]):
            raise Malformed
        return bool(self.order.lsp.peer_mep) and not source.startswith(pack_mep(self.order.lsp.peer_mep))

    def _review(self, now: float) -> None:
        """Act on the defects as they are now. An LSP that one has taken down has failed until it is up."""
        defects, session = self._defects, self.running.session
        defects.expire(now if self.order.lsp.active else math.inf)
        if defects.worst != self._defect:
            self._defect, self._lost = defects.worst, self._lost or bool(defects.diagnostic)
            self._around.live.steer(
                self.label, live.BLOCKED, live.BLOCKED * (defects.diagnostic == bfd.MISCONNECTED)
            )
            self._around.driver.change(self.running, now, lambda: session.hold_down(defects.diagnostic))
        self.changed(now)
        if defects.next_end < self._review_at:
            self._review_at = defects.next_end
            self._around.at(self._review_at, self._defect_ends)

    def _defect_ends(self, now: float) -> None:
        if now >= self._review_at:
            self._review_at = math.inf
            self._review(now)

    def _verify(self, now: float) -> None:
        lsp = self.order.lsp
        if now >= self._verify_at and lsp.mep and lsp.active:
            self._verify_at = now + _VERIFY_EVERY
            self._around.at(self._verify_at, self._verify)
            packet = bytearray(self.running.session.packet())
            packet[1] &= ~bfd.POLL  # an end of 0.1.0 takes it for a continuity check
            self.send(labels.VERIFICATION, b"" if self.is_withheld else bytes(packet) + pack_mep(lsp.mep))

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
        if (error := self._loss.error or self._delay.error) and error != self._error:
            self._around.event(f"measuring LSP {lsp.name} has ended with the error {error:#x}")
        self._error = error
        for name, key, limit in (
            ("delay", "round_trip_ms", lsp.max_delay_ms),
            ("loss", "loss", lsp.max_loss),
        ):
            if (over := bool(limit) and (found[key] or 0) > limit) != (name in self._crossed):
                self._crossed ^= {name}
                where = f"over its threshold ({found[key]:g} > {limit:g})" if over else "within its threshold"
                self._around.event(f"the {name} of LSP {lsp.name} is {where}")
        clock = time.time_ns() + tai_offset()
        if lsp.measure_delay:
            self.send(labels.DELAY, self._delay.query(clock))
        if lsp.measure_loss:
            self.send(labels.LOSS, self._loss.query(self._around.live.get(self.label, live.SENT), clock))


_STATES = {
    "up": "up",
    "down": "down",
    "failed": "down: its continuity checks have stopped",
    "misconnected": "down: it gets another LSP's packets",
    "link_down": "down: a router on its way reports a failed link",
    "locked": "down: a router on its way reports a locked link",
    "remote_defect": "down: the far end reports a defect",
    "inactive": "no longer monitored",
    "shed": "shed from its radio",
}
