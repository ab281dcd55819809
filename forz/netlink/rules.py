"""Policy rules, as they apply to a packet that is being forwarded."""

import struct
from dataclasses import dataclass
from typing import NamedTuple

from forz.netlink import codec, routes
from forz.netlink.codec import BODY, number

RULE = routes.RTMSG
FRA_DST, FRA_SRC, FRA_IIFNAME, FRA_PRIORITY, FRA_MARK, FRA_TABLE, FRA_PAD = 1, 2, 3, 6, 10, 15, 18
TO_TABLE, GOTO, NOP = 1, 2, 3
"""The other actions have the numbers of the route types blackhole, unreachable and prohibit."""
_GOTO, _FLOW, _TUNNEL, _SUPPRESS_GROUP, _SUPPRESS_LENGTH, _MASK, _OIFNAME = 4, 11, 12, 13, 14, 16, 17
_L3MDEV, _UIDS, _ORIGIN, _PROTOCOL, _SOURCE_PORTS, _DESTINATION_PORTS, _DSCP = 19, 20, 21, 22, 23, 24, 25
_UNDERSTOOD = {
    FRA_DST, FRA_SRC, FRA_IIFNAME, FRA_PRIORITY, FRA_MARK, FRA_TABLE, _GOTO, _FLOW, _TUNNEL, _SUPPRESS_LENGTH,
    _MASK, _OIFNAME, _L3MDEV, _UIDS, _ORIGIN, _PROTOCOL, _SOURCE_PORTS, _DESTINATION_PORTS, _DSCP,
}  # fmt: skip
FULL_MASKS = {28: b"\xff\xff", 29: b"\xff\xff", 30: b"\x3f"}  # of the ports and the DSCP
INVERT = 0x2
_NONE = b"\xff" * 4
_RANGE = struct.Struct("<HH")


class Flow(NamedTuple):
    destination: bytes
    source: bytes
    interface: str = ""
    tos: int = 0
    protocol: int = 0
    source_port: int = 0
    destination_port: int = 0
    mark: int = 0


def covers(prefix: bytes, length: int, address: bytes) -> bool:
    return not (int.from_bytes(prefix) ^ int.from_bytes(address)) >> max(8 * len(address) - length, 0)


@dataclass(frozen=True)
class Rule:
    family: int
    priority: int
    action: int
    table: int
    target: int
    suppress: int
    """Results with a prefix of at most this length are passed over; -1 for none."""
    destination: tuple[bytes, int]
    source: tuple[bytes, int]
    interface: str
    tos: tuple[int, int]
    """A value and a mask."""
    protocol: int
    source_ports: tuple[int, int]
    destination_ports: tuple[int, int]
    invert: bool
    possible: bool
    """False if it selects by what no forwarded packet has by itself, such as a mark or a user."""
    universal: bool
    understood: bool
    mark: tuple[int, int]
    """A value and a mask."""
    is_for_vrfs: bool
    is_for_own: bool
    """It selects by what only the router's own packets have."""

    @staticmethod
    def parse(request: bytes) -> "Rule":
        family, dst_len, src_len, tos, table, _, _, action, flags = RULE.unpack_from(request, BODY)
        found = codec.attributes(request, BODY + RULE.size)
        found = {
            k: v for k, v in found.items() if v != FULL_MASKS.get(k) and (k, v) != (_SUPPRESS_GROUP, _NONE)
        }
        get = found.get
        ports = [
            _RANGE.unpack(get(k, b"\0\0\xff\xff")[:4].ljust(4)) for k in (_SOURCE_PORTS, _DESTINATION_PORTS)
        ]
        mask = number(get(_MASK, _NONE * (FRA_MARK in found)))
        marked = number(get(FRA_MARK, b"")) & mask
        is_for_own = bool(number(get(_UIDS, b"")[:4]) or found.keys() & {_OIFNAME, _TUNNEL})
        local = marked or is_for_own or _L3MDEV in found
        selects = found.keys() & {FRA_IIFNAME, _PROTOCOL, _SOURCE_PORTS, _DESTINATION_PORTS, _DSCP}
        legacy_tos = (tos, (0x1C if family == codec.INET else 0xFC) if tos else 0)
        return Rule(
            family, number(get(FRA_PRIORITY, b"")), action, number(get(FRA_TABLE, b"")) or table,
            number(get(_GOTO, b"")), int.from_bytes(get(_SUPPRESS_LENGTH, _NONE), "little", signed=True),
            (get(FRA_DST, b""), dst_len), (get(FRA_SRC, b""), src_len), codec.string(get(FRA_IIFNAME, b"")),
            (number(found[_DSCP]) << 2, 0xFC) if _DSCP in found else legacy_tos,
            number(get(_PROTOCOL, b"")), ports[0], ports[1], bool(flags & INVERT), not local,
            not (dst_len or src_len or tos or selects or local or flags & INVERT),
            found.keys() <= _UNDERSTOOD, (marked, mask), _L3MDEV in found, is_for_own,
        )  # fmt: skip

    def matches(self, flow: Flow) -> bool:
        return self.invert != (
            not (self.is_for_own or self.is_for_vrfs)
            and flow.mark & self.mark[1] == self.mark[0]
            and covers(*self.destination, flow.destination)
            and covers(*self.source, flow.source)
            and self.interface in ("", flow.interface)
            and flow.tos & self.tos[1] == self.tos[0]
            and self.protocol in (0, flow.protocol)
            and self.source_ports[0] <= flow.source_port <= self.source_ports[1]
            and self.destination_ports[0] <= flow.destination_port <= self.destination_ports[1]
        )
