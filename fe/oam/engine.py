"""The engine's loop. Timers and packets come first; the daemon's orders get a few at a time in between."""

import contextlib
import json
import math
import os
import select
import socket
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

from fe.mpls import labels
from fe.mpls.paths import Paths
from fe.oam import lldp, sockets
from fe.oam.driver import Driver
from fe.oam.ip import IpSessions, Placed
from fe.oam.watchdog import Watchdog
from forz import naming
from forz.formats import bandwidth
from forz.formats.packets import Malformed
from forz.linux.netlink import peer_uid
from forz.protocol import payload
from forz.protocol.declared import BFD_PORTS, ECHO_PORT

_MANY, _TICK, _TICKS_A_SESSION = 32, 0.0005, 1 / 400
"""With more sessions than this, the loop runs by the tick and not by the packet, to make batches."""
_CHORES, _STALL = 8, 0.002
_MAX_UNSENT = 16 * 2**20
_REST = 0.8
"""The most of a core that it takes at real-time priority, so that a flood cannot starve the machine."""


def _selection(*, has_ends: bool) -> list[tuple[int, int, int, int]]:
    """A router where no LSP ends is spared the OAM that passes through it."""
    channels = [labels.CONTINUITY, labels.VERIFICATION, labels.PSC, labels.LOSS] * has_ends
    return sockets.selecting(list(BFD_PORTS.values()), [lldp.ETHERTYPE, bandwidth.ETHERTYPE], channels)


class Engine:
    def __init__(self, listener: socket.socket, namespace: str, watchdog: Watchdog) -> None:
        self._listener, self._namespace, self._watchdog = listener, namespace, watchdog
        self.wire = sockets.FrameSocket(_selection(has_ends=False))
        self._echoes = sockets.StampedSocket(sockets.selecting([ECHO_PORT], channels=[labels.DELAY]))
        self.driver = Driver(self.wire)
        self._changed: dict[str, None] = {}
        self._ip = IpSessions(
            self.driver, self._echoes, lambda key: self._changed.setdefault(key), self._punt
        )
        self._paths = Paths(self.driver, self.wire, self._echoes, self.tell)
        self._daemon: socket.socket | None = None
        self._unread, self._unsent = bytearray(), bytearray()
        self._chores: deque[Iterator[None]] = deque()
        self._lldp: dict[str, Any] = {}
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
            self._paths.run_due(time.monotonic())
            if now >= self._ip.next_echo:
                self._ip.send_echoes(now)
            if now >= self._next_round:
                self._round(now)
            self._work()
            wake = min(self.driver.timers.next_deadline(), self._ip.next_echo, self._next_round)
            wake = min(wake, self._paths.next_deadline)
            wake = max(wake, min(self._excused, now + _TICK))
            wake = self._wait(now, now if self._chores or self._changed else wake, tick)

    def tell(self, **message: object) -> None:
        if self._daemon and len(self._unsent) < _MAX_UNSENT:
            self._unsent += json.dumps(message).encode() + b"\n"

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
        if not naming.is_port(port):
            return
        kind = int.from_bytes(frame[12:14])
        if frame[12:14] == labels.MPLS:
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
            self.tell(punt=frame.hex(), port=port)

    def _wait(self, started: float, wake: float, tick: float) -> float:
        now = time.monotonic()
        rest = max((now - started) * (1 / _REST - 1), started + tick - now)
        wake = max(wake, now + min(rest, 0.002)) if rest > 5e-5 else wake
        self._watchdog.expect(max(wake, now))
        if rest > 5e-5:
            time.sleep(min(rest, 0.002))
        sources = (self._listener, self._echoes.socket, self.wire.socket, self._paths.doorbell, self._daemon)
        watched: list[Any] = list(filter(None, sources))
        writing = [self._daemon] if self._daemon and self._unsent else []
        readable, writable, _ = select.select(watched, writing, [], max(0.0, wake - time.monotonic()))
        if self._echoes.socket in readable:
            self._read_stamps()
        if self._paths.doorbell in readable:
            os.eventfd_read(self._paths.doorbell)
        try:
            if self._daemon and writable:
                del self._unsent[: self._daemon.send(self._unsent[: 2**16])]
            if self._daemon and self._daemon in readable:
                self._read_orders(self._daemon)
        except OSError:
            self._hang_up()
        if self._listener in readable:
            self._accept()
        return wake if wake < math.inf else now

    def _accept(self) -> None:
        client = self._listener.accept()[0]
        if peer_uid(client) != os.geteuid():
            client.close()
            return
        self._hang_up()
        client.setblocking(False)
        self._daemon = client
        self._changed |= dict.fromkeys(self._ip.all)

    def _hang_up(self) -> None:
        if self._daemon:
            self._daemon.close()
        self._daemon, self._unread, self._unsent = None, bytearray(), bytearray()

    def _read_orders(self, daemon: socket.socket) -> None:
        data, descriptors, _, _ = socket.recv_fds(daemon, 2**16, 1)
        for descriptor in descriptors:
            self._paths.move_to(descriptor)
        if not data:
            raise ConnectionResetError
        *lines, self._unread = (self._unread + data.replace(b"\0", b"")).split(b"\n")
        self._chores.extend(map(self._obey, lines))

    def _work(self) -> None:
        for _ in range(min(_CHORES, len(self._changed))):
            del self._changed[key := next(iter(self._changed))]
            if key in self._ip.all:
                self.tell(session=self._ip.describe(key, time.monotonic()))
        for _ in range(_CHORES):
            if self._chores and next(self._chores[0], "done") is not None:
                self._chores.popleft()

    def _obey(self, line: bytearray) -> Iterator[None]:
        order, now = json.loads(line), time.monotonic()
        if "set" in order:
            with contextlib.suppress(OverflowError):
                self._ip.set(order["set"], payload.convert(Placed, order["placed"]), now)
        for key in self._ip.all.keys() - order["keep"] if "keep" in order else ():
            self._ip.drop(key)
            yield
        if "mpls" in order:
            with contextlib.suppress(OverflowError):
                self._paths.set(order["mpls"], order["order"], now)
        if "mpls_keep" in order:
            yield from self._paths.keep(order["mpls_keep"], now)
            self.wire.select(_selection(has_ends=any(key.startswith("end") for key in order["mpls_keep"])))
        if "mpls_done" in order:
            self.tell(mpls_done=True)
        if "lldp" in order:
            self._lldp, self._next_round = order["lldp"], now
        if "report" in order:
            refusal = self._paths.command(*order["switch"], now=now) if "switch" in order else ""
            yield from self._report(order["report"], refusal, now)
        self._running &= "stop" not in order

    def _report(self, number: int, refusal: str, now: float) -> Iterator[None]:
        for key in list(self._ip.all):
            if key in self._ip.all:
                self.tell(session=self._ip.describe(key, time.monotonic()))
            yield
        for row in self._paths.rows(now):
            self.tell(mpls_row=row)
            yield
        neighbors = {port: each.row() for port, each in self._neighbors.items() if each.expires > now}
        facts = {
            "pid": os.getpid(),
            "real_time": os.sched_getscheduler(0) & 0xFF == os.SCHED_FIFO,
            "worst_delay_ms": round(1000 * self._worst_delay, 3),
        }
        self.tell(
            report=number, refusal=refusal, invalid=self.driver.invalid, neighbors=neighbors, engine=facts
        )

    def _round(self, now: float) -> None:
        self._next_round = now + lldp.INTERVAL
        try:
            wanted = os.path.samefile(self._namespace, "/proc/self/ns/net")
        except OSError:
            wanted = False
        self._running &= wanted
        self._chores.append(self._send_lldp())

    def _send_lldp(self) -> Iterator[None]:
        probes = (
            {each.port: each.probes for each in self._ip.all.values() if each.wanted.echo}
            if self._lldp
            else {}
        )
        for port, name, mac in self._lldp.get("ports", []):
            latency = probes[port].summary(time.time_ns())["latency_ms"] if port in probes else None
            self.wire.send(port, lldp.frame(bytes.fromhex(mac), self._lldp["system"], name, latency))
            yield
