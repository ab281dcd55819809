"""Neighbours on a bond, a bridge or a tunnel, where the answer to one FE's question may arrive at another.

Each FE's kernel asks for itself. Whichever FE hears an answer, or an announcement, tells all the others.
"""

import asyncio
import contextlib
import socket
from collections.abc import Callable

from forz.linux.namespace import Namespace
from forz.linux.netlink import attach_filter
from forz.netlink import codec, neighbors
from forz.netlink.codec import INET, INET6
from forz.netlink.neighbors import Neighbor

_ARP, _REPLY, _ADVERTISEMENT, _SOLICITED, _OVERRIDES, _TARGET_ADDRESS = (
    0x0806,
    b"\0\2",
    136,
    0x40,
    0x20,
    b"\2\1",
)
_ONLY_NEWS = [
    (0x28, 0, 0, 6), (0x15, 4, 0, 2),  # a reply
    (0x20, 0, 0, 14), (0x07, 0, 0, 0), (0x20, 0, 0, 24), (0x1D, 0, 1, 0),  # or a question about its sender
    (0x06, 0, 0, 64), (0x06, 0, 0, 0),
]  # fmt: skip
_ICMP_FILTER, _BURST = 1, 64


def from_arp(packet: bytes, index: int, *, is_for_us: bool) -> Neighbor | None:
    if len(packet) < 28 or packet[2:6] != b"\x08\x00\x06\x04":
        return None
    state = neighbors.REACHABLE if is_for_us and packet[6:8] == _REPLY else neighbors.STALE
    return Neighbor(INET, index, packet[14:18], packet[8:14], state)


def from_advertisement(message: bytes, index: int) -> Neighbor | None:
    """The answer to a question by unicast need not name a MAC address."""
    if (
        len(message) < 24
        or message[:2] != bytes([_ADVERTISEMENT, 0])
        or not message[4] & (_SOLICITED | _OVERRIDES)
    ):
        return None
    mac = message[26:32] if message[24:26] == _TARGET_ADDRESS and len(message) >= 32 else b""
    return Neighbor(
        INET6, index, message[8:24], mac, neighbors.REACHABLE if message[4] & _SOLICITED else neighbors.STALE
    )


class Replies:
    """Both sockets get a packet after it has climbed the stack, and after the policers."""

    def __init__(self, namespace: Namespace, heard: Callable[[Neighbor], None]) -> None:
        self._namespace, self._heard = namespace, heard
        self._arp = namespace.socket(
            socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK, socket.htons(_ARP)
        )
        attach_filter(self._arp, _ONLY_NEWS)
        self._six = namespace.socket(
            socket.AF_INET6, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.IPPROTO_ICMPV6
        )
        blocked = (2**256 - 1 ^ 1 << _ADVERTISEMENT).to_bytes(32, "little")
        self._six.setsockopt(socket.IPPROTO_ICMPV6, _ICMP_FILTER, blocked)
        for option in (socket.IPV6_RECVPKTINFO, socket.IPV6_RECVHOPLIMIT):
            self._six.setsockopt(socket.IPPROTO_IPV6, option, 1)
        asyncio.get_running_loop().add_reader(self._arp, self._read, self._read_arp)
        asyncio.get_running_loop().add_reader(self._six, self._read, self._read_six)

    def _read(self, read: Callable[[], Neighbor | None]) -> None:
        with contextlib.suppress(OSError):
            for _ in range(_BURST):
                if (neighbor := read()) and neighbor.is_host:
                    self._heard(neighbor)

    def _read_arp(self) -> Neighbor | None:
        packet, (name, _, kind, *_) = self._arp.recvfrom(64)
        if kind == socket.PACKET_OTHERHOST:
            return None
        with self._namespace.entered():
            return from_arp(packet, socket.if_nametoindex(name), is_for_us=kind == socket.PACKET_HOST)

    def _read_six(self) -> Neighbor | None:
        message, notes, *_ = self._six.recvmsg(128, 128)
        told = {kind: value for _, kind, value in notes}
        if codec.number(told[socket.IPV6_HOPLIMIT]) != 255:
            return None
        return from_advertisement(message, codec.number(told[socket.IPV6_PKTINFO][16:20]))
