"""Routes, as far as they are like other objects. `forz.netlink.routes` converts them in bulk."""

from forz.mirror.base import Key, Kind
from forz.netlink import codec, describe, routes
from forz.netlink.describe import Names
from forz.netlink.routes import Route


class Routes(Kind):
    name, new, header = "route", codec.NEWROUTE, routes.RTMSG.size
    groups = (7, 11)
    effect = 0
    core = True
    shared = False  # each CE has routes of its own, and the others hold their union

    def canonical(self, message: bytes) -> bytes | None:
        route = routes.canonical(message, live_hops_only=False)
        return route.request() if route else None

    def key(self, request: bytes) -> Key:
        return self.new, routes.destination(request), *Route.parse(request).slot()

    def line(self, request: bytes, names: Names) -> str:
        return f"route {describe.route_text(Route.parse(request), names)}"

    def removal(self, request: bytes) -> bytes:
        return Route.parse(request).removal()
