"""Local repair: keeps next hops that are dead or drained out of multipath routes, on any backend.

This stands between replication and the backend. It takes hops out of what goes in, and puts them back into
what is read out, so a comparison sees the CE's table, and anything else that differs.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

from forz.netlink import codec, links, nexthops, routes
from forz.netlink.codec import BODY, CREATE, INET, INET6, REPLACE, number
from forz.netlink.links import Link
from forz.netlink.routes import Route
from forz.protocol.messages import Detour
from forz.replication.image import BLOCKS, FAMILY_BLOCKS, FIRST_BLOCK, Image, block_of
from forz.replication.table import Layer, Refusal, Sink

_MULTIPATH = routes.MULTIPATH.to_bytes(2, "little")
T = TypeVar("T")


@dataclass(frozen=True)
class Avoided:
    dead: frozenset[Detour] = frozenset()
    """As BFD has found."""
    drained: frozenset[int] = frozenset()
    dark: frozenset[int] = frozenset()
    """Links with no carrier, which are no alternative to drained ones."""

    def __bool__(self) -> bool:
        return bool(self.dead or self.drained)

    def left(self, hops: Mapping[T, Detour]) -> list[T]:
        alive = [n for n, hop in hops.items() if not self.dead & {hop, Detour(hop.port, b"")}]
        others = [n for n in alive if hops[n].port not in self.drained]
        return others if any(hops[n].port not in self.dark for n in others) else alive


def _replacing(request: bytes) -> bytes:
    return codec.message(codec.NEWROUTE, CREATE | REPLACE, request[BODY:])


def _shadows(earlier: bytes, route: bytes) -> bool:
    is_near = routes.destination(earlier) == routes.destination(route)
    return is_near and Route.parse(earlier).slot() == Route.parse(route).slot()


class Detours(Layer):
    def __init__(self, sink: Sink) -> None:
        self.unusable: set[int] = set()
        """Ports that have carrier, and are to be shown without it."""
        super().__init__(sink)
        self.avoided = Avoided()
        self._groups: dict[int, tuple[bytes, bytes]] = {}
        self._routes: dict[bytes, dict[bytes, bytes]] = {}
        """By destination: each route as it is now, and as the CE has it."""
        self._scan: Iterator[None] | None = None
        self._stale = False
        self._touched: set[bytes] = set()

    def avoid(self, avoided: Avoided) -> None:
        """Nexthop groups change at once. Routes that list their own hops have to be found by `step`."""
        if avoided != self.avoided:
            self.avoided, self._stale = avoided, True
            self._prune_groups()
            self._sink.repair(
                [each for destination in list(self._routes) for each in self._redo(destination)]
            )

    def step(self, now: float) -> float:
        if self._scan is None and self._stale and self.avoided:
            self._scan, self._stale = self._find(), False
        if self._scan is not None and next(self._scan, "done") is not None:
            self._scan = None
        return now if self._scan or (self._stale and self.avoided) else math.inf

    def objects(self) -> list[bytes]:
        originals = dict(self._groups.values())
        found = [originals.get(each, each) for each in self._sink.objects()]
        return list(map(self._without_carrier, found)) if self.unusable else found

    def routes(self, family: int, image: Image) -> Iterator[None]:
        before = {destination: dict(each) for destination, each in self._routes.items()}
        yield from self._sink.routes(family, image)
        originals = {
            now: was for held in (before, self._routes) for each in held.values() for now, was in each.items()
        }
        for index in {block_of(routes.destination(each)) for each in originals}:
            if FIRST_BLOCK[family] <= index < FIRST_BLOCK[family] + FAMILY_BLOCKS:
                restored = (originals.get(each, each) for each in codec.split(bytes(image.blocks[index])))
                image.blocks[index] = bytearray(b"".join(restored))

    def look(self, spot: int) -> list[bytes] | None:
        return None if self._groups or self._routes or spot in self.unusable else super().look(spot)

    def install(self, batch: bytes, *, ordered: bool) -> list[Refusal]:
        if not (self.avoided or self._routes):
            return self._sink.install(batch, ordered=ordered)
        about_groups = self._before(codec.split(batch))
        try:
            return self._sink.install(batch, ordered=ordered)
        finally:
            self._after(about_groups)

    def repair(self, requests: list[bytes]) -> list[Refusal]:
        about_groups = self._before(requests) if self.avoided or self._routes else False
        try:
            return self._sink.repair(requests)
        finally:
            self._after(about_groups)

    def _before(self, requests: list[bytes]) -> bool:
        """Requests have to meet what the CE's kernel had. Returns whether any may affect a group."""
        undo: list[bytes] = []
        for request in filter(codec.is_route, requests):
            destination = routes.destination(request)
            held = self._routes.pop(destination, {})
            undo += map(_replacing, held.values())
            self._stale |= (
                bool(held) or request[BODY] == INET6 or routes.MULTIPATH in Route.parse(request).attributes
            )
            self._touched |= {destination} if self._scan else set()
        about_groups = not all(map(codec.is_route, requests))
        if about_groups:
            undo += [original for _, original in self._groups.values()]
            self._groups = {}
        if undo:
            self._sink.repair(undo)
        return about_groups

    def _after(self, about_groups: bool) -> None:
        if about_groups:
            self._prune_groups()

    def _prune_groups(self) -> None:
        held = {nexthops.identity(each): each for each in self.objects() if each[4] == codec.NEWNEXTHOP}
        found = {identity: nexthops.attributes(each) for identity, each in held.items()}
        ways = {
            n: Detour(number(e.get(nexthops.OIF, b"")), e.get(nexthops.GATEWAY, b""))
            for n, e in found.items()
        }
        before, self._groups, requests = self._groups, {}, []
        for identity, attributes in found.items():
            members = nexthops.members(attributes)
            left = self.avoided.left({each: ways[each[0]] for each in members if each[0] in ways})
            wanted = held[identity]
            if left and left != members:
                wanted = nexthops.edited(wanted, new_members=left)
                self._groups[identity] = wanted, held[identity]
            if wanted != before.get(identity, (held[identity],))[0]:
                requests.append(wanted)
        if requests:
            self._sink.repair(requests)

    def _pruned(self, request: bytes) -> bytes:
        route = Route.parse(request)
        hops = route.hops()
        left = [
            hops[n] for n in self.avoided.left({n: Detour(e.device, e.gateway) for n, e in enumerate(hops)})
        ]
        if not left or len(left) == len(hops):
            return request
        made = routes.canonical(route.through(left).request(), live_hops_only=False)
        return made.request() if made else request

    def _redo(self, destination: bytes) -> list[bytes]:
        changes = {now: self._pruned(was) for now, was in self._routes[destination].items()}
        held = {
            changes[now]: was for now, was in self._routes.pop(destination).items() if changes[now] != was
        }
        self._routes |= {destination: held} if held else {}
        return [_replacing(new) for now, new in changes.items() if new != now]

    def _find(self) -> Iterator[None]:
        image, avoided, self._touched = Image(), self.avoided, set()
        for family in (INET, INET6):
            yield from self.routes(family, image)
        shapes: dict[bytes, tuple[bytes, bytes]] = {}
        for index in (index for index in range(BLOCKS) if _MULTIPATH in image.blocks[index]):
            if avoided != self.avoided:  # `avoid` has asked for another search
                return
            requests, found = [], codec.split(bytes(image.blocks[index]))
            for place, route in enumerate(found):
                destination = routes.destination(route)
                end = routes.DST_OFFSET + len(destination)
                if (shape := route[: routes.DST_OFFSET] + route[end:]) not in shapes:
                    pruned = self._pruned(route)
                    shapes[shape] = pruned[: routes.DST_OFFSET], pruned[end:]
                pruned = destination.join(shapes[shape])
                if (
                    pruned != route
                    and destination not in self._touched
                    and route not in self._routes.get(destination, {}).values()
                    and not (place and _shadows(found[place - 1], route))
                ):
                    self._routes.setdefault(destination, {})[pruned] = route
                    requests.append(_replacing(pruned))
            if requests:
                self._sink.repair(requests)
            if len(found) > 50:
                yield
        self._stale |= bool(self._touched)

    def _without_carrier(self, request: bytes) -> bytes:
        link = Link.parse(request) if request[4] == codec.NEWLINK else None
        if link is None or link.index not in self.unusable:
            return request
        return replace(link, flags=link.flags & ~links.LOWER_UP).canonical() or request
