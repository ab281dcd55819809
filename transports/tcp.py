"""One TCP connection from each FE to the CE, carrying messages that each follow their length."""

import asyncio
import contextlib
import socket
from collections.abc import Mapping, Sequence
from typing import Any

from forz.errors import Cause, Rejected
from forz.protocol.envelope import MAX_MESSAGE
from forz.protocol.transport import Receiver, Site, Traits
from transports.strangers import MAX_STRANGER_MESSAGE, Strangers, announced_port

PORT = 7203
MAX_QUEUED = 8 * 2**20
_RETRY = 0.1
_CONNECT_SECONDS = 2.0
_GIVE_UP_MS = 10_000


class _Connection(asyncio.BufferedProtocol):
    """A stranger, until it has carried an authentic message or unless we opened it."""

    def __init__(self, owner: "TcpTransport", peer: int | None) -> None:
        self.owner, self.peer = owner, peer
        self.origin = ""
        self.closed = asyncio.Event()
        self._pending = bytearray()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self.stream = transport
        transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.origin = (transport.get_extra_info("peername") or ("unknown",))[0]
        self.owner.opened(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed.set()
        self.owner.dropped(self)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self.owner.scratch

    def buffer_updated(self, nbytes: int) -> None:
        pending = self._pending
        pending += self.owner.scratch[:nbytes]
        while len(pending) >= 4 and not self.stream.is_closing():
            length = int.from_bytes(pending[:4])
            limit = MAX_STRANGER_MESSAGE if self.peer is None else MAX_MESSAGE
            if length > limit:
                self.refuse(f"a message of {length} bytes, where the limit is {limit}")
            elif len(pending) >= 4 + length:
                message = bytes(pending[4 : 4 + length])
                del pending[: 4 + length]
                self.owner.received(self, message)
            else:
                return

    def write(self, framed: bytes) -> None:
        if not self.stream.is_closing() and self.stream.get_write_buffer_size() < MAX_QUEUED:
            self.stream.write(framed)

    def refuse(self, why: str) -> None:
        self.owner.receiver.reject(Rejected(Cause.LIMIT, why), self.origin)
        self.stream.abort()


class TcpTransport:
    traits = Traits()

    def __init__(self, site: Site, receiver: Receiver, port: int = PORT) -> None:
        self.receiver = receiver
        self.scratch = memoryview(bytearray(2**18))
        self._host = site.host
        self._loop = asyncio.get_running_loop()
        self._connections: dict[int, _Connection] = {}
        self._strangers: Strangers[_Connection] = Strangers(_Connection.refuse)
        self._dialers: dict[int, asyncio.Task[None]] = {}
        self._first: dict[int, bytes] = {}
        self._listener = _listen(site.host, port) if site.serve else None
        self._server = self._loop.create_task(self._serve(self._listener)) if self._listener else None

    def options(self) -> dict[str, Any]:
        return {"port": self._listener.getsockname()[1]} if self._listener else {}

    def connect(self, peer: int, host: str, options: Mapping[str, Any]) -> None:
        self.disconnect(peer)
        self._dialers[peer] = self._loop.create_task(self._dial(peer, host, announced_port(options)))

    def disconnect(self, peer: int) -> None:
        self._first.pop(peer, None)
        if dialer := self._dialers.pop(peer, None):
            dialer.cancel()
        if connection := self._connections.pop(peer, None):
            connection.stream.abort()

    def send(self, peers: Sequence[int], message: bytes) -> None:
        framed = len(message).to_bytes(4) + message
        for peer in peers:
            if connection := self._connections.get(peer):
                connection.write(framed)
            elif (
                peer in self._dialers
                and len(self._first.get(peer, b"")) + len(framed) <= MAX_STRANGER_MESSAGE
            ):
                self._first[peer] = self._first.get(peer, b"") + framed

    def publish(self, peers: Sequence[int], message: bytes) -> None:
        self.send(peers, message)

    def close(self) -> None:
        for peer in [*self._dialers, *self._connections]:
            self.disconnect(peer)
        for stranger in self._strangers.clear():
            stranger.stream.abort()
        if self._server:
            self._server.cancel()

    def opened(self, connection: _Connection) -> None:
        if connection.peer is not None:
            self._connections[connection.peer] = connection
            connection.write(self._first.pop(connection.peer, b""))
        else:
            self._strangers.add(connection)

    def received(self, connection: _Connection, data: bytes) -> None:
        message = self.receiver.admit(data, connection.origin)
        if message is None:
            if connection.peer is None:
                connection.stream.abort()
            return
        if connection.peer is None:
            self._strangers.remove(connection)
            if earlier := self._connections.get(message.source):
                earlier.stream.abort()
            connection.peer, self._connections[message.source] = message.source, connection
        self.receiver.deliver(message)

    def dropped(self, connection: _Connection) -> None:
        self._strangers.remove(connection)
        if connection.peer is not None and self._connections.get(connection.peer) is connection:
            del self._connections[connection.peer]

    async def _serve(self, listener: socket.socket) -> None:
        with listener:
            server = await self._loop.create_server(
                lambda: _Connection(self, None), sock=listener, backlog=32
            )
            listener.listen(1024)  # asyncio accepts `backlog` at a time; more than that may wait
            await server.serve_forever()

    async def _dial(self, peer: int, host: str, port: int) -> None:
        while True:
            with contextlib.suppress(OSError):
                async with asyncio.timeout(_CONNECT_SECONDS):
                    _, connection = await self._loop.create_connection(
                        lambda: _Connection(self, peer), host, port, local_addr=(self._host, 0)
                    )
                # After a long cut, a new connection works at once, where the old one would wait for minutes.
                sock = connection.stream.get_extra_info("socket")
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _GIVE_UP_MS)
                await connection.closed.wait()
            await asyncio.sleep(_RETRY)


def _listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port))
    except OSError:  # another CE on this machine has the usual port
        return socket.create_server((host, 0))


create = TcpTransport
