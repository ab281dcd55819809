"""Every table's routes, added and removed as Linux does it, and listed in the order of its dumps."""

import errno
import weakref
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from fe.backends.pcap.prefixes import Prefixes
from forz.netlink import codec, routes
from forz.netlink.codec import APPEND, BODY, CREATE, INET, INET6, REPLACE, number
from forz.netlink.routes import DST_OFFSET, Route
from forz.replication.image import FAMILY_BLOCKS, FIRST_BLOCK, Image

_BLOCKS_A_SLICE = 8
_MTU = 2


class Hop(NamedTuple):
    device: int
    gateway: bytes
    weight: int = 1
    plain: bool = True
    """False with an encapsulation."""


class Shape:
    """All of a route but its destination. A large table has few of these, and its routes share them."""

    def __init__(self, route: Route) -> None:
        get = route.attributes.get
        self.route, self.table, self.length, self.type = route, route.table, route.dst_len, route.type
        self.tos, self.source, self.source_length = route.tos, get(routes.SRC, b""), route.src_len
        self.rank = (-route.src_len, self.source, -route.tos, number(get(routes.PRIORITY, b"")))
        """The routes of a prefix are tried in this order. Those of one rank are a slot."""
        self.nexthop = number(get(routes.NH_ID, b""))
        self.hops = [
            Hop(hop.device, hop.gateway, hop.weight + 1, routes.ENCAP not in codec.attributes(hop.attributes))
            for hop in route.hops()
        ]
        self.mtu = number(codec.attributes(get(routes.METRICS, b"")).get(_MTU, b""))
        self.mergeable = route.family == INET6 and bool(self.hops) and all(h.gateway for h in self.hops)
        """IPv6 makes one multipath route of those in a slot that have a gateway."""
        request = route.request()
        self.head, self.tail = request[:DST_OFFSET], request[DST_OFFSET + len(route.attributes[routes.DST]) :]
        self.gone = False
        """Linux would have removed these routes without a word."""
        self.alone = (self,)

    def request(self, destination: bytes) -> bytes:
        return self.head + destination + self.tail


Shapes = tuple[Shape, ...]


class Routes:
    def __init__(self) -> None:
        self.tables: dict[int, dict[int, Prefixes[Shapes]]] = {INET: {}, INET6: {}}
        self._shapes: weakref.WeakValueDictionary[bytes, Shape] = weakref.WeakValueDictionary()
        self._users: dict[int | bytes, weakref.WeakSet[Shape]] = {}

    def shape_of(self, request: bytes) -> Shape:
        key = request[BODY:DST_OFFSET] + request[DST_OFFSET + (4 if request[BODY] == INET else 16) :]
        shape = self._shapes.get(key)
        if shape is None or shape.gone:
            route = Route.parse(request)
            size = codec.ADDRESS_BYTES[route.family]
            if route.attributes.get(routes.DST) != routes.destination(request) or route.dst_len > 8 * size:
                raise OSError(errno.EINVAL, "it is not in canonical form")
            shape = self._shapes[key] = Shape(route)
            uses: list[int | bytes] = [shape.nexthop, route.attributes.get(routes.PREFSRC, b"")]
            for used in filter(None, uses):
                self._users.setdefault(used, weakref.WeakSet()).add(shape)
        return shape

    def apply(self, request: bytes, shape: Shape) -> None:
        """Raises OSError as the kernel would."""
        destination, tables = routes.destination(request), self.tables[request[BODY]]
        if int.from_bytes(destination) & (1 << 8 * len(destination) - shape.length) - 1:
            raise OSError(errno.EINVAL, "its address has bits beyond its length")
        table = tables.get(shape.table) or tables.setdefault(shape.table, Prefixes())
        held = [each for each in table.get(destination, shape.length) or () if not each.gone]
        if request[4] == codec.DELROUTE:
            self._remove(held, shape)
        else:
            self._add(held, shape, codec.flags_of(request))
        table.put(destination, shape.length, held[0].alone if len(held) == 1 else tuple(held) or None)

    def forget(self, condition: Callable[[Shape], object], using: int | bytes = 0) -> None:
        """`using` is a nexthop's id or a source address that has gone. Only its routes are looked at."""
        for shape in list(self._users.pop(using, ()) if using else self._shapes.values()):
            shape.gone = shape.gone or bool(condition(shape))

    def dump(self, family: int, image: Image) -> Iterator[None]:
        tables = sorted(self.tables[family].items(), key=lambda each: each[0] & 0xFF)
        order = _ipv4_order if family == INET else _ipv6_order
        for index in range(FAMILY_BLOCKS):
            found = []
            for _, table in tables:
                block = table.blocks[index]
                for key in sorted(block, key=order):
                    live = [each.head + key[:-1] + each.tail for each in block[key] if not each.gone]
                    found += live
                    if not live:
                        table.put(key[:-1], key[-1], None)
            image.blocks[FIRST_BLOCK[family] + index] += b"".join(found)
            image.counts[family] += len(found)
            if len(found) > 50 and index % _BLOCKS_A_SLICE == 0:
                yield

    def _add(self, held: list[Shape], new: Shape, flags: int) -> None:
        slot = [place for place, each in enumerate(held) if each.rank == new.rank]
        alike = [place for place in slot if held[place].mergeable == new.mergeable]
        if not slot:
            held.insert(sum(each.rank < new.rank for each in held), new)
        elif flags & REPLACE:
            held[(alike or slot)[0]] = new
        elif new.mergeable and alike:
            old = held[alike[0]]
            known = {hop[:2] for hop in old.hops}
            more = [hop for hop in new.route.hops() if (hop.device, hop.gateway) not in known]
            if not more:
                raise OSError(errno.EEXIST, "it is there already")
            held[alike[0]] = self._through(old, old.route.hops() + more)
        elif any(_same(held[place], new) for place in slot):
            raise OSError(errno.EEXIST, "it is there already")
        else:
            held.insert(slot[-1] + 1 if flags & APPEND or new.route.family == INET6 else slot[0], new)

    def _remove(self, held: list[Shape], wanted: Shape) -> None:
        slot = [each for each in held if each.rank == wanted.rank]
        named = {hop[:2] for hop in wanted.hops}
        for shape in sorted(slot, key=lambda each: each is not wanted):
            own = {hop[:2] for hop in shape.hops}
            if wanted.type not in (0, shape.type) or wanted.nexthop not in (0, shape.nexthop):
                continue
            if not named or named == own or (named > own and own):  # a hop may have died meanwhile
                held.remove(shape)
                return
            if shape.mergeable and named & own:
                kept = [hop for hop in shape.route.hops() if (hop.device, hop.gateway) not in named]
                held[held.index(shape)] = self._through(shape, kept)
                return
        raise OSError(errno.ESRCH, "there is no such route")

    def _through(self, shape: Shape, hops: list[routes.Hop]) -> Shape:
        others = {k: v for k, v in shape.route.attributes.items() if k not in routes.HOP_ATTRIBUTES}
        request = replace(shape.route, flags=0, attributes=others).through(hops).request()
        route = routes.canonical(request, live_hops_only=False)
        assert route
        return self.shape_of(route.request(CREATE | APPEND))


def _same(old: Shape, new: Shape) -> bool:
    if new.route.family == INET6:  # an address's route is announced again, with a new lifetime
        return (old.hops, old.nexthop, old.type) == (new.hops, new.nexthop, new.type)
    return old is new


def _ipv4_order(key: bytes) -> bytes:
    return key[:-1] + bytes([32 - key[-1]])


def _ipv6_order(key: bytes) -> tuple[int, int]:
    return int.from_bytes(key[:-1]) | (1 << 128 - key[-1]) - 1, -key[-1]
