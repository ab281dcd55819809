"""What the CE's routes depend on, since Linux removes them with it and does not say so."""

from forz.netlink import codec, routes
from forz.netlink.addresses import Address
from forz.netlink.codec import INET, number
from forz.netlink.links import Link
from forz.netlink.routes import Route


def _connected_to(route: Route) -> int:
    is_it = (route.family, route.protocol) == (INET, routes.PROTO_KERNEL)
    return number(route.attributes.get(routes.OIF, b"")) if is_it else 0


class Dependents:
    """It has seen one route of each shape since the last dump began, so it may know of some that are gone."""

    def __init__(self) -> None:
        self.links: set[int] = set()
        self.nexthops: set[int] = set()
        """Both for the routes other than connected IPv4 ones, which are known one by one."""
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
        if route.protocol != routes.PROTO_KERNEL:
            self.links.update(hop.device for hop in route.hops())

    def remove(self, route: Route) -> None:
        if held := self._connected.get(_connected_to(route)):
            held.discard(route.request())

    def connected_lost(self, note: bytes) -> int:
        """How many connected routes have gone with this change to an object."""
        if codec.class_of(note) != codec.NEWLINK or (note[4] == codec.NEWLINK and Link.parse(note).up):
            return 0
        return len(self._connected.pop(codec.index_of(note), ()))

    def reaches_other_links(self, note: bytes) -> bool:
        """An address takes along the routes that name it as their source, wherever they lead."""
        return codec.class_of(note) == codec.NEWADDR and Address.parse(note).local in self._sources
