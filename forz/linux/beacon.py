"""Management messages on one interface: to a group, which needs no address, or by unicast.

A machine with no route back to a sender may drop its packets (rp_filter), unless they come from 0.0.0.0
to a link-local group. No UDP socket sends such packets, so they are built here, as DHCP clients do.
"""

import contextlib
import os
import socket
import struct
from collections.abc import Iterator

from forz.formats import packets
from forz.linux import udp
from forz.netlink.links import Link

GROUP = ("224.0.0.254", 7210)
_MAC = bytes.fromhex("01005e0000fe")
_IPV4, _MTU = 0x0800, 1280


def _packets(data: bytes) -> Iterator[bytes]:
    datagram = struct.pack("!4H", GROUP[1], GROUP[1], 8 + len(data), 0) + data
    whole = packets.ip(bytes(4), socket.inet_aton(GROUP[0]), packets.UDP, datagram, ttl=1)
    return packets.fragments(whole[:4] + os.urandom(2) + bytes(2) + whole[8:], _MTU)


class Beacon:
    """As a destination or an origin, None stands for the group."""

    def __init__(self, link: Link, port: int = 0) -> None:
        self._name = link.name
        self._group = udp.listener(GROUP, "0.0.0.0", link.name, 4 * 2**20)
        self._direct = udp.on_interface(link.name, port)
        self.sockets = self._group, self._direct
        self._local = udp.sender("0.0.0.0", 0, link.name, 2**20)
        self._raw: socket.socket | None = None
        with contextlib.suppress(PermissionError):  # then plain UDP has to do
            self._raw = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
            self._local.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)

    def send(self, data: bytes, to: tuple[str, int] | None = None) -> None:
        with contextlib.suppress(OSError):  # the link is down; whoever waits for this asks again
            if to:
                self._direct.sendto(data, to)
                return
            self._local.sendto(data, GROUP)
            for packet in _packets(data) if self._raw else ():
                assert self._raw
                self._raw.sendto(packet, (self._name, _IPV4, 0, 0, _MAC))

    def read(self, limit: int = 64) -> Iterator[tuple[bytes, tuple[str, int] | None]]:
        for sock in self.sockets:
            with contextlib.suppress(OSError):
                for _ in range(limit):
                    data, origin = sock.recvfrom(2**16)
                    yield data, origin if sock is self._direct else None

    def close(self) -> None:
        for each in filter(None, (*self.sockets, self._local, self._raw)):
            each.close()
