"""Addresses, and the routes that Linux makes of them."""

import ipaddress
import struct
from dataclasses import dataclass
from functools import cached_property

from forz import naming
from forz.errors import malformed
from forz.netlink import codec, routes
from forz.netlink.codec import BODY, INET, U32, number
from forz.netlink.routes import Route

IFADDR = struct.Struct("<BBBBI")
ADDRESS, LOCAL, LABEL, BROADCAST, FLAGS, METRIC = 1, 2, 3, 4, 8, 9
NO_DAD, DAD_FAILED, NO_PREFIX_ROUTE = 0x2, 0x8, 0x200


def attributes(message: bytes) -> codec.Attributes:
    return codec.attributes(message, BODY + IFADDR.size)


@dataclass(frozen=True)
class Address:
    family: int
    index: int
    local: bytes
    peer: bytes
    length: int
    broadcast: bytes
    metric: int
    routed: bool

    @staticmethod
    @codec.remembered
    def parse(request: bytes) -> "Address":
        family, length, _, _, index = IFADDR.unpack_from(request, BODY)
        get = attributes(request).get
        peer = get(ADDRESS, b"")
        local, size = get(LOCAL, peer), codec.ADDRESS_BYTES[family]
        if {len(local), len(peer)} != {size} or length > 8 * size:
            raise malformed("an address has the wrong length")
        routed = not number(get(FLAGS, b"")) & NO_PREFIX_ROUTE
        metric = number(get(METRIC, b""))
        return Address(family, index, local, peer, length, get(BROADCAST, b""), metric, routed)

    @cached_property
    def subnet(self) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
        return ipaddress.ip_network((self.peer, self.length), strict=False)

    def own_prefixes(self) -> list[tuple[bytes, int, int]]:
        """What it makes the router's own: each prefix's address and length, and the type of its route."""
        start, bits = self.subnet.network_address.packed, 8 * len(self.local)
        found = [(self.local, bits, routes.LOCAL)]
        if self.family != INET:
            return found + [(start, bits, routes.ANYCAST)] * (0 < self.length < 127 and start != self.local)
        if self.index == naming.LOOPBACK and self.routed and self.length < bits and any(start):
            found.append((start, self.length, routes.LOCAL))
        ends = {self.broadcast, self.subnet.broadcast_address.packed if self.length < 31 else b""}
        return found + [(end, bits, routes.BROADCAST) for end in ends - {b"", self.local} if len(end) == 4]

    def connected_route(self) -> Route | None:
        """For IPv4. The CE sends those of IPv6."""
        start = self.subnet.network_address.packed
        alone = self.length == 32 and self.peer == self.local
        if self.family != INET or not self.routed or self.index == naming.LOOPBACK or alone or not any(start):
            return None
        found = {routes.DST: start, routes.OIF: U32.pack(self.index), routes.PREFSRC: self.local}
        found |= {routes.PRIORITY: U32.pack(self.metric)} if self.metric else {}
        return Route(
            INET, self.length, 0, 0, routes.MAIN_TABLE, routes.PROTO_KERNEL, routes.SCOPE_LINK,
            routes.UNICAST, 0, found,
        )  # fmt: skip
