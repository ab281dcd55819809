"""The engine's loop. Timers and packets come first; the daemon's orders get a few at a time in between."""

import contextlib
import math
import os
import select
import socket
import time
import traceback
from collections import deque
from collections.abc import Iterator
from typing import Any

from fe.mpls import labels
from fe.mpls.paths import Paths
from fe.mpls.surroundings import Surroundings
from fe.oam import lldp, messages, sockets
from fe.oam.channel import Channel
from fe.oam.driver import Driver
from fe.oam.ip import IpSessions
from fe.oam.messages import Order
from fe.oam.watchdog import Watchdog
from forz import naming
from forz.errors import ForzError, Rejected, explain
from forz.formats import bandwidth
from forz.formats.packets import Malformed
from forz.protocol.declared import BFD_PORTS, ECHO_PORT
from forz.runtime import logs

_MANY, _TICK, _TICKS_A_SESSION = 32, 0.0005, 1 / 400
"""With more sessions than this, the loop runs by the tick and not by the packet, to make batches."""
_CHORES, _STALL = 8, 0.002
_CHORES_SHARE = 0.1
"""Of a long turn of the loop, so that an overloaded engine still answers."""
_REST = 0.8
"""The most of a core that it takes at real-time priority, so that a flood cannot starve the machine."""


def _selection(*, has_ends: bool) -> list[tuple[int, int, int, int]]:
    """A router where no LSP ends is spared the OAM that passes through it."""
    channels = [labels.CONTINUITY, labels.VERIFICATION, labels.PSC, labels.FAULT] * has_ends
    return sockets.selecting(list(BFD_PORTS.values()), [lldp.ETHERTYPE, bandwidth.ETHERTYPE], channels)


def _measurements(*, has_ends: bool) -> list[tuple[int, int, int, int]]:
    """These may be as long as a frame can be."""
    return sockets.selecting([ECHO_PORT], channels=[labels.DELAY, labels.LOSS] * has_ends)


class Engine:
    """Owns the BFD sessions, the LSP ends and LLDP, and goes on with no daemon.

    Nothing in its loop may block or take long, since a late packet is a failure to the neighbour.
    """

    def __init__(self, listener: socket.socket, namespace: str, watchdog: Watchdog) -> None:
        self._channel, self._namespace, self._watchdog = Channel(listener), namespace, watchdog
        self._tell = self._channel.tell
        self.wire = sockets.FrameSocket(_selection(has_ends=False))
        self._echoes = sockets.StampedSocket(_measurements(has_ends=False))
        self.driver = Driver(self.wire)
        self._changed: dict[str, None] = {}
        self._ip = IpSessions(
            self.driver,
            self._echoes,
            lambda key: self._changed.setdefault(key),
            self._punt,
            lambda: not self._channel.daemon,
        )
        self._around = Surroundings(
            self.driver,
            self.wire,
            self._echoes,
            lambda text: self._tell(messages.Event(text)),
            lambda label, is_broken: self._tell(messages.Broken(is_broken, label)),
        )
        self._paths = Paths(self._around)
        self._chores: deque[Iterator[None]] = deque()
        self._lldp = messages.Lldp()
        self._neighbors: dict[int, lldp.Neighbor] = {}
        self._next_round = self._next_punt = 0.0
        self._worst_delay = 0.0
        self._excused = 0.0
        """After a stall, what was sent meanwhile may still be on its way up. No timer expires until this."""
        self._running = True

    def run(self) -> None:
        wake = time.monotonic()
        while self._running:
            now = time.monotonic()
            self._worst_delay = max(self._worst_delay, now - wake)
            count = len(self.driver)
            tick = _TICK * min(max(count * _TICKS_A_SESSION, 1), 2) * (count > _MANY)
            self.driver.send_due(now, tick)
            self._receive(tick)  # before any timer expires, in case we were the ones who stalled
            if not self._excused and now - wake > _STALL:
                self._excused = now + _STALL
            if now >= self._excused:
                self._excused = 0.0
                self.driver.expire(now)
            self._around.run_due(time.monotonic())
            if now >= self._ip.next_echo:
                self._ip.send_echoes(now)
            if now >= self._next_round:
                self._round(now)
            self._work(time.monotonic() + (time.monotonic() - now) * _CHORES_SHARE)
            wake = min(self.driver.timers.next_deadline(), self._ip.next_echo, self._next_round)
            wake = min(wake, self._around.next_deadline)
            wake = max(wake, min(self._excused, now + _TICK))
            wake = self._wait(now, now if self._chores or self._changed else wake, tick)

    def _receive(self, tick: float) -> None:
        """However much waits, the sessions go on sending."""
        inbox, since = self.wire.inbox, time.monotonic()
        for _ in range(8):
            count, now = self.wire.receive(), time.monotonic()
            for place in (
                self.driver.timers.unusual(inbox, count, now)
                if count > 1 or len(self.driver) > _MANY
                else range(count)
            ):
                self._frame(*inbox.get(place), now)
                if (now := time.monotonic()) > since + _STALL:
                    time.sleep(_STALL * (1 / _REST - 1))
                    self.driver.send_due(since := time.monotonic(), tick)
            if count < len(inbox.data):
                return

    def _frame(self, port: int, frame: bytes, now: float) -> None:
        kind = int.from_bytes(frame[12:14])
        if not naming.is_port(port):
            if self._ip.links[port] or frame.startswith(messages.RELAYED):  # the first: a VLAN or a macvlan
                self._ip.receive(port, frame, now)
        elif frame[12:14] == labels.MPLS:
            self._paths.receive(port, frame, now)
        elif kind == bandwidth.ETHERTYPE:
            self._paths.notify(port, frame, now)
        elif kind == lldp.ETHERTYPE:
            with contextlib.suppress(Malformed):
                self._neighbors[port] = lldp.parse(frame, now)
        else:
            self._ip.receive(port, frame, now)

    def _read_stamps(self) -> None:
        for sent in (True, False):
            for port, frame, when in self._echoes.stamped(sent=sent):
                if frame[12:14] == labels.MPLS:
                    self._paths.timed(port, frame, when, sent=sent)
                else:
                    self._ip.timed(frame, when, sent=sent)

    def _punt(self, port: int, frame: bytes) -> None:
        if (now := time.monotonic()) >= self._next_punt:
            self._next_punt = max(self._next_punt, now - 1) + 0.01
            self._tell(messages.Punt(frame.hex(), port))

    def _wait(self, started: float, wake: float, tick: float) -> float:
        now = time.monotonic()
        rest = max((now - started) * (1 / _REST - 1), started + tick - now)
        wake = max(wake, now + min(rest, 0.002)) if rest > 5e-5 else wake
        self._watchdog.expect(max(wake, now))
        if rest > 5e-5:
            time.sleep(min(rest, 0.002))
        channel, doorbell = self._channel, self._around.doorbell
        watched: list[Any] = [channel.listener, self._echoes.socket, self.wire.socket, doorbell]
        daemon = [channel.daemon] if channel.daemon else []
        writing = daemon if channel.wants_to_write else []
        readable, writable, _ = select.select(
            watched + daemon, writing, [], max(0.0, wake - time.monotonic())
        )
        if self._echoes.socket in readable:
            self._read_stamps()
        if doorbell in readable:
            os.eventfd_read(doorbell)
        if writable:
            channel.write()
        if channel.daemon in readable:
            self._chores.extend(map(self._take, channel.read(self._paths.move_to)))
        if channel.listener in readable and channel.accept():
            self._changed |= dict.fromkeys(self._ip.all)
            self._chores.append(self._ip.reconsider())
        return wake if wake < math.inf else now

    def _work(self, until: float) -> None:
        while self._changed or self._chores:
            for _ in range(min(_CHORES, len(self._changed))):
                del self._changed[key := next(iter(self._changed))]
                self._describe(key)
            for _ in range(_CHORES):
                if self._chores and next(self._chores[0], "done") is not None:
                    self._chores.popleft()
            if time.monotonic() > until:
                return

    def _take(self, line: bytearray) -> Iterator[None]:
        """An order that fails must not end the sessions that run."""
        about = ""
        try:
            version, orders = messages.orders(bytes(line))
            if not orders:
                raise ForzError(
                    f"it has version {messages.VERSION}, and does not know this order of version {version}"
                )
            for order in orders:
                about = getattr(order, "set", "") or getattr(order, "mpls", "")
                yield from self._obey(order, time.monotonic())
        except Exception as error:
            if not isinstance(error, ForzError | Rejected):
                logs.stderr.write(traceback.format_exc().rstrip())
            self._tell(messages.Failure(explain(error), about))

    def _obey(self, order: Order, now: float) -> Iterator[None]:
        match order:
            case messages.SetSession(key, placed):
                self._ip.set(key, placed, now)
            case messages.KeepSessions(kept, elsewhere):
                self._ip.elsewhere = set(elsewhere)
                for key in self._ip.all.keys() - kept:
                    self._ip.drop(key)
                    yield
            case messages.SetEnd() | messages.SetGroup() | messages.SetRadio():
                self._paths.set(order.order, now)
            case messages.KeepPaths(kept):
                yield from self._paths.keep(kept, now)
                has_ends = any(key.startswith("end") for key in kept)
                self.wire.select(_selection(has_ends=has_ends))
                self._echoes.select(_measurements(has_ends=has_ends))
            case messages.PathsDone():
                self._tell(order)
            case messages.SetLldp(wanted):
                self._lldp, self._next_round = wanted, now
            case messages.GetReport(number, switch):
                yield from self._report(number, self._paths.command(*switch, now=now) if switch else "", now)
            case messages.Stop():
                self._running = False

    def _report(self, number: int, refusal: str, now: float) -> Iterator[None]:
        for key in list(self._ip.all):
            self._describe(key)
            yield
        for row in self._paths.rows(now):
            self._tell(messages.PathState(row))
            yield
        neighbors = {
            port: messages.LldpNeighbor(each.system, each.port, each.is_forz, each.latency_ms)
            for port, each in self._neighbors.items()
            if each.expires > now
        }
        real_time = os.sched_getscheduler(0) & 0xFF == os.SCHED_FIFO
        facts = messages.Facts(os.getpid(), real_time, round(1000 * self._worst_delay, 3))
        self._tell(messages.Report(number, refusal, dict(self.driver.invalid), neighbors, facts))

    def _describe(self, key: str) -> None:
        if key in self._ip.all:
            self._tell(messages.SessionChanged(self._ip.describe(key, time.monotonic())))

    def _round(self, now: float) -> None:
        self._next_round = now + lldp.INTERVAL
        try:
            wanted = os.path.samefile(self._namespace, "/proc/self/ns/net")
        except OSError:
            wanted = False
        self._running &= wanted
        self._chores.append(self._send_lldp())

    def _send_lldp(self) -> Iterator[None]:
        wanted = self._lldp
        probes = (
            {each.port: each.probes for each in self._ip.all.values() if each.wanted.echo}
            if wanted.ports
            else {}
        )
        for port, name, mac in wanted.ports:
            latency = probes[port].summary(time.time_ns())["latency_ms"] if port in probes else None
            self.wire.send(port, lldp.frame(bytes.fromhex(mac), wanted.system, name, latency))
            yield
