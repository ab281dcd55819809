"""The thread that serves the UDP sockets, so that HELLO and DATA never wait behind routes.

It owns the `Association`. Other threads may read its members, and reach the rest through `call`.

HELLO stands for the whole daemon, so it stops while the main loop is stuck.
"""

import asyncio
import contextlib
import logging
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any

from forz.errors import Rejected, malformed
from forz.linux import udp
from forz.linux.network import Network
from forz.protocol.association import Association, Event
from forz.protocol.envelope import ALL_FES, Message, Type
from forz.protocol.messages import CE, FE, Address, Endpoint
from forz.runtime.journal import Journal

GROUP = ("239.255.70.90", 7200)
PORTS = {CE: (7201, 7202), FE: (7204, 7205)}
"""Control and data. A second element of one role on a machine takes any free ones."""
_BURST = 64
_STUCK_AFTER = 6.0


class Sockets:
    def __init__(self, role: str, control: Network, data: Network) -> None:
        self.group = udp.listener(GROUP, control.address, control.link.name, 2**20)
        self.control = udp.sender(control.address, PORTS[role][0], control.link.name, 2**20)
        self.data = udp.sender(data.address, PORTS[role][1], data.link.name, 8 * 2**20)

    def endpoints(self) -> tuple[Endpoint, Endpoint]:
        return Endpoint(*self.control.getsockname()), Endpoint(*self.data.getsockname())


class SocketThread:
    def __init__(self, sockets: Sockets, association: Association, journal: Journal) -> None:
        self.sockets, self.association = sockets, association
        self.loop = asyncio.new_event_loop()
        self.handlers: dict[int, Callable[[Message], None]] = {}
        """For the types of message that are dealt with on this thread."""
        self._journal = journal
        self._patience = max(_STUCK_AFTER, 2 * association.profile.dead)
        self._progress, self._is_stuck = time.monotonic(), False
        self._timer: asyncio.TimerHandle | None = None
        self._thread = threading.Thread(target=self.loop.run_forever, name="sockets", daemon=True)

    def start(self, post: Callable[[Event | Message], None]) -> None:
        """`post` is called on the socket thread."""
        self._post, self._progress = post, time.monotonic()
        for sock in (self.sockets.group, self.sockets.control, self.sockets.data):
            self.listen(sock)
        self.call(self._tick)
        self._thread.start()

    def listen(self, sock: socket.socket) -> None:
        self.call(self.loop.add_reader, sock, self._read, sock)

    def note_progress(self) -> None:
        """From the main loop, at least once a second."""
        self._progress = time.monotonic()

    def call(self, function: Callable[..., object], *arguments: Any) -> None:
        self.loop.call_soon_threadsafe(function, *arguments)

    def send(self, kind: Type, destination: int, payload: bytes) -> None:
        """One datagram on the control network, to a member or a group. Safe from any thread."""
        member = self.association.members.get(destination)
        if member or destination >= ALL_FES:
            sealed = self.association.envelope.seal(kind, destination, payload)
            ways = [member.profile.control.address] if member else self.association.ways_to(destination)
            for address in ways:
                self._send(address, sealed)

    def greet(self, hosts: list[str]) -> None:
        """The operator's peers, each of which may be a CE or an FE. Safe from any thread."""
        self.call(self._greet, [(host, ports[0]) for host in hosts for ports in PORTS.values()])

    def _greet(self, addresses: list[Address]) -> None:
        self.association.set_peers(addresses, time.monotonic())
        self._arm()

    def hello(self) -> None:
        """Now, since our profile has changed. Safe from any thread."""
        self.call(self._hello)

    def _hello(self) -> None:
        self.association.hurry(time.monotonic())
        self._arm()

    def leave(self, grace: float) -> None:
        """Say BYE, and stop."""
        if self._thread.is_alive():
            self.call(self.loop.stop)
            self._thread.join()
            self.note_progress()
            self.association.leave(grace)
            self._flush()

    def _send(self, address: Address | None, data: bytes) -> None:
        with contextlib.suppress(OSError):  # the network is down, which HELLO is there to find out
            self.sockets.control.sendto(data, address or GROUP)

    def _flush(self) -> None:
        was_stuck, self._is_stuck = self._is_stuck, time.monotonic() - self._progress > self._patience
        if self._is_stuck and not was_stuck:
            where = traceback.extract_stack(sys._current_frames()[threading.main_thread().ident or 0])[-1]
            logging.getLogger("forz").warning(
                "the main loop has stood still for %g s, in %s (%s, line %s), so HELLO stops",
                self._patience, where.name, where.filename, where.lineno,
            )  # fmt: skip
        for address, data in self.association.datagrams():
            if not self._is_stuck:
                self._send(address, data)

    def _arm(self) -> None:
        deadline = self.association.next_deadline()
        if self._timer is None or deadline < self._timer.when():
            if self._timer:
                self._timer.cancel()
            self._timer = self.loop.call_at(deadline, self._tick)

    def _tick(self) -> None:
        self._timer = None
        events = self.association.expire(time.monotonic())
        self._flush()
        self._arm()
        for event in events:
            self._post(event)

    def _read(self, sock: socket.socket) -> None:
        now = time.monotonic()
        for _ in range(_BURST):
            try:
                data, (origin, *_) = sock.recvfrom(2**16)
            except OSError:
                return
            try:
                message = self.association.envelope.open(data)
                if self.association.concerns_us(message):
                    self._dispatch(message, now, by_group=sock is self.sockets.group)
            except Rejected as error:
                self._journal.reject(error, origin)

    def _dispatch(self, message: Message, now: float, *, by_group: bool) -> None:
        if message.type in (Type.HELLO, Type.BYE):
            events = self.association.receive(message, now, by_group=by_group)
            self._flush()
            self._arm()
            for event in events:
                self._post(event)
            return
        if message.type >> 4 == Type.LOG >> 4:
            raise malformed("a message of the replication lane came as a datagram")
        self.association.admit(message, now)
        self.handlers.get(message.type, self._post)(message)
