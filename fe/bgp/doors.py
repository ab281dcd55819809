"""Listens for the peers: on each of the router's addresses that one of them has come to."""

import asyncio
import contextlib
import socket
from collections.abc import Callable

from fe.bgp import link
from fe.bgp.link import Link
from forz.linux.namespace import Namespace


class Doors:
    """One for all addresses would not do, since Linux limits the passwords on a socket."""

    def __init__(self, outside: Namespace, accept: Callable[[str, str], Link | None]) -> None:
        """`accept` is given the peer's address and the router's."""
        self._outside, self._accept = outside, accept
        self._listeners: dict[str, tuple[socket.socket, asyncio.Task[None]]] = {}
        self._passwords: dict[tuple[str, str], str] = {}

    def admit(self, peer: str, local: str, password: str) -> None:
        """Raises OSError."""
        if local not in self._listeners:
            sock = link.open_socket(self._outside, local, link.PORT)
            sock.listen(512)
            self._listeners[local] = sock, asyncio.create_task(self._serve(sock, local))
        if self._passwords.get((peer, local), "") != password:
            link.set_password(self._listeners[local][0], peer, password)
            self._passwords[peer, local] = password

    async def _serve(self, listener: socket.socket, local: str) -> None:
        loop = asyncio.get_running_loop()
        while True:
            with contextlib.suppress(ConnectionError), contextlib.ExitStack() as stack:
                sock, (address, *_) = await loop.sock_accept(listener)
                stack.enter_context(sock)
                if made := self._accept(address.partition("%")[0], local):
                    stack.pop_all()
                    await loop.connect_accepted_socket(lambda made=made: made, sock)  # type: ignore[misc]
