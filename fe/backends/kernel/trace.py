"""Asks this FE's kernel what it would do with a packet."""

import contextlib
import errno
from dataclasses import replace

from fe.backends.contract import Decision, Host, Packet, leaving_by
from fe.router.links import is_built
from forz import naming
from forz.linux import lookup
from forz.linux.neighbors import NeighborTable
from forz.netlink import describe, routes
from forz.netlink.codec import INET, INET6
from forz.netlink.neighbors import Neighbor

_DROPS = {
    errno.ENETUNREACH: "no route",
    errno.EHOSTUNREACH: "unreachable",
    errno.EINVAL: "blackhole, or a source that is not valid there",
    errno.EACCES: "prohibited",
    errno.EXDEV: "the reverse path filter",
}


def decide(host: Host, neighbors: NeighborTable, packet: Packet) -> Decision:
    netlink = host.inner.netlink
    ingress = packet.port or lookup.ingress_of(netlink, packet.source)
    try:
        chosen = lookup.route(netlink, packet.flow(), ingress)
    except OSError as error:
        return Decision("drop", reason=_DROPS.get(error.errno or 0, error.strerror or ""))
    if chosen.type != routes.UNICAST:
        return Decision("punt", reason="it is for the router itself")
    hop, route = chosen.hops()[0], ""
    with contextlib.suppress(OSError):  # it has just gone
        route = describe.route_text(
            lookup.route(netlink, packet.flow(), ingress, whole=True), host.inner.names()
        )
    found = Decision(leaving_by(host, hop.device), hop.device, hop.gateway, route=route)
    link = host.inner.get(hop.device)
    if not naming.is_port(hop.device) and not (link and is_built(link)):
        return replace(found, action="punt", reason="only the CE has that interface")
    if not link or not link.carrier:
        return replace(found, action="drop", reason="the port has no carrier")
    address = hop.gateway or packet.destination
    known = neighbors.get(Neighbor(INET if len(address) == 4 else INET6, hop.device, address))
    return replace(found, mac=known.mac) if known and known.valid else found
