"""A routing table to measure with, and how to write it to a kernel as fast as that goes."""

import random
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from forz.netlink import codec, describe, routes
from forz.netlink.codec import INET, INET6
from forz.netlink.routes import Route

MAX_ROUTES = 5_000_000
PROTO_BGP = 186
# Each length's share of the IPv4 table that RouteViews saw on 2015-11-01, in thousandths.
_LENGTHS = dict(
    zip(range(13, 33), (1, 2, 3, 22, 13, 22, 45, 65, 69, 108, 95, 534, 2, 2, 1, 2, 3, 4, 0, 7), strict=True)
)
_UNROUTABLE = (0, 10, 127, 172, 192, 198, 203)  # first bytes that hold private and test ranges


class Prefix(NamedTuple):
    address: bytes
    length: int

    def __str__(self) -> str:
        return f"{describe.address(self.address)}/{self.length}"


@dataclass
class Table:
    name: str
    prefixes: list[Prefix]
    warnings: list[str] = field(default_factory=list)
    paths: dict[Prefix, bytes] = field(default_factory=dict)
    """From an MRT file: the first AS_PATH of each prefix, with four bytes a number."""


def generate(count: int, seed: int = 1) -> Table:
    """Sorted, and in clusters of neighbouring prefixes, as real tables are."""
    draw, found = random.Random(seed), set[tuple[int, int]]()
    first_bytes = [byte for byte in range(224) if byte not in _UNROUTABLE]
    while len(found) < count:
        address = draw.choice(first_bytes) << 24 | draw.getrandbits(24)
        for length in draw.choices(list(_LENGTHS), list(_LENGTHS.values()), k=min(16, count - len(found))):
            size = 1 << 32 - length
            address = (address + size - 1) // size * size
            if address >> 24 in first_bytes:
                found.add((address, length))
            address += size * draw.choice((0, 1, 1, 1, 2, 4))
    return Table("generated", [Prefix(address.to_bytes(4), length) for address, length in sorted(found)])


def requests(
    prefixes: Sequence[Prefix],
    gateway: Callable[[int, int], bytes],
    device: int = 0,
    kind: int = codec.NEWROUTE,
    more: codec.Attributes | None = None,
) -> list[bytes]:
    """Canonical requests. `gateway` is given a route's position and the length of its address.

    A removal with an empty gateway takes the route whichever it has. Each route gets the attributes `more`.
    """
    templates: dict[tuple[int, bytes], tuple[bytes, bytes]] = {}
    made = []
    for position, (address, length) in enumerate(prefixes):
        key = (length, gateway(position, len(address)))
        if key not in templates:
            found = (
                {routes.DST: address}
                | ({routes.GATEWAY: key[1]} if key[1] else {})
                | ({routes.OIF: struct.pack("<I", device)} if device else {})
                | (more or {})
            )
            family = INET if len(address) == 4 else INET6
            route = Route(family, length, 0, 0, routes.MAIN_TABLE, PROTO_BGP, 0, routes.UNICAST, 0, found)
            request = route.request(codec.CREATE | codec.REPLACE if kind == codec.NEWROUTE else 0, kind)
            templates[key] = request[: routes.DST_OFFSET], request[routes.DST_OFFSET + len(address) :]
        made.append(address.join(templates[key]))
    return made
