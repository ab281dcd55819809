"""Asks this FE's kernel what it would do with a packet."""

import contextlib
import errno
from dataclasses import replace

from fe.backends.contract import Decision, Host, Packet, leaving_by
from fe.router.links import is_built
from forz import naming
from forz.linux.neighbors import NeighborTable
from forz.netlink import codec, describe, routes
from forz.netlink.codec import INET, INET6, U32
from forz.netlink.neighbors import Neighbor
from forz.netlink.routes import Route

_REAL_TABLE, _MATCHING_ROUTE = 0x1000, 0x2000
_DROPS = {
    errno.ENETUNREACH: "no route",
    errno.EHOSTUNREACH: "unreachable",
    errno.EINVAL: "blackhole, or a source that is not valid there",
    errno.EACCES: "prohibited",
    errno.EXDEV: "the reverse path filter",
}


def _lookup(host: Host, packet: Packet, flags: int) -> bytes:
    family = INET if len(packet.destination) == 4 else INET6
    found = {routes.DST: packet.destination}
    if packet.source:
        found |= {routes.SRC: packet.source} | ({routes.IIF: U32.pack(packet.port)} if packet.port else {})
    flags |= _REAL_TABLE if family == INET else 0
    header = routes.RTMSG.pack(
        family, 8 * len(packet.destination), 8 * len(packet.source), 0, 0, 0, 0, 0, flags
    )
    return host.inner.netlink.ask(codec.message(codec.GETROUTE, 0, header + codec.pack(found)))


def ingress_of(host: Host, source: bytes) -> int:
    """A packet would come in where the route to its source points."""
    with contextlib.suppress(OSError):
        back = Route.parse(_lookup(host, Packet(source), 0)) if source else None
        if back and back.type == routes.UNICAST:
            return back.hops()[0].device
    return 0


def decide(host: Host, neighbors: NeighborTable, packet: Packet) -> Decision:
    packet = Packet(packet.destination, packet.source, packet.port or ingress_of(host, packet.source))
    try:
        chosen = Route.parse(_lookup(host, packet, 0))
    except OSError as error:
        return Decision("drop", reason=_DROPS.get(error.errno or 0, error.strerror or ""))
    if chosen.type != routes.UNICAST:
        return Decision("punt", reason="it is for the router itself")
    hop, route = chosen.hops()[0], ""
    with contextlib.suppress(OSError):  # it has just gone
        route = describe.route_text(Route.parse(_lookup(host, packet, _MATCHING_ROUTE)), host.inner.names())
    found = Decision(leaving_by(host, hop.device), hop.device, hop.gateway, route=route)
    link = host.inner.get(hop.device)
    if not naming.is_port(hop.device) and not (link and is_built(link)):
        return replace(found, action="punt", reason="only the CE has that interface")
    if not link or not link.carrier:
        return replace(found, action="drop", reason="the port has no carrier")
    address = hop.gateway or packet.destination
    known = neighbors.get(Neighbor(INET if len(address) == 4 else INET6, hop.device, address))
    return replace(found, mac=known.mac) if known and known.valid else found
