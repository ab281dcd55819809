"""What is known of the CE's routes as a whole, from one look at each shape of route."""

import math
import time
from typing import NamedTuple

from forz.linux.netlink import Netlink
from forz.netlink import codec, routes
from forz.netlink.codec import INET6, number
from forz.netlink.routes import Route

_POLL_IN_COSTS, _SLACK = 100, 1.5


class Use(NamedTuple):
    """What some routes in a table go through."""

    table: int
    devices: frozenset[int]
    nexthop: int
    is_local: bool = False

    @staticmethod
    def of(route: Route) -> "Use":
        devices = frozenset(hop.device for hop in route.hops())
        return Use(
            route.table, devices, number(route.attributes.get(routes.NH_ID, b"")), route.type == routes.LOCAL
        )


class Uses:
    """May have some that no route has any more, until the next whole dump."""

    def __init__(self) -> None:
        self.known: set[Use] = set()
        self.version = 0
        self.is_whole = False
        self._since_dump: set[Use] = set()

    def add(self, route: Route) -> None:
        use = Use.of(route)
        self._since_dump.add(use)
        if use not in self.known:
            self.known.add(use)
            self.version += 1

    def dump_begins(self) -> None:
        self._since_dump = set()

    def dump_ends(self) -> None:
        self.version += self.known != self._since_dump
        self.known, self.is_whole = set(self._since_dump), True


class Lifetimes:
    """Linux renews the IPv6 routes of a router advertisement with no notification, so they are polled."""

    def __init__(self, netlink: Netlink) -> None:
        self._netlink = netlink
        self._protocols: set[int] = set()
        self._ends: dict[bytes, float] = {}
        self._due = -math.inf

    def add(self, route: Route) -> None:
        if routes.EXPIRES in route.attributes:
            self._protocols.add(route.protocol)

    def poll(self) -> tuple[list[bytes], bool]:
        """The requests that renew those routes on an FE, and whether they have changed in some other way."""
        now = time.monotonic()
        if not self._protocols or now < self._due:
            return [], False
        before, self._ends, renewals = self._ends, {}, []
        protocols, self._protocols = self._protocols, set()
        for protocol in protocols:
            chunks = self._netlink.chunks(
                codec.GETROUTE, routes.RTMSG.pack(INET6, 0, 0, 0, 0, protocol, 0, 0, 0)
            )
            dumped = (
                routes.canonical(each, live_hops_only=True) for chunk in chunks for each in codec.split(chunk)
            )
            for route in (each for each in dumped if each and routes.EXPIRES in each.attributes):
                self._protocols.add(protocol)
                request, left = route.request(), number(route.attributes[routes.EXPIRES])
                form = routes.timeless(request)
                self._ends[form] = before.get(form, -math.inf)
                if left > 1 and abs(now + left - self._ends[form]) > _SLACK:  # an expired one shows 1
                    self._ends[form] = now + left
                    renewals.append(request)
        self._due = now + _POLL_IN_COSTS * (time.monotonic() - now)
        return renewals, before.keys() != self._ends.keys()
