"""A route as a CE offers it to the others, and the copy of the winning offer that every CE's kernel holds.

zebra takes a route of an unknown protocol for the kernel's, and may redistribute it. The only protocol that
it always ignores is `redirect`, which Linux no longer uses, so a copy has that. Its metric puts it behind
every ordinary route, and has the protocol and the metric that the FEs are to see.

On the wire an offer is a route whose metric has its distance and its CE's id, since 0.1.0 installs it so.
"""

import functools
import struct
from dataclasses import replace
from typing import NamedTuple

from ce.frr import zapi
from forz import naming
from forz.netlink import codec, routes
from forz.netlink.codec import BODY, CREATE, INET, REPLACE, U32, number
from forz.netlink.routes import DST_OFFSET, PROTO_KERNEL, PROTOCOL_OFFSET, Route

MIRRORED = 70
"""The protocol of an offer on the wire, and of a copy that BIRD is to learn."""
OVERRIDE = 193
"""That of a copy in front of a local route that it beats. zebra takes it for its own, and ignores it."""
BGP, TOLD = zapi.BGP, zapi.SHARP
DISTANCES = {zapi.STATIC: 1, 191: 10, BGP: 20, 192: 90, 42: 100, 188: 110, 187: 115, 197: 115, 189: 120}
DISTANCES |= {190: 120, 12: 200}
"""By protocol. zebra gives any other route the top byte of its metric."""
_HIDDEN, _BOOT, _FRRS_METRIC, _IPV6_METRIC = 1, 3, 20, 1024
_ON_THE_WIRE, _OF_A_COPY, _MAX_PRIORITY = 0xFF, 0xFE, 0xFFFF
_DETAILS, _DETAIL = 0x466, struct.Struct("<BxHII")
"""An attribute that no kernel knows. It is left out if it would say what the distance suggests."""
_MAX_SHAPES = 50_000
Parts = tuple[bytes, bytes]
"""What goes before and after the destination in a request."""


class Shape(NamedTuple):
    """What routes in a kernel have in common that differ only in their destination."""

    protocol: int
    metric: int
    way: bytes
    """The request for it, with no destination, protocol or metric. Empty if it cannot be offered."""

    @property
    def is_copy(self) -> bool:
        return self.protocol in (_HIDDEN, MIRRORED, OVERRIDE)

    def request(self, flags: int = CREATE | REPLACE) -> Parts:
        return _parts(self._route().request(flags))

    def removal(self) -> Parts:
        return _parts(self._route().removal_of_first())

    def _route(self) -> Route:
        route = replace(Route.parse(self.way), protocol=self.protocol)
        route.attributes[routes.PRIORITY] = U32.pack(self.metric)
        return route


class Offer(NamedTuple):
    distance: int
    metric: int
    tag: int
    protocol: int
    priority: int
    """Its metric in the kernel."""
    way: bytes

    @staticmethod
    def of(shape: Shape) -> "Offer":
        """With the rank that a route has unless zebra says otherwise."""
        is_known = shape.protocol in DISTANCES
        distance = DISTANCES[shape.protocol] if is_known else shape.metric >> 24
        metric = 0 if is_known else shape.metric & 0xFFFFFF
        return Offer(distance, metric, 0, shape.protocol, min(shape.metric, _MAX_PRIORITY), shape.way)

    @staticmethod
    def left_as(copy: Shape) -> "Offer":
        """What an earlier run made this copy of. Nothing outranks it."""
        if copy.metric >> 24 == _OF_A_COPY:
            return Offer(0, 0, 0, copy.metric >> 16 & 0xFF, copy.metric & _MAX_PRIORITY, copy.way)
        return _usual(copy.metric >> 14 & 0xFF, copy.way)._replace(distance=0, metric=0)

    def copy(self, *, visible: bool) -> Shape:
        metric = _OF_A_COPY << 24 | self.protocol << 16 | self.priority
        return Shape(MIRRORED if visible else _HIDDEN, metric, self.way)

    def override(self, own_metric: int) -> Shape:
        """At the metric 0, IPv4 puts a new route before the others."""
        return Shape(OVERRIDE, max(own_metric - 1, int(self.way[BODY] != INET)), self.way)


def _parts(request: bytes) -> Parts:
    return request[:DST_OFFSET], request[DST_OFFSET + codec.ADDRESS_BYTES[request[BODY]] :]


def _usual(distance: int, way: bytes) -> Offer:
    protocol = next((each for each, usual in DISTANCES.items() if usual == distance), _BOOT)
    priority = _FRRS_METRIC if protocol != _BOOT else 0 if way[BODY] == INET else _IPV6_METRIC
    return Offer.of(Shape(protocol, priority, way))._replace(distance=distance)


@functools.lru_cache(_MAX_SHAPES)
def on_the_wire(ce: int, offer: Offer, flags: int, kind: int = codec.NEWROUTE) -> Parts:
    route = replace(Route.parse(offer.way), protocol=MIRRORED)
    route.attributes[routes.PRIORITY] = U32.pack(_ON_THE_WIRE << 24 | offer.distance << 14 | ce)
    if offer != _usual(offer.distance, offer.way):
        route.attributes[_DETAILS] = _DETAIL.pack(offer.protocol, offer.priority, offer.metric, offer.tag)
    return _parts(route.request(flags, kind))


def key_of(address: bytes, length: int, table: int) -> bytes:
    return address + bytes([length, 0, 0]) + U32.pack(table)


def parts_of(key: bytes) -> tuple[bytes, int, int]:
    """The address, the length and the table. That is 0 for a route with a TOS or a source."""
    size = 4 if len(key) == len(key_of(bytes(4), 0, 0)) else 16
    return key[:size], key[size], 0 if any(key[size + 1 : size + 3]) else number(key[size + 3 : size + 7])


class Read(NamedTuple):
    selector: bytes
    """With the destination before it, the key of a prefix in a table."""
    shape: Shape
    is_partial: bool
    """Whether a notification of it may speak of only some of a route's hops."""
    offer: tuple[int, Offer] | None
    """If it is one on the wire, with its CE."""


class Reader:
    def __init__(self, links: frozenset[int] = frozenset()) -> None:
        """`links` are those besides the ports that are the same on every CE."""
        self.links = links
        self._known: dict[bytes, Read | None] = {}

    def read(self, message: bytes) -> tuple[bytes, Read] | None:
        """A route's destination and the rest, from a kernel's message or a canonical one."""
        start = DST_OFFSET if message[DST_OFFSET - 2] == routes.DST else routes.KERNEL_DST_OFFSET
        if not (size := codec.ADDRESS_BYTES.get(message[BODY])):
            return None
        if message[start - 2 : start] != b"\x01\0":  # a default route
            found = self._read(message)
            return (Route.parse(message).attributes.get(routes.DST, bytes(size)), found) if found else None
        rest = message[BODY:start] + message[start + size :]
        if (found := self._known.get(rest)) is None and (found := self._read(message)):
            if len(self._known) >= _MAX_SHAPES:
                self._known.clear()
            if found.shape.protocol != PROTO_KERNEL:  # see routes.has_plain_layout
                self._known[rest] = found
        return (message[start : start + size], found) if found else None

    def for_the_fes(self, message: bytes) -> bytes | None:
        """A kernel's message as the FEs are to see it. They get the copies in place of what can be offered.

        So their tables are the same whichever CE leads, and whichever CE a route came from.
        """
        if not (read := self.read(message)):
            return message
        protocol, metric, way = shape = read[1].shape
        if not shape.is_copy:
            return None if way else message
        if protocol == OVERRIDE or metric >> 24 != _OF_A_COPY:
            return None
        priority = metric & _MAX_PRIORITY
        rest = message[PROTOCOL_OFFSET + 1 :].replace(
            codec.attribute(routes.PRIORITY, U32.pack(metric)),
            codec.attribute(routes.PRIORITY, U32.pack(priority)) if priority else b"",
            1,
        )
        head = U32.pack(PROTOCOL_OFFSET + 1 + len(rest)) + message[4:PROTOCOL_OFFSET]
        return head + bytes([metric >> 16 & 0xFF]) + rest

    def _read(self, message: bytes) -> Read | None:
        flat = Route.parse(message)
        protocol, metric = flat.protocol, number(flat.attributes.pop(routes.PRIORITY, b""))
        through_object = flat.attributes.pop(routes.NH_ID, None)  # ids mean nothing on another CE
        details = flat.attributes.pop(_DETAILS, b"")
        route = routes.canonical(flat.request(), live_hops_only=True)
        if route is None:
            return None
        found, hops = route.attributes, route.hops()
        selector = bytes([route.dst_len, route.tos, route.src_len]) + U32.pack(route.table)
        selector += found.get(routes.SRC, b"")
        is_partial = route.family != INET and not through_object and any(hop.gateway for hop in hops)
        is_shared = all(naming.is_port(e.device) or e.device in (naming.LOOPBACK, *self.links) for e in hops)
        is_offered = is_shared and protocol != PROTO_KERNEL and (route.type != routes.UNICAST or hops)
        if not (is_offered or Shape(protocol, metric, b"").is_copy):
            return Read(selector, Shape(protocol, metric, b""), is_partial, None)
        found.pop(routes.EXPIRES, None)
        found[routes.DST] = bytes(len(found[routes.DST]))
        if route.type > routes.MULTICAST:  # a kernel shows these with the loopback, and refuses them with it
            route.attributes = {k: v for k, v in found.items() if k not in routes.HOP_ATTRIBUTES}
        way, offer = replace(route, protocol=0).request(), None
        if is_offered and protocol == MIRRORED and metric >> 24 == _ON_THE_WIRE:
            made = _usual(metric >> 14 & 0xFF, way)
            if len(details) == _DETAIL.size:
                protocol_there, priority, its_metric, tag = _DETAIL.unpack(details)
                made = Offer(made.distance, its_metric, tag, protocol_there, priority, way)
            offer = metric & naming.MAX_ID, made
        return Read(selector, Shape(protocol, metric, way), is_partial, offer)
