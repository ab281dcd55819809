"""The engine's end of its socket. One daemon at a time is connected, and the engine never waits for it."""

import contextlib
import os
import socket
from collections.abc import Callable

from fe.oam import messages
from fe.oam.messages import Reply
from forz.linux.netlink import peer_uid

_MAX_UNSENT = 16 * 2**20


class Channel:
    def __init__(self, listener: socket.socket) -> None:
        self.listener = listener
        self.daemon: socket.socket | None = None
        self._unread, self._unsent = bytearray(), bytearray()

    @property
    def wants_to_write(self) -> bool:
        return bool(self._unsent)

    def tell(self, reply: Reply) -> None:
        """With no daemon, or one that is far behind, it is dropped. The next report makes up for it."""
        if self.daemon and len(self._unsent) < _MAX_UNSENT:
            self._unsent += messages.line(reply)

    def accept(self) -> bool:
        """True if a new daemon has taken the place of the last."""
        client = self.listener.accept()[0]
        if peer_uid(client) != os.geteuid():
            client.close()
            return False
        self._hang_up()
        client.setblocking(False)
        self.daemon = client
        return True

    def write(self) -> None:
        try:
            if self.daemon:
                del self._unsent[: self.daemon.send(self._unsent[: 2**16])]
        except OSError:
            self._hang_up()

    def read(self, on_descriptor: Callable[[int], None]) -> list[bytearray]:
        """The lines that are now whole. A descriptor travels with a zero byte."""
        data, descriptors = b"", list[int]()
        with contextlib.suppress(OSError):
            if self.daemon:
                data, descriptors, _, _ = socket.recv_fds(self.daemon, 2**16, 1)
        for descriptor in descriptors:
            on_descriptor(descriptor)
        if not data:
            self._hang_up()
        *lines, self._unread = (self._unread + data.replace(b"\0", b"")).split(b"\n")
        return lines

    def _hang_up(self) -> None:
        if self.daemon:
            self.daemon.close()
        self.daemon, self._unread, self._unsent = None, bytearray(), bytearray()
