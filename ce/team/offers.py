"""A CE's own routes, in the form in which the others install them.

The metric of an offer says everything about its rank. Its top byte is 255, which zebra reads as the worst
distance, so FRR prefers any route of its own. Below that come the protocol's distance, and the CE's id.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from forz import naming
from forz.netlink import codec, routes
from forz.netlink.codec import BODY, CREATE, INET, REPLACE, U32, number
from forz.netlink.routes import DST_OFFSET, Route
from forz.replication.image import BLOCKS, FAMILY_BLOCKS, FIRST_BLOCK, Image, block_of

MIRRORED = 70
"""The protocol number of an installed offer."""
OVERRIDE = 193
"""That of a copy which outranks a local route. zebra takes the number for its own, and ignores the copy."""
BGP = 186
_DISTANCES = {196: 1, BGP: 20, 192: 90, 42: 100, 188: 110, 187: 115, 189: 120, 190: 120, 12: 200}
_BY_HAND = 250
_WORST = 0xFF << 24
_MAX_SHAPES = 50_000
_NEW_REPLACE = codec.message(codec.NEWROUTE, CREATE | REPLACE, b"")[4:8]
_DELETE = codec.message(codec.DELROUTE, 0, b"")[4:8]


class Shape(NamedTuple):
    """What routes that differ only in their destination have in common."""

    selector: bytes
    """With the destination before it, the key of a prefix in a table."""
    protocol: int
    metric: int
    whole: bool
    """Whether a notification of it is sure to speak of the whole route."""
    offer: tuple[bytes, bytes] | None
    """What goes before and after the destination. None if it cannot be offered."""


def owner_of(metric: int) -> int:
    return metric & naming.MAX_ID


def replacing(request: bytes) -> bytes:
    return request[:4] + _NEW_REPLACE + request[8:]


def removing(request: bytes) -> bytes:
    return request[:4] + _DELETE + request[8:]


def override(offer: bytes, own_metric: int) -> bytes:
    """At the metric 0, IPv4 puts a new route before the others."""
    route = Route.parse(offer)
    route.attributes[routes.PRIORITY] = U32.pack(max(own_metric - 1, route.family != INET))
    return replace(route, protocol=OVERRIDE).request(CREATE)


class Reader:
    def __init__(self, ce: int, links: frozenset[int] = frozenset()) -> None:
        """`links` are those besides the ports that are the same on every CE."""
        self._ce, self.links = ce, links
        self._shapes: dict[bytes, Shape | None] = {}

    def read(self, message: bytes) -> tuple[bytes, Shape] | None:
        """A route's destination and shape, from a kernel's message or a canonical one."""
        plain = routes.has_plain_layout(message)
        start = DST_OFFSET if message[DST_OFFSET - 2] == routes.DST else routes.KERNEL_DST_OFFSET
        if message[BODY] not in codec.ADDRESS_BYTES:
            return None
        end = start + codec.ADDRESS_BYTES[message[BODY]]
        if start != DST_OFFSET and not plain:
            route = Route.parse(message)
            shape = self._shape(message)
            return (route.attributes.get(routes.DST, bytes(end - start)), shape) if shape else None
        rest = message[BODY:start] + message[end:]
        if rest not in self._shapes:
            if len(self._shapes) >= _MAX_SHAPES:
                self._shapes.clear()
            self._shapes[rest] = self._shape(message)
        shape = self._shapes[rest]
        return (message[start:end], shape) if shape else None

    def _shape(self, message: bytes) -> Shape | None:
        flat = Route.parse(message)
        through_object = flat.attributes.pop(routes.NH_ID, None)  # ids mean nothing on another CE
        route = routes.canonical(flat.request(), live_hops_only=True)
        if route is None:
            return None
        found, hops = route.attributes, route.hops()
        found.pop(routes.EXPIRES, None)
        selector = (
            bytes([route.dst_len, route.tos, route.src_len])
            + U32.pack(route.table)
            + found.get(routes.SRC, b"")
        )
        protocol, metric = route.protocol, number(found.get(routes.PRIORITY, b""))
        whole = route.family == INET or bool(through_object)
        shared = all(
            naming.is_port(hop.device) or hop.device in (naming.LOOPBACK, *self.links) for hop in hops
        )
        if protocol == routes.PROTO_KERNEL or not shared or (route.type == routes.UNICAST and not hops):
            return Shape(selector, protocol, metric, whole, None)
        if protocol not in (MIRRORED, OVERRIDE):
            route.protocol = MIRRORED
            found[routes.PRIORITY] = U32.pack(_WORST | _DISTANCES.get(protocol, _BY_HAND) << 14 | self._ce)
        if route.type > routes.MULTICAST:  # a kernel shows these with the loopback, and refuses them with it
            route.attributes = {k: v for k, v in found.items() if k not in routes.HOP_ATTRIBUTES}
        request = route.request()
        offer = request[:DST_OFFSET], request[DST_OFFSET + len(found[routes.DST]) :]
        return Shape(selector, protocol, metric, whole or len(hops) < 2, offer)


class Offers:
    """One CE's: at most one for each prefix of each table."""

    def __init__(self) -> None:
        self.lineage = ""
        self._blocks: list[dict[bytes, bytes]] = [{} for _ in range(BLOCKS)]
        self._all: dict[bytes, bytes] = {}
        self.get, self.items = self._all.get, self._all.items

    def __len__(self) -> int:
        return len(self._all)

    def put(self, key: bytes, offer: bytes | None) -> bytes | None:
        """Returns the one before."""
        old = self._all.get(key)
        if offer:
            self._all[key] = self._blocks[block_of(routes.destination(offer))][key] = offer
        elif old:
            del self._all[key], self._blocks[block_of(routes.destination(old))][key]
        return old

    def dump(self, family: int, image: Image) -> Iterator[None]:
        for index in range(FIRST_BLOCK[family], FIRST_BLOCK[family] + FAMILY_BLOCKS):
            if block := self._blocks[index]:
                image.blocks[index] += b"".join([block[key] for key in sorted(block)])
                image.counts[family] += len(block)
                if index % 32 == 0:
                    yield
