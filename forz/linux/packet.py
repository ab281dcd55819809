"""Raw sockets that put whole frames on a link."""

import contextlib
import ctypes
import errno
import socket
import struct

from forz.linux.devices import Devices
from forz.linux.namespace import Namespace
from forz.linux.netlink import set_buffer

SOL_PACKET = 263
_WITH_OFFLOAD_HEADER = 15
_libc = ctypes.CDLL(None, use_errno=True)


def sender(devices: Devices, index: int, *, offloads: bool = False, mark: int = 0) -> socket.socket:
    """With `offloads`, each frame starts with an offload header."""
    link = devices.get(index)
    if link is None:
        raise OSError(errno.ENODEV, "there is no such link")
    sock = devices.netlink.namespace.socket(socket.AF_PACKET, socket.SOCK_RAW)
    sock.setsockopt(SOL_PACKET, _WITH_OFFLOAD_HEADER, offloads)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark)
    sock.bind((link.name, 0))
    sock.setblocking(False)
    set_buffer(sock, 4 * 2**20, send=True)
    return sock


class Senders:
    """A socket for each link, opened when it is first needed."""

    def __init__(self, devices: Devices, *, offloads: bool = False, priority: int = 0) -> None:
        self.unsent = 0
        self._devices, self._offloads, self._priority = devices, offloads, priority
        self._sockets: dict[int, socket.socket] = {}

    def send(self, index: int, frame: bytes) -> None:
        try:
            if index not in self._sockets:
                self._sockets[index] = sender(self._devices, index, offloads=self._offloads)
                self._sockets[index].setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, self._priority)
            self._sockets[index].send(frame)
        except OSError as error:
            self.unsent += 1
            if error.errno == errno.ENXIO:  # its link has gone, and another may have the index
                self._sockets.pop(index).close()
                self.send(index, frame)
            elif error.errno == errno.ENETDOWN and index in self._sockets:  # this may be an old error
                with contextlib.suppress(OSError):
                    self._sockets[index].send(frame)

    def close(self) -> None:
        for sock in self._sockets.values():
            sock.close()


class ToAnyLink:
    """One socket for frames with an offload header. It looks up no link, so any thread may use it."""

    def __init__(self, namespace: Namespace) -> None:
        self._socket = namespace.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
        self._socket.setsockopt(SOL_PACKET, _WITH_OFFLOAD_HEADER, 1)

    def send(self, index: int, frame: bytes) -> None:
        """Raises OSError."""
        where = struct.pack("<H2xI12x", socket.AF_PACKET, index)
        if _libc.sendto(self._socket.fileno(), frame, len(frame), 0, where, len(where)) < 0:
            raise OSError(ctypes.get_errno(), "sendto")
