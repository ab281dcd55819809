"""Sends a destination by the CE where this FE cannot hold its routes, so that no wider route takes it.

This stands between replication and the backend. There are two such cases:

- The backend refuses a route. The substitute shows in dumps, so each comparison reports that and tries again.
- A router advertisement's route shares its place with another. Linux would choose among them, but when they
  are added by Netlink it merges them into one multipath route. They are kept here, and shown in dumps.
"""

import errno
from collections.abc import Hashable, Iterator
from dataclasses import replace

from fe.backends.contract import Backend
from fe.router.links import BY_THE_CE
from forz.netlink import codec, routes
from forz.netlink.codec import BODY, CREATE, INET, INET6, NEWROUTE, REPLACE, U32
from forz.netlink.routes import PROTOCOL_OFFSET, Route
from forz.replication.image import Image, block_of
from forz.replication.table import Layer, Refusal

_ADVERTISED, _SUBSTITUTE = 9, 71
_SIGN = bytes([0, _ADVERTISED, 0, routes.UNICAST]) + bytes(4) + codec.attribute(routes.DST, bytes(16))[:4]
"""These bytes are in every such route, and a search for them is quick."""
_Slot = tuple[bytes, Hashable]


def _substitute(route: Route) -> Route:
    kept = {k: v for k, v in route.attributes.items() if k in (routes.DST, routes.SRC, routes.PRIORITY)}
    scope = routes.SCOPE_LINK if route.family == INET else 0
    found = kept | {routes.OIF: U32.pack(BY_THE_CE)}
    return replace(route, protocol=_SUBSTITUTE, scope=scope, type=routes.UNICAST, flags=0, attributes=found)


def _slot(request: bytes) -> _Slot:
    return routes.destination(request), Route.parse(request).slot()


def _is_advertised(request: bytes) -> bool:
    is_it = request[BODY] == INET6 and request[PROTOCOL_OFFSET] == _ADVERTISED
    return is_it and any(hop.gateway for hop in Route.parse(request).hops())


class Substitutes(Layer):
    def __init__(self, backend: Backend) -> None:
        super().__init__(backend)
        self._backend = backend
        self._slots: dict[_Slot, list[Route]] = {}
        """The CE's routes in each place that has one from an advertisement."""

    def routes(self, family: int, image: Image) -> Iterator[None]:
        yield from super().routes(family, image)
        for (destination, slot), held in self._slots.copy().items() if family == INET6 else ():
            block = image.blocks[block_of(destination)]
            dumped = codec.split(bytes(block))
            there = [each for each in dumped if _slot(each) == (destination, slot)]
            if len(held) > 1 and [each[PROTOCOL_OFFSET] for each in there] == [_SUBSTITUTE]:
                block[:] = b"".join(b"".join(r.request() for r in held) if e in there else e for e in dumped)
                image.counts[INET6] += len(held) - 1
            elif found := [Route.parse(each) for each in there if each[PROTOCOL_OFFSET] != _SUBSTITUTE]:
                self._slots[destination, slot] = found  # it may have changed with no request
            else:
                del self._slots[destination, slot]

    def look(self, spot: int) -> list[bytes] | None:
        return None if self._slots else super().look(spot)

    def install(self, batch: bytes, *, ordered: bool) -> list[Refusal]:
        if _SIGN in batch or any(destination in batch for destination, _ in self._slots):
            batch, ordered = b"".join(map(self._adapted, codec.split(batch))), True
        return self._cover(super().install(batch, ordered=ordered))

    def repair(self, requests: list[bytes]) -> list[Refusal]:
        if self._slots or _SIGN in b"".join(requests):
            requests = list(map(self._adapted, requests))
        return self._cover(super().repair(requests))

    def _adapted(self, request: bytes) -> bytes:
        if not codec.is_route(request) or request[BODY] != INET6:
            return request
        is_near = any(routes.destination(request) == destination for destination, _ in self._slots)
        if not (is_near and _slot(request) in self._slots) and not (
            request[4] == NEWROUTE and _is_advertised(request)
        ):
            return request
        slot, route = _slot(request), Route.parse(request)
        held = self._slots.pop(slot, [])
        place = next((n for n, each in enumerate(held) if each.hops() == route.hops()), None)
        if request[4] != NEWROUTE:
            held = [each for n, each in enumerate(held) if n != (place if route.hops() else 0)]
        elif place is None and not codec.flags_of(request) & REPLACE:
            held.append(route)
        else:
            held[place or 0 : (place or 0) + 1] = [route]
        if not held:
            return route.removal_of_first() if route.protocol == _SUBSTITUTE else request
        self._slots[slot] = held
        if len(held) == 1:
            return held[0].request(CREATE | REPLACE)
        self._backend.add_way_to_the_ce()
        return _substitute(held[0]).request(CREATE | REPLACE)

    def _cover(self, refusals: list[Refusal]) -> list[Refusal]:
        """A route through a link that is down here carries nothing on the CE either."""
        harmless = (errno.EEXIST, errno.ENETDOWN)
        refused = [
            each.request for each in refusals if each.request[4] == NEWROUTE and each.errno not in harmless
        ]
        if refused := [each for each in refused if len(each) >= routes.DST_OFFSET]:
            self._backend.add_way_to_the_ce()
            super().repair([_substitute(Route.parse(each)).request(CREATE | REPLACE) for each in refused])
        return refusals
