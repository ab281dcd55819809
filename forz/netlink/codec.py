"""The framing of rtnetlink: messages and attributes, little-endian."""

import functools
import struct
from collections.abc import Callable, Mapping
from typing import TypeVar

from forz.errors import malformed

HEADER = struct.Struct("<IHHII")
T = TypeVar("T")
_REMEMBERED, _LONGEST_REMEMBERED = 10_000, 4096
BODY = HEADER.size
U32 = struct.Struct("<I")
_ATTRIBUTE = struct.Struct("<HH")

INET, BRIDGE, INET6, MPLS = 2, 7, 10, 28
ADDRESS_BYTES = {INET: 4, INET6: 16}

ERROR, DONE = 2, 3
NEWLINK, DELLINK, GETLINK = 16, 17, 18
NEWADDR, DELADDR, GETADDR = 20, 21, 22
NEWROUTE, DELROUTE, GETROUTE = 24, 25, 26
NEWNEIGH, DELNEIGH, GETNEIGH = 28, 29, 30
NEWRULE, DELRULE, GETRULE = 32, 33, 34
NEWNETCONF = 80
NEWNEXTHOP, DELNEXTHOP, GETNEXTHOP = 104, 105, 106
NEWLINKPROP, DELLINKPROP = 108, 109

REQUEST, ACK, DUMP_INTERRUPTED = 0x1, 0x4, 0x10
REPLACE, EXCLUSIVE, CREATE, APPEND = 0x100, 0x200, 0x400, 0x800
DUMP = 0x300
NESTED = 0x8000

Attributes = dict[int, bytes]


def message(kind: int, flags: int, body: bytes) -> bytes:
    return HEADER.pack(BODY + len(body), kind, REQUEST | flags, 0, 0) + body


def attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(4 + len(value), kind) + value + bytes(-len(value) % 4)


def pack(attributes: Mapping[int, bytes], nested: tuple[int, ...] = ()) -> bytes:
    """Attributes in the order of their types."""
    return b"".join(
        attribute(kind | NESTED if kind in nested else kind, attributes[kind]) for kind in sorted(attributes)
    )


def remembered(read: Callable[[bytes], T]) -> Callable[[bytes], T]:
    """For a pure function of a message's body. Each dump of a large router repeats most of the last one."""
    cached = functools.lru_cache(_REMEMBERED)(lambda body: read(bytes(BODY) + body))

    @functools.wraps(read)
    def recall(netlink: bytes) -> T:
        return cached(netlink[BODY:]) if BODY < len(netlink) <= _LONGEST_REMEMBERED else read(netlink)

    return recall


def attribute_list(data: bytes, offset: int = 0) -> list[tuple[int, bytes]]:
    found, end, head_at = [], len(data), _ATTRIBUTE.unpack_from
    while offset + 4 <= end:
        length, kind = head_at(data, offset)
        if length < 4 or offset + length > end:
            raise malformed("a Netlink attribute has an impossible length")
        found.append((kind & 0x3FFF, data[offset + 4 : offset + length]))
        offset += (length + 3) & ~3
    return found


def attributes(data: bytes, offset: int = 0) -> Attributes:
    return dict(attribute_list(data, offset))


def split(batch: bytes) -> list[bytes]:
    messages = []
    offset, end = 0, len(batch)
    length_at = U32.unpack_from
    while end - offset >= BODY:
        length = (length_at(batch, offset)[0] + 3) & ~3
        if length < BODY:
            break
        messages.append(batch[offset : offset + length])
        offset += length
    if offset != end:
        raise malformed("a Netlink message has an impossible length")
    return messages


def kind_of(netlink: bytes) -> int:
    return netlink[4] | netlink[5] << 8


def class_of(netlink: bytes) -> int:
    """The NEW type of a NEW or DEL message."""
    return kind_of(netlink) & ~1


def is_route(netlink: bytes) -> bool:
    return netlink[4] in (NEWROUTE, DELROUTE)


def index_of(netlink: bytes) -> int:
    """The link that a message about a link, an address or a neighbour names."""
    return number(netlink[BODY + 4 : BODY + 8])


def flags_of(netlink: bytes) -> int:
    return netlink[6] | netlink[7] << 8


def sender_of(netlink: bytes) -> int:
    """The port id of the socket whose request caused a notification; 0 for the kernel itself."""
    return number(netlink[12:16])


def number(value: bytes) -> int:
    return int.from_bytes(value, "little")


def string(value: bytes) -> str:
    return value.partition(b"\0")[0].decode(errors="replace")


def c_string(text: str) -> bytes:
    return text.encode() + b"\0"
