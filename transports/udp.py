"""Plain UDP multicast. It keeps nothing and repairs nothing: the replication log does both.

UDP_SEGMENT sends a message's fragments in one call, and UDP_GRO receives them in one. Either is left
out where the kernel or the device refuses it.
"""

import asyncio
import contextlib
import errno
import itertools
import os
import socket
import struct
from collections.abc import Mapping, Sequence
from typing import Any

from forz.errors import Rejected
from forz.linux import udp
from forz.protocol.transport import Receiver, Site, Traits
from transports import fragments
from transports.multicast import MulticastTransport, group_of

PORT = 7207
MAX_DATAGRAM = 1472
"""Even where our own interface takes more, an FE's may not."""
_SEGMENT, _GRO = 103, 104
_SEGMENTS_A_CALL = 44
_BURST = 256
_PAUSE = 0.004
_IP_AND_UDP = 28
_NO_OFFLOAD = (errno.EIO, errno.EINVAL, errno.ENOPROTOOPT, errno.EOPNOTSUPP, errno.EMSGSIZE)


class UdpTransport(MulticastTransport):
    traits = Traits(multicast=True, patience=0.02)

    def __init__(self, site: Site, receiver: Receiver) -> None:
        super().__init__(site, receiver)
        self._loop = asyncio.get_running_loop()
        self._group = (group_of(site.ne), PORT)
        self._size = min(site.mtu - _IP_AND_UDP, MAX_DATAGRAM)
        self._offload = site.tuning.udp_offload
        self._numbers = itertools.count(int.from_bytes(os.urandom(4)))
        self._assembler = fragments.Assembler()
        self._socket = udp.sender(site.host, 0, site.interface, 4 * 2**20) if site.serve else None

    def options(self) -> dict[str, Any]:
        return super().options() | {"offload": self._offload}

    def join(self, host: str, options: Mapping[str, Any]) -> None:
        self._socket = udp.listener(self._group, self.site.host, self.site.interface, 8 * 2**20)
        if options.get("offload"):
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_UDP, _GRO, 1)
        self._listen(self._socket)

    def leave(self) -> None:
        if self._socket:
            self._loop.remove_reader(self._socket)
            self._socket.close()
        self._socket = None

    def publish(self, peers: Sequence[int], message: bytes) -> None:
        if len(message) > fragments.MAX_FRAGMENTS * (self._size - fragments.HEADER.size):
            self.send(peers, message)
            return
        parts = fragments.cut(next(self._numbers) % 2**32, message, self._size)
        with contextlib.suppress(OSError):  # the link is down or its queue is full: FEs will ask again
            for start in range(0, len(parts), _SEGMENTS_A_CALL):
                self._transmit(parts[start : start + _SEGMENTS_A_CALL])

    def _transmit(self, parts: list[bytes]) -> None:
        assert self._socket
        if self._offload and len(parts) > 1:
            try:
                segment = (socket.IPPROTO_UDP, _SEGMENT, struct.pack("H", self._size))
                self._socket.sendmsg(parts, [segment], 0, self._group)
                return
            except OSError as error:
                if error.errno not in _NO_OFFLOAD:
                    raise
                self._offload = False
        for part in parts:
            self._socket.sendto(part, self._group)

    def _listen(self, sock: socket.socket) -> None:
        if sock is self._socket:
            self._loop.add_reader(sock, self._read, sock)

    def _read(self, sock: socket.socket) -> None:
        streaming = False
        for _ in range(_BURST):
            try:
                data, ancillary, _, (origin, _) = sock.recvmsg(2**16, 32)
            except OSError:
                if streaming and sock is self._socket:  # waking for each datagram costs more than reading it
                    self._loop.remove_reader(sock)
                    self._loop.call_later(_PAUSE, self._listen, sock)
                return
            streaming |= len(data) >= self._size
            size = (int.from_bytes(ancillary[0][2], "little") if ancillary else len(data)) or 1
            try:
                for start in range(0, len(data), size):
                    if message := self._assembler.add(data[start : start + size]):
                        self.received(message, origin)
            except Rejected as error:
                self.receiver.reject(error, origin)


create = UdpTransport
