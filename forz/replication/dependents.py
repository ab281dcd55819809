"""What the CE's routes depend on, since Linux removes them with it and does not say so."""

from forz.mirror import kinds
from forz.netlink import codec, routes
from forz.netlink.addresses import Address
from forz.netlink.codec import BODY, INET, number
from forz.netlink.links import Link
from forz.netlink.routes import Route


def _connected_to(route: Route) -> int:
    is_it = (route.family, route.protocol) == (INET, routes.PROTO_KERNEL)
    return number(route.attributes.get(routes.OIF, b"")) if is_it else 0


class Dependents:
    """It has seen one route of each shape since the last dump began, so it may know of some that are gone."""

    def __init__(self) -> None:
        self.nexthops: set[int] = set()
        self._links: set[int] = set()
        """Of the routes other than connected IPv4 ones, which are known one by one."""
        self._of_multipath: set[int] = set()
        self._sources: set[bytes] = set()
        self._connected: dict[int, set[bytes]] = {}

    def add(self, route: Route) -> None:
        if link := _connected_to(route):
            self._connected.setdefault(link, set()).add(route.request())
            return
        if routes.NH_ID in route.attributes:
            self.nexthops.add(number(route.attributes[routes.NH_ID]))
        if routes.PREFSRC in route.attributes:
            self._sources.add(route.attributes[routes.PREFSRC])
        devices = [hop.device for hop in route.hops()]
        self._links.update(devices if route.protocol != routes.PROTO_KERNEL else ())
        self._of_multipath.update(devices if len(devices) > 1 else ())

    def remove(self, route: Route) -> None:
        if held := self._connected.get(_connected_to(route)):
            held.discard(route.request())

    def connected_lost(self, note: bytes) -> int:
        """How many connected routes have gone with this change to an object."""
        if codec.class_of(note) != codec.NEWLINK or (note[4] == codec.NEWLINK and Link.parse(note).up):
            return 0
        return len(self._connected.pop(codec.index_of(note), ()))

    def may_lose_others(self, note: bytes) -> bool:
        """Whether this change to a link or an address may take other routes than connected ones."""
        if codec.class_of(note) == codec.NEWLINK:
            return codec.index_of(note) in self._links and not Link.parse(note).carrier
        return (note[4], note[BODY]) == (codec.DELADDR, INET) and codec.index_of(note) in self._links

    def spot(self, note: bytes) -> int:
        """The link at which the silent effects of a change end, and are the same on every FE; or else 0.

        An address takes along the routes that name it as their source, wherever they lead. And an FE that
        got a route while one of its hops was dead has no such hop to revive.
        """
        link = kinds.of(note).spot(note)
        is_source = codec.class_of(note) == codec.NEWADDR and Address.parse(note).local in self._sources
        return 0 if is_source or link in self._of_multipath else link
