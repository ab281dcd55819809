"""Mends the routes that this kernel has made for its own addresses. The CE does not send those."""

from collections.abc import Iterator

from forz import naming
from forz.linux.devices import Devices
from forz.mirror import kinds
from forz.netlink import addresses, codec, routes
from forz.netlink.addresses import Address
from forz.netlink.codec import BODY, INET, INET6, U32, number
from forz.netlink.routes import BROADCAST, LOCAL, MULTICAST, Route
from forz.netlink.stacking import VRF
from forz.protocol.messages import Finding

_TABLE, _SCOPE_HOST, _TENTATIVE, _SECONDARY = 255, 254, 0x40, 0x1
_ALL_GROUPS, _GROUPS_METRIC = b"\xff" + bytes(15), 256
_Key = tuple[int, bytes, int, int]
"""A route's type, destination, length and link."""


def _key(route: Route) -> _Key:
    return (
        route.type,
        route.attributes.get(routes.DST, b""),
        route.dst_len,
        number(route.attributes.get(routes.OIF, b"")),
    )


class LocalRoutes:
    def __init__(self, devices: Devices) -> None:
        self._devices = devices
        self._seen: list[bytes] = []

    def dump_begins(self) -> None:
        self._seen = []

    def see(self, message: bytes) -> None:
        self._seen.append(message)

    def mend(self) -> list[Finding]:
        """After a dump of both families. Since addresses may have changed meanwhile, it looks twice."""
        if not self._requests(self._seen):
            return []
        netlink = self._devices.netlink
        bodies = (
            routes.RTMSG.pack(family, 0, 0, 0, _TABLE, routes.PROTO_KERNEL, 0, 0, 0)
            for family in (INET, INET6)
        )
        requests = self._requests([each for body in bodies for each in netlink.dump(codec.GETROUTE, body)])
        refused = {each.request[BODY:] for each in netlink.write(requests)}
        names = self._devices.names()
        return [
            Finding(kinds.line(each, names), "missing" if each[4] == codec.NEWROUTE else "extra")
            for each in requests
            if each[BODY:] not in refused
        ]

    def _requests(self, dumped: list[bytes]) -> list[bytes]:
        """An IPv6 route that was put back does not go with its address, so it is removed here."""
        held = {_key(route): route for route in map(Route.parse, dumped) if route.table == _TABLE}
        wanted, present = dict[_Key, Route](), set[_Key]()
        for route, is_due in self._wanted():
            present.add(_key(route))
            wanted |= {_key(route): route} if is_due else {}
        extra = (
            each
            for key, each in held.items()
            if key not in present and (each.family, each.type) == (INET6, LOCAL)
        )
        missing = [
            route.request(codec.CREATE | codec.APPEND) for key, route in wanted.items() if key not in held
        ]
        return missing + [
            Route.parse(each.request()).removal() for each in extra if naming.is_port(_key(each)[3])
        ]

    def _wanted(self) -> Iterator[tuple[Route, bool]]:
        """Each with whether the kernel must have made it by now."""
        known = {e.index: e for e in self._devices.all() if VRF not in (e.kind, e.master_kind)}
        for message in self._devices.netlink.dump(codec.GETADDR, bytes(addresses.IFADDR.size)):
            if message[BODY] not in codec.ADDRESS_BYTES or not (link := known.get(codec.index_of(message))):
                continue
            address, flags = Address.parse(message), message[BODY + 2]
            on_link = {routes.OIF: U32.pack(link.index)}

            def route(start: bytes, length: int, kind: int, scope: int, more: codec.Attributes) -> Route:
                family = INET if len(start) == 4 else INET6
                return Route(
                    family,
                    length,
                    0,
                    0,
                    _TABLE,
                    routes.PROTO_KERNEL,
                    scope,
                    kind,
                    0,
                    {routes.DST: start} | more,
                )

            if address.family == INET6:
                is_due = link.up and link.carrier and not flags & _TENTATIVE
                yield route(address.local, 128, LOCAL, 0, on_link), is_due
                groups = route(
                    _ALL_GROUPS, 8, MULTICAST, 0, on_link | {routes.PRIORITY: U32.pack(_GROUPS_METRIC)}
                )
                yield groups, is_due and naming.is_port(link.index)
                continue
            source = on_link | {routes.PREFSRC: address.local}
            for start, length, kind in address.own_prefixes():
                is_due = (kind, length) == (LOCAL, 32) or (
                    link.up and kind == BROADCAST and not flags & _SECONDARY and address.routed
                )
                yield (
                    route(start, length, kind, _SCOPE_HOST if kind == LOCAL else routes.SCOPE_LINK, source),
                    is_due,
                )
