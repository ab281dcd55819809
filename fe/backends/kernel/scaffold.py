"""Recreates routes that the CE holds but that no kernel would accept today.

Linux checks a gateway and a source address when a route is added, and keeps the route when an address or
a rule later makes them invalid.
An FE that was not there at the time has to make them valid for a moment.
"""

import errno
from collections.abc import Iterator

from forz.errors import Rejected
from forz.linux.netlink import Netlink
from forz.netlink import codec, nexthops, routes
from forz.netlink.codec import INET, INET6, U32
from forz.netlink.routes import Route
from forz.replication.table import Refusal

_CURABLE = (errno.ENETUNREACH, errno.EHOSTUNREACH, errno.EINVAL, errno.EACCES, errno.EAGAIN)
_METRIC = U32.pack(0x466F727A)


def retry(netlink: Netlink, refusals: list[Refusal]) -> list[Refusal]:
    """Returns those that still fail."""
    needs = {each: list(_props(each.request)) for each in refusals if each.errno in _CURABLE}
    props = {prop.request(): prop for each in needs.values() for prop in each if prop.dst_len in (32, 128)}
    if not props:
        return refusals
    netlink.write(list(props))
    again = netlink.write([refusal.request for refusal in refusals if needs.get(refusal)])
    netlink.write([prop.removal() for prop in props.values()])
    return [refusal for refusal in refusals if not needs.get(refusal)] + again


def _props(request: bytes) -> Iterator[Route]:
    kind = codec.kind_of(request)
    try:
        if kind == codec.NEWNEXTHOP:
            found = nexthops.attributes(request)
            if nexthops.GATEWAY in found and nexthops.OIF in found:
                yield _prop(found[nexthops.GATEWAY], found[nexthops.OIF], routes.UNICAST)
        elif kind == codec.NEWROUTE:
            route = Route.parse(request)
            if route.family == INET and routes.PREFSRC in route.attributes:
                yield _prop(route.attributes[routes.PREFSRC], U32.pack(1), routes.LOCAL)
            for hop in route.hops():
                if hop.gateway:
                    yield _prop(hop.gateway, U32.pack(hop.device), routes.UNICAST)
    except Rejected:
        return


def _prop(address: bytes, device: bytes, kind: int) -> Route:
    """A host route in the local table, which the kernel looks at first."""
    family = INET if len(address) == 4 else INET6
    scope = routes.SCOPE_HOST if kind == routes.LOCAL else routes.SCOPE_LINK
    found = {routes.DST: address, routes.OIF: device, routes.PRIORITY: _METRIC}
    return Route(
        family, 8 * len(address), 0, 0, routes.LOCAL_TABLE, routes.PROTO_KERNEL, scope, kind, 0, found
    )
