"""Which links a drain concerns, and which routes have no other way than those."""

import asyncio
from collections.abc import Collection, Mapping, Set

from forz import naming
from forz.netlink import codec, describe, nexthops, routes, stacking
from forz.netlink.links import Link
from forz.netlink.routes import Route
from forz.replication.image import Image
from forz.replication.table import Table
from forz.runtime.views import Row

_EXAMPLES = 3


def links_of(fes: Collection[int], known: Mapping[int, Link]) -> set[int]:
    """Their ports, and the devices that have nothing else under them."""
    lower = {i: [link.parent] for i, link in known.items() if link.kind in (stacking.VLAN, stacking.MACVLAN)}
    for link in known.values():
        if link.master_kind in (stacking.BOND, stacking.BRIDGE):
            lower.setdefault(link.master, []).append(link.index)
    found = {index for index in known if naming.is_port(index) and naming.owner_of(index) in fes}
    while more := {index for index, under in lower.items() if index not in found and found.issuperset(under)}:
        found |= more
    return found


async def dependents(table: Table, known: Mapping[int, Link], drained: Set[int]) -> dict[int, Row]:
    """For each drained link, its own `subnets`, and how many other `routes` need it, with `examples`."""
    found: dict[int, Row] = {index: {"subnets": [], "routes": 0, "examples": []} for index in drained}
    held = {nexthops.identity(e): nexthops.attributes(e) for e in table.objects() if e[4] == codec.NEWNEXTHOP}
    others = {index for index, link in known.items() if link.carrier} - drained
    for family, size in codec.ADDRESS_BYTES.items():
        image, shapes = Image(), dict[bytes, set[int]]()
        for _ in table.routes(family, image):
            await asyncio.sleep(0)
        for block in filter(None, image.blocks):
            for route in codec.split(bytes(block)):
                if (shape := route[: routes.DST_OFFSET] + route[routes.DST_OFFSET + size :]) not in shapes:
                    used = _links(Route.parse(route), held)
                    shapes[shape] = set() if used & others else used & drained
                for index in shapes[shape]:
                    _count(found[index], route)
            await asyncio.sleep(0)
    return found


def _links(route: Route, held: Mapping[int, codec.Attributes]) -> set[int]:
    identity = codec.number(route.attributes.get(routes.NH_ID, b""))
    members = [member for member, _ in nexthops.members(held.get(identity, {}))] or [identity]
    by_object = {codec.number(held.get(each, {}).get(nexthops.OIF, b"")) for each in members}
    return by_object | {hop.device for hop in route.hops()} if route.type == routes.UNICAST else set()


def _count(row: Row, route: bytes) -> None:
    is_connected = route[routes.PROTOCOL_OFFSET] == routes.PROTO_KERNEL
    row["routes"] += not is_connected
    if len(listed := row["subnets" if is_connected else "examples"]) < _EXAMPLES:
        listed.append(f"{describe.address(routes.destination(route))}/{route[codec.BODY + 1]}")
