"""Moves held routes onto private copies of their nexthop objects.

After a reboot the CE's routing daemon hands out the same nexthop ids again, for other gateways.
Held routes that still used those ids would follow them to the wrong neighbour.
"""

import itertools
from collections.abc import Iterator

from forz.mirror import kinds
from forz.netlink import codec, nexthops, routes
from forz.netlink.codec import BODY, U32
from forz.netlink.routes import Route
from forz.replication import plan
from forz.replication.image import Image
from forz.replication.table import Sink

FIRST_COPY = 0xF000_0000


def detach(sink: Sink) -> Iterator[None]:
    held = {nexthops.identity(each): each for each in sink.objects() if each[4] == codec.NEWNEXTHOP}
    originals = sorted((each for n, each in held.items() if n < FIRST_COPY), key=kinds.rank)
    if not originals:
        return
    free = (identity for identity in itertools.count(FIRST_COPY) if identity not in held)
    copies = {nexthops.identity(each): next(free) for each in originals}
    refused = len(sink.repair([_copy(each, copies) for each in originals]))
    image = Image()
    for family in codec.ADDRESS_BYTES:
        yield from sink.routes(family, image)
    tails: dict[bytes, bytes] = {}
    for block in filter(None, image.blocks):
        refused += len(sink.repair(_moved(codec.split(bytes(block)), copies, tails)))
        yield
    if not refused:
        sink.repair([kinds.removal(each) for each in reversed(originals)])


def _copy(nexthop: bytes, copies: dict[int, int]) -> bytes:
    members = [(copies.get(n, n), weight) for n, weight in nexthops.members(nexthops.attributes(nexthop))]
    return nexthops.edited(nexthop, new_id=copies[nexthops.identity(nexthop)], new_members=members)


def _moved(block: list[bytes], copies: dict[int, int], tails: dict[bytes, bytes]) -> list[bytes]:
    """`tails` remembers how the attributes after the destination change, which many routes share."""
    requests = []
    for destination, old in plan.grouped(block, routes.destination).items():
        end = routes.DST_OFFSET + len(destination)
        for route in old:
            if route[end:] not in tails:
                parsed = Route.parse(route)
                if (identity := codec.number(parsed.attributes.get(routes.NH_ID, b""))) in copies:
                    parsed.attributes[routes.NH_ID] = U32.pack(copies[identity])
                tails[route[end:]] = parsed.request()[end:]
        new = [route[:end] + tails[route[end:]] for route in old]
        if len(old) > 1:
            requests += plan.for_routes(old, new).requests
        elif new != old:
            requests.append(codec.message(codec.NEWROUTE, codec.CREATE | codec.REPLACE, new[0][BODY:]))
    return requests
