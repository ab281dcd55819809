"""Asks a kernel how it would route a packet."""

import contextlib

from forz.formats.packets import ICMP, ICMPV6, TCP, UDP
from forz.linux.netlink import Netlink
from forz.netlink import codec, routes
from forz.netlink.codec import INET, INET6, U32
from forz.netlink.routes import Route
from forz.netlink.rules import Flow

PROTOCOLS = (ICMP, ICMPV6, TCP, UDP)
"""Linux cannot be asked about any other."""
_REAL_TABLE, _MATCHING_ROUTE = 0x1000, 0x2000
_MARK, _PROTOCOL, _SOURCE_PORT, _DESTINATION_PORT = 16, 27, 28, 29


def route(netlink: Netlink, flow: Flow, ingress: int = 0, *, whole: bool = False) -> Route:
    """With the hop that it would choose, or else `whole` as it is in its table. Raises OSError."""
    family = INET if len(flow.destination) == 4 else INET6
    found = {routes.DST: flow.destination, _MARK: U32.pack(flow.mark)}
    if flow.source:
        found |= {routes.SRC: flow.source} | ({routes.IIF: U32.pack(ingress)} if ingress else {})
    if flow.protocol in (TCP, UDP, ICMP if family == INET else ICMPV6):
        found[_PROTOCOL] = bytes([flow.protocol])
    if flow.protocol in (TCP, UDP):
        found |= {
            _SOURCE_PORT: flow.source_port.to_bytes(2),
            _DESTINATION_PORT: flow.destination_port.to_bytes(2),
        }
    flags = _MATCHING_ROUTE * whole | _REAL_TABLE * (family == INET)
    lengths = 8 * len(flow.destination), 8 * len(flow.source)
    header = routes.RTMSG.pack(family, *lengths, flow.tos, 0, 0, 0, 0, flags)
    return Route.parse(netlink.ask(codec.message(codec.GETROUTE, 0, header + codec.pack(found))))


def ingress_of(netlink: Netlink, source: bytes) -> int:
    """A packet would come in where the route to its source points."""
    with contextlib.suppress(OSError):
        back = route(netlink, Flow(source, b"")) if source else None
        if back and back.type == routes.UNICAST:
            return back.hops()[0].device
    return 0
