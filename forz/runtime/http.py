"""Serves one WSGI application on the main loop, with limits on clients, their time and their requests."""

import asyncio
import contextlib
import socket
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

MAX_CLIENTS, MAX_REQUEST = 32, 16 * 2**10
_TO_ASK, _IN_ALL = 5.0, 30.0


class Server:
    """One request a connection. A client too many takes the place of the oldest that has not asked yet."""

    def __init__(
        self,
        host: str,
        port: int,
        application: Callable[..., Iterable[bytes]],
        refresh: Callable[[], Awaitable[None]],
    ) -> None:
        """`refresh` runs before each answer, and never twice at a time. Raises OSError."""
        family, *_, address = socket.getaddrinfo(
            host, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
        )[0]
        listener = socket.create_server(address, family=family)
        self._application, self._refresh, self._turn = application, refresh, asyncio.Lock()
        self._clients: dict[asyncio.StreamWriter, bool] = {}
        """With whether each has asked."""
        self._starting = asyncio.ensure_future(
            asyncio.start_server(self._serve, sock=listener, limit=MAX_REQUEST, backlog=MAX_CLIENTS)
        )

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients[writer] = False
        if len(self._clients) > MAX_CLIENTS:
            oldest = next(each for each, has_asked in self._clients.items() if not has_asked)
            del self._clients[oldest]
            oldest.transport.abort()
        try:
            with contextlib.suppress(OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError):
                async with asyncio.timeout(_IN_ALL):
                    request = await asyncio.wait_for(reader.readuntil(b"\r\n\r\n"), _TO_ASK)
                    self._clients[writer] = True
                    async with self._turn:
                        await self._refresh()
                        writer.write(self._answer(request.decode("latin-1")))
                    writer.close()
                    await writer.wait_closed()
        finally:
            self._clients.pop(writer, None)
            writer.transport.abort()

    def _answer(self, request: str) -> bytes:
        first, *headers = request.split("\r\n")
        method, target, *_ = [*first.split(" "), ""]
        path, _, query = target.partition("?")
        environment: dict[str, Any] = {"REQUEST_METHOD": method, "PATH_INFO": path, "QUERY_STRING": query}
        for name, _, value in (each.partition(":") for each in headers):
            environment[f"HTTP_{name.upper().replace('-', '_')}"] = value.strip()
        head: list[str] = []

        def start(status: str, fields: list[tuple[str, str]]) -> None:
            head.extend([f"HTTP/1.0 {status}", *(f"{name}: {value}" for name, value in fields if name)])

        body = b"".join(self._application(environment, start))
        return "\r\n".join([*head, f"Content-Length: {len(body)}", "", ""]).encode("latin-1") + body
