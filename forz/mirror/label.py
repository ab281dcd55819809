"""The label routes of the kernel's own MPLS."""

from dataclasses import replace

from forz.mirror.base import Key, Wrapped
from forz.netlink import codec, describe, routes
from forz.netlink.codec import MPLS
from forz.netlink.describe import Names
from forz.netlink.routes import Route


class Labels(Wrapped):
    name, new, header, source = "label", 212, routes.RTMSG.size, codec.NEWROUTE
    families = (MPLS,)
    groups = (27,)
    effect = 0
    needs = "mpls"
    examples = ("sysctl -qw net.mpls.platform_labels=999 && ip -M route add 100 as 200 via inet 10.0.1.2",)

    def canonical(self, message: bytes) -> bytes | None:
        route = replace(Route.parse(message), flags=0)
        if route.protocol == routes.PROTO_KERNEL:  # the explicit nulls
            return None
        route = route.through(route.hops()) if routes.MULTIPATH in route.attributes else route
        head = routes.RTMSG.pack(MPLS, route.dst_len, 0, 0, route.table, route.protocol, 0, route.type, 0)
        return codec.message(self.new, codec.CREATE | codec.REPLACE, head + codec.pack(route.attributes))

    def key(self, request: bytes) -> Key:
        return self.new, self.attributes(request).get(routes.DST)

    def line(self, request: bytes, names: Names) -> str:
        route = Route.parse(request)
        ways = "".join(f" dev {describe.device(hop.device, names)}" for hop in route.hops())
        return f"label {int.from_bytes(route.attributes[routes.DST]) >> 12}{ways}"
