"""Whom an element greets by unicast, so that a router needs no multicast. Does no I/O.

The operator's peers are greeted for as long as they are not members. So are, for a while, the elements that a
member has told of, and the members that were lost while they depended on unicast.
"""

import socket
import struct
from collections.abc import Collection, Iterable

from forz.errors import malformed
from forz.protocol.messages import Address

MAX_GREETED = 4096
TOLD_FOR, LOST_FOR = 10.0, 86400.0
_ENDPOINT = struct.Struct("!4sH")


def pack(addresses: Iterable[Address]) -> bytes:
    return b"".join(_ENDPOINT.pack(socket.inet_aton(host), port) for host, port in addresses)


def unpack(data: bytes) -> list[Address]:
    if len(data) % _ENDPOINT.size:
        raise malformed("a list of elements is cut short")
    return [(socket.inet_ntoa(host), port) for host, port in _ENDPOINT.iter_unpack(data)]


class Greetings:
    def __init__(self) -> None:
        self.given: list[Address] = []
        self._until: dict[Address, float] = {}

    def add(self, addresses: Iterable[Address], until: float) -> list[Address]:
        """Returns those that are new."""
        new = []
        for address in addresses:
            if address in self._until:
                self._until[address] = max(self._until[address], until)
            elif len(self._until) < MAX_GREETED:
                self._until[address] = until
                new.append(address)
        return new

    def due(self, present: Collection[Address], now: float) -> list[Address]:
        """`present` has the members' endpoints, and our own."""
        self._until = {each: end for each, end in self._until.items() if end > now and each not in present}
        return [each for each in dict.fromkeys((*self.given, *self._until)) if each not in present]
