"""Nexthop objects and groups."""

import struct

from forz.netlink import codec
from forz.netlink.codec import BODY

NHMSG = struct.Struct("<BBBxI")
ID, GROUP, GROUP_TYPE, BLACKHOLE, OIF, GATEWAY = range(1, 7)
ENCAP, RESILIENT = 8, 12
_MEMBER = struct.Struct("<IHxx")


def attributes(message: bytes) -> codec.Attributes:
    return codec.attributes(message, BODY + NHMSG.size)


def request(header: bytes, found: codec.Attributes) -> bytes:
    body = header + codec.pack(found, nested=(ENCAP, RESILIENT))
    return codec.message(codec.NEWNEXTHOP, codec.CREATE | codec.REPLACE, body)


def identity(message: bytes) -> int:
    return codec.number(attributes(message).get(ID, b""))


def members(found: codec.Attributes) -> list[tuple[int, int]]:
    """The ids in a group, each with its weight less one."""
    group = found.get(GROUP, b"")
    return list(_MEMBER.iter_unpack(group[: len(group) - len(group) % _MEMBER.size]))


def edited(message: bytes, *, new_id: int = 0, new_members: list[tuple[int, int]] | None = None) -> bytes:
    """The request for one that is otherwise the same."""
    found = attributes(message)
    if new_id:
        found[ID] = codec.U32.pack(new_id)
    if new_members:
        found[GROUP] = b"".join(_MEMBER.pack(*each) for each in new_members)
    return request(message[BODY : BODY + NHMSG.size], found)
