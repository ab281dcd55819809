"""The routing decision: rules, then tables, then the longest prefix with a usable route, then one hop."""

from collections.abc import Iterator
from typing import NamedTuple
from zlib import crc32

from fe.backends.pcap.fib import Fib
from fe.backends.pcap.routes import Hop, Shape
from fe.router.links import BY_THE_CE
from forz.netlink import routes, rules
from forz.netlink.codec import INET, INET6
from forz.netlink.rules import Flow

NO_ROUTE, UNKNOWN = 0, -1
"""Beside Linux's route types. `UNKNOWN` is what only a kernel can decide."""


class Decision(NamedTuple):
    type: int
    hops: list[Hop] = []  # noqa: RUF012
    shape: Shape | None = None
    start: bytes = b""


def decide(fib: Fib, flow: Flow) -> Decision:
    family = INET if len(flow.destination) == 4 else INET6
    skip_until = 0
    for rule in fib.rules[family]:
        if rule.priority < skip_until:
            continue
        if not rule.understood:
            return Decision(UNKNOWN)
        if not (rule.universal or rule.matches(flow)) or rule.action == rules.NOP:
            continue
        if rule.action == rules.GOTO:
            if any(each.priority == rule.target for each in fib.rules[family]):
                skip_until = rule.target
            continue
        if rule.action != rules.TO_TABLE:
            return Decision(NO_ROUTE if rule.action == routes.UNREACHABLE else rule.action)
        if rule.table == routes.LOCAL_TABLE:
            for _, kind in fib.own[family].matches(flow.destination):
                return Decision(kind)
        for found in _candidates(fib, family, rule.table, flow):
            assert found.shape
            refuses = family == INET and found.type >= routes.BLACKHOLE
            if found.type != routes.THROW and (found.shape.length > rule.suppress or refuses):
                return found
            break
    return Decision(NO_ROUTE)


def _candidates(fib: Fib, family: int, table: int, flow: Flow) -> Iterator[Decision]:
    prefixes = fib.routes.tables[family].get(table)
    for start, shapes in prefixes.matches(flow.destination) if prefixes else ():
        by_source = shapes[0].source_length and any(each.source_length and not each.gone for each in shapes)
        for shape in shapes:
            if shape.gone or (shape.tos and shape.tos != flow.tos & 0x1C):
                continue
            if by_source and not _is_for(shape, flow.source):
                continue
            hops = fib.nexthops.get(shape.nexthop, []) if shape.nexthop else shape.hops
            kind = routes.UNICAST if shape.nexthop and shape.type == routes.BLACKHOLE else shape.type
            if hops is None or kind != routes.UNICAST:
                yield Decision(routes.BLACKHOLE if hops is None else kind, [], shape, start)
            elif usable := [hop for hop in hops if _usable(fib, family, hop)]:
                yield Decision(kind, usable, shape, start)


def _is_for(shape: Shape, source: bytes) -> bool:
    """Once a prefix has a route for some sources, Linux passes over its routes for all."""
    return bool(shape.source_length) and rules.covers(shape.source, shape.source_length, source)


def _usable(fib: Fib, family: int, hop: Hop) -> bool:
    link = fib.links.get(hop.device)
    if link is None or link.carrier:
        return link is not None or hop.device == BY_THE_CE
    return link.up and not fib.setting(family, hop.device, "ignore_routes_with_linkdown")


def choose(fib: Fib, hops: list[Hop], flow: Flow) -> Hop:
    """By the flow's addresses, and with a hash policy other than 0 by its ports too."""
    if len(hops) == 1:
        return hops[0]
    key = flow.source + flow.destination
    if fib.settings.get(f"ipv{4 if len(key) == 8 else 6}/fib_multipath_hash_policy", "0") != "0":
        key += (flow.protocol << 32 | flow.source_port << 16 | flow.destination_port).to_bytes(5)
    point = (crc32(key) * 0x9E3779B1 & 0xFFFFFFFF) * sum(hop.weight for hop in hops) >> 32
    for hop in hops:
        point -= hop.weight
        if point < 0:
            break
    return hop


def source_for(fib: Fib, peer: bytes, device: int) -> bytes:
    """The router's address for talking to `peer` on a link; empty if it has none of that family."""
    scoped = peer[:2] == b"\xfe\x80" and len(peer) == 16

    def merit(index: int, local: bytes, length: int) -> tuple[bool, ...]:
        in_scope = len(local) == 4 or (local[:2] == b"\xfe\x80") == scoped
        return in_scope, local not in fib.not_preferred, index == device, rules.covers(local, length, peer)

    own = [
        each
        for each in fib.addresses
        if len(each.local) == len(peer) and (each.index == device or each.local[0] not in (0, 127, 0xFE))
    ]
    return max(own, key=lambda each: merit(each.index, each.local, each.length)).local if own else b""
