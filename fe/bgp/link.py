"""One BGP connection on asyncio."""

import asyncio
import contextlib
import socket
import struct
import time
from collections.abc import Callable

from fe.bgp.messages import Notification, Open
from fe.bgp.session import CLOSED, Event, Session
from forz.linux.namespace import Namespace
from forz.protocol.declared import BGP_PORT

PORT, INDEX = BGP_PORT, 100
"""The index is that of the one link in each of the manager's stacks."""
_HIGH_WATER = 2**20
_MD5_SIGNATURE, _FREE_BIND = 14, 15


def endpoint(address: str, port: int) -> tuple[str, int] | tuple[str, int, int, int]:
    return (address, port, 0, INDEX) if address.startswith("fe80:") else (address, port)


def open_socket(where: Namespace, local: str, port: int) -> socket.socket:
    six = ":" in local
    sock = where.socket(socket.AF_INET6 if six else socket.AF_INET, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.setsockopt(
            *((socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS) if six else (0, socket.IP_TTL)), 255
        )
        sock.setsockopt(0, _FREE_BIND, 1)  # a new IPv6 address is tentative for a moment
        sock.bind(endpoint(local, port))
    except OSError:
        sock.close()
        raise
    return sock


def set_password(sock: socket.socket, remote: str, password: str) -> None:
    """An empty one removes it."""
    key, family = password.encode(), sock.family
    address = struct.pack("H2x", family) + bytes(4 * (":" in remote)) + socket.inet_pton(family, remote)
    sock.setsockopt(socket.IPPROTO_TCP, _MD5_SIGNATURE, struct.pack("128s2xH4x80s", address, len(key), key))


class Link(asyncio.Protocol):
    def __init__(
        self, session: Session, on_event: Callable[["Link", Event], None], on_change: Callable[["Link"], None]
    ) -> None:
        """`on_change` is told when it closes, and when it becomes full or can take more again."""
        self.session, self.full, self.ours = session, False, False
        self.since = time.monotonic()
        self._on_event, self._on_change = on_event, on_change
        self._stream: asyncio.Transport | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._listening = True

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._stream = transport
        transport.set_write_buffer_limits(_HIGH_WATER)
        self._flush()

    def data_received(self, data: bytes) -> None:
        while events := self.session.receive(data, time.monotonic()):
            data = b""
            try:
                for event in events:
                    self._on_event(self, event)
            except Notification as error:
                self.session.close(error)
        if self.session.is_holding:
            self.listen(False)
        self._flush()

    def connection_lost(self, exc: Exception | None) -> None:
        self.close()

    def pause_writing(self) -> None:
        self.full = True
        self._on_change(self)

    def resume_writing(self) -> None:
        self.full = False
        self._on_change(self)

    @property
    def drained(self) -> bool:
        return not (self._stream and self._stream.get_write_buffer_size())

    def open(self, ours: Open) -> None:
        self.session.open(ours)
        self._flush()

    def confirm(self) -> None:
        was_holding, events = self.session.is_holding, self.session.confirm(time.monotonic())
        if events and was_holding:
            asyncio.get_running_loop().call_soon(self.data_received, b"")
            self.listen(True)
        self._flush()
        for event in events:
            self._on_event(self, event)

    def write(self, data: bytes) -> None:
        if self._stream and data:
            self._stream.write(data)

    def listen(self, on: bool) -> None:
        if self._stream and on != self._listening:
            self.session.expire(time.monotonic(), listening=False)
            self._listening = on
            (self._stream.resume_reading if on else self._stream.pause_reading)()

    def close(self, notification: Notification | None = None) -> None:
        self.session.close(notification)
        self._flush()

    def _flush(self) -> None:
        stream, loop = self._stream, asyncio.get_running_loop()
        if stream is None:
            return
        self.write(self.session.output())
        if self.session.state == CLOSED:
            self._stream, self.full = None, False
            stream.close()
            loop.call_later(5, _abort, stream)  # a peer that reads nothing must not keep it for ever
            self._on_change(self)
        elif self._timer is None or self.session.next_deadline() < self._timer.when():
            if self._timer:
                self._timer.cancel()
            self._timer = loop.call_at(min(self.session.next_deadline(), loop.time() + 3600), self._expire)

    def _expire(self) -> None:
        self._timer = None
        self.session.expire(time.monotonic(), listening=self._listening)
        self._flush()


def _abort(stream: asyncio.Transport) -> None:
    with contextlib.suppress(AttributeError):  # it has closed by itself
        stream.abort()
