"""Takes the router's own frames off the stacked devices, each with the index of its device.

A rule marks the frame with that index, and sends it into a stand-in, where a packet socket sees it leave. One
TAP could not tell the devices apart, and there may be thousands.
"""

import contextlib
import socket
import struct

from fe.backends.contract import Host
from fe.router.links import BULK, URGENT, MirroredLinks
from forz.linux import packet
from forz.linux.netlink import set_buffer
from forz.netlink import codec
from forz.protocol.frames import OFFLOAD_BYTES

_ALL_PROTOCOLS, _DETAILS, _WITH_OFFLOAD_HEADER, _RECEIVE_MARK = 3, 8, 15, 75
_OFFLOAD = struct.Struct("<BBHHHH")
_BURST, _ETHERNET, _LEAST_TYPE = 64, 14, 0x600


def as_ethernet(data: bytes, start: int, protocol: int) -> bytes:
    """`start` is where the packet begins. What comes out of an IP tunnel has any old bytes before that."""
    frame = data[OFFLOAD_BYTES:]
    if start == _ETHERNET:
        kind = protocol.to_bytes(2) if protocol >= _LEAST_TYPE else frame[12:14]
        return data[: OFFLOAD_BYTES + 12] + kind + frame[_ETHERNET:]
    flags, gso, _, size, sum_start, sum_offset = _OFFLOAD.unpack_from(data)
    offload = _OFFLOAD.pack(flags, gso, 0, size, sum_start and sum_start + _ETHERNET - start, sum_offset)
    return offload + bytes(12) + protocol.to_bytes(2) + frame[start:]


class Sniffer:
    def __init__(self, host: Host, mirrored: MirroredLinks) -> None:
        self._host, self._mirrored = host, mirrored
        self._sockets: dict[int, socket.socket] = {}

    def open(self) -> bool:
        """Again, if someone has deleted a stand-in. True if anything was to be done."""
        before = dict(self._sockets)
        for index, name in (URGENT, BULK):
            if self._mirrored.add_stand_in(index, name) or index not in self._sockets:
                sock = self._host.inner.netlink.namespace.socket(socket.AF_PACKET, socket.SOCK_RAW)
                sock.setblocking(False)
                set_buffer(sock, 8 * 2**20)
                sock.setsockopt(socket.SOL_SOCKET, _RECEIVE_MARK, 1)
                for option in (_DETAILS, _WITH_OFFLOAD_HEADER):
                    sock.setsockopt(packet.SOL_PACKET, option, 1)
                sock.bind((name, _ALL_PROTOCOLS))
                self._host.datapath.listen(sock, self._read, in_place_of=self._sockets.get(index))
                self._sockets[index] = sock
        return self._sockets != before

    def _read(self, sock: socket.socket) -> None:
        """On the socket thread."""
        waiting: dict[int, list[bytes]] = {}
        with contextlib.suppress(OSError):
            for _ in range(_BURST):
                data, notes, _, (_, protocol, *_) = sock.recvmsg(2**16 + 256, 128)
                told = {kind: value for _, kind, value in notes}
                if index := codec.number(told.get(socket.SO_MARK, b"")):
                    start = codec.number(told[_DETAILS][14:16])
                    waiting.setdefault(index, []).append(as_ethernet(data, start, protocol))
        for index, frames in waiting.items():
            self._host.datapath.steer(index, frames)
