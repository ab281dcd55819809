"""The little of zebra's protocol for its clients that a CE needs, as FRR 8.4 and 10 speak it. Does no I/O."""

import struct
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from forz.errors import malformed
from forz.netlink import routes
from forz.netlink.codec import ADDRESS_BYTES, INET

HEADER = struct.Struct("!HBBIH")
"""The length, a marker, the version, the VRF and the command."""
_ROUTE = struct.Struct("!BHIIBBB")
_MARKER, _VERSION, _UNICAST = 254, 6, 1
_ADD, _DELETE, _SUBSCRIBE, _HELLO, _CAPABILITIES = 8, 9, 11, 18, 19
_TRACK, _UNTRACK, _TRACKED, _SELECTED, _UNSELECTED = 20, 21, 22, 30, 31
_HOPS, _DISTANCE, _METRIC, _TAG, _MTU, _SOURCE, _COLOR = 1, 2, 4, 8, 0x10, 0x20, 0x200
_BY_DISTANCE = 0x40
_OURS = 1 << 30
"""A flag that zebra gives no meaning, and repeats when it tells of the route."""
_BY_LINK, _BY_IPV4, _BY_IPV6, _DISCARD = 1, 3, 5, 6
_DISCARDS = {routes.BLACKHOLE: 1, routes.UNREACHABLE: 2, routes.PROHIBIT: 3}

KERNEL, BGP, STATIC, SHARP = 0, 186, 196, 194
"""A type of route is named here by the protocol number that zebra installs it with."""
NAMES = {
    "kernel": KERNEL, "static": STATIC, "rip": 189, "ripng": 190, "ospf": 188, "ospf6": 188, "isis": 187,
    "bgp": BGP, "eigrp": 192, "nhrp": 191, "babel": 42, "sharp": SHARP, "openfabric": 197,
}  # fmt: skip
_TYPES = {1: KERNEL, 3: STATIC, 4: 189, 5: 190, 6: 188, 7: 188, 8: 187, 9: BGP, 11: 192, 12: 191, 22: 42}
_TYPES |= {23: SHARP, 26: 197}
_OSPF6 = 7
PROTOCOLS = frozenset(_TYPES.values()) - {KERNEL}


class Prefix(NamedTuple):
    vrf: int
    address: bytes
    length: int

    def packed(self) -> bytes:
        return bytes([self.length]) + self.address[: (self.length + 7) // 8]

    @property
    def family(self) -> int:
        return next(family for family, size in ADDRESS_BYTES.items() if size == len(self.address))


class Selected(NamedTuple):
    """The route that zebra has chosen for a prefix."""

    protocol: int
    distance: int
    metric: int
    tag: int = 0
    is_ours: bool = False


class Hop(NamedTuple):
    vrf: int
    device: int
    gateway: bytes
    onlink: bool


class News(NamedTuple):
    prefix: Prefix
    route: Selected | None
    is_tracked: bool
    """It answers `track`, and not `subscribe`."""


@dataclass(frozen=True)
class Dialect:
    shift: int
    """FRR 10 has one more command, and one more type of route, before nearly all that are used here."""

    def hello(self) -> bytes:
        """In the name of no protocol, so that zebra keeps the routes when the connection ends."""
        return self._message(_HELLO, 0, bytes(9 - self.shift))

    def is_greeting(self, command: int) -> bool:
        return command == _CAPABILITIES + self.shift

    def subscribe(self, vrf: int, protocols: Iterable[int]) -> bytes:
        kinds = [self._number(kind) for kind, protocol in _TYPES.items() if protocol in protocols]
        return b"".join(
            self._message(_SUBSCRIBE, vrf, bytes([afi, kind, 0, 0])) for afi in (1, 2) for kind in kinds
        )

    def track(self, prefix: Prefix, *, wanted: bool) -> bytes:
        body = struct.pack("!xBHHB", not prefix.length, _UNICAST, prefix.family, prefix.length)
        return self._message(_TRACK if wanted else _UNTRACK, prefix.vrf, body + prefix.address)

    def add(self, prefix: Prefix, route: Selected, kind: int, hops: list[Hop]) -> bytes:
        """`kind` is the kernel's type of the route. Nothing if zebra has no such."""
        if kind in _DISCARDS:
            listed = [struct.pack("!IBxB", prefix.vrf, _DISCARD, _DISCARDS[kind])]
        elif kind == routes.UNICAST:
            by = {0: _BY_LINK, 4: _BY_IPV4, 16: _BY_IPV6}
            listed = [
                struct.pack("!IBB", e.vrf, by[len(e.gateway)], e.onlink) + e.gateway + e.device.to_bytes(4)
                for e in hops
            ]
        else:
            return b""
        return self._route(_ADD, prefix, route, _HOPS, len(listed).to_bytes(2) + b"".join(listed))

    def delete(self, prefix: Prefix, route: Selected) -> bytes:
        return self._route(_DELETE, prefix, route, 0, b"")

    def read(self, vrf: int, command: int, body: bytes) -> News | None:
        """Raises `Rejected`."""
        try:
            if command - self.shift in (_SELECTED, _UNSELECTED):
                return self._selection(vrf, body, is_there=command - self.shift == _SELECTED)
            return self._tracked(vrf, body) if command - self.shift == _TRACKED else None
        except (struct.error, LookupError):
            raise malformed("a message of zebra's is cut short, or has an unknown family") from None

    def _selection(self, vrf: int, body: bytes, *, is_there: bool) -> News | None:
        """Its numbers are read from the end, since the next hops before them differ between versions."""
        kind, _, flags, parts, _, family, length = _ROUTE.unpack_from(body)
        size = ADDRESS_BYTES[family]
        prefix = Prefix(vrf, body[_ROUTE.size :][: min((length + 7) // 8, size)].ljust(size, b"\0"), length)
        protocol = self._protocol(kind)
        if protocol is None or parts & _SOURCE:
            return None
        layout = "!BI" + "I" * bool(parts & _TAG) + "4x" * bool(parts & _MTU)
        distance, metric, *tag = struct.unpack(layout, body[-struct.calcsize(layout) :])
        route = Selected(protocol, distance, metric, sum(tag), bool(flags & _OURS))
        return News(prefix, route if is_there else None, is_tracked=False)

    def _tracked(self, vrf: int, body: bytes) -> News:
        """zebra answers with the longest match, which counts only if it is the prefix itself."""
        parts, family, length = struct.unpack_from("!I2xHB", body)
        size = ADDRESS_BYTES[family]
        address, found, kind, distance, metric = struct.unpack_from(
            f"!{size}s2xB{size + 4 * bool(parts & _COLOR)}xB2xBI", body, 9
        )
        protocol = self._protocol(kind)
        route = Selected(protocol, distance, metric) if protocol is not None and found == length else None
        return News(Prefix(vrf, address, length), route, is_tracked=True)

    def _route(self, command: int, prefix: Prefix, route: Selected, parts: int, hops: bytes) -> bytes:
        kind = next(kind for kind, protocol in _TYPES.items() if protocol == route.protocol)
        kind = _OSPF6 if _TYPES[_OSPF6] == route.protocol and prefix.family != INET else kind
        flags = _OURS | _BY_DISTANCE * (route.protocol == STATIC)
        parts |= _DISTANCE | _METRIC | _TAG
        head = struct.pack("!BHIIBB", self._number(kind), 0, flags, parts, _UNICAST, prefix.family)
        tail = struct.pack("!BII", route.distance, route.metric, route.tag)
        return self._message(command, prefix.vrf, head + prefix.packed() + hops + tail)

    def _number(self, kind: int) -> int:
        return kind + self.shift * (_TYPES[kind] != KERNEL)

    def _protocol(self, number: int) -> int | None:
        return next((protocol for kind, protocol in _TYPES.items() if self._number(kind) == number), None)

    def _message(self, command: int, vrf: int, body: bytes) -> bytes:
        return HEADER.pack(HEADER.size + len(body), _MARKER, _VERSION, vrf, command + self.shift) + body


DIALECTS = {8: Dialect(0), 10: Dialect(1)}
"""By FRR's major version."""
