"""What both daemons show of themselves."""

import asyncio
import ipaddress
from collections.abc import Callable, Iterable
from typing import Any

from forz.errors import ForzError
from forz.linux.devices import Devices
from forz.netlink import codec, describe, nexthops, routes, tc
from forz.netlink.links import Link
from forz.netlink.routes import Route
from forz.protocol.messages import Detour, Outcome, Profile
from forz.replication import plan
from forz.replication.image import Image, block_of
from forz.replication.table import Table
from forz.runtime.api import Items

Row = dict[str, Any]
IMPAIRED = "impaired"
_ROWS_A_BATCH = 500


def element_row(identity: int | None, name: str, role: str, state: str, profile: Profile | None) -> Row:
    """What is known of any element. Fields that this daemon cannot know stay None."""
    return {
        "name": name,
        "id": identity,
        "role": role,
        "state": state,
        "address": profile and profile.control.host,
        "version": profile and profile.version,
        "backend": (profile and profile.backend) or None,
        "capabilities": profile.capabilities if profile else [],
        "services": sorted({each.name for each in profile.services}) if profile else [],
        "keys": profile.keys if profile else [],
        **dict.fromkeys(("routes", "stale", "lag", "lag_seconds", "refused", "offers", "drained")),
        "errors": [],
        "warnings": [],
    }


def fe_state(outcome: Outcome, caught_up: bool) -> str:
    if outcome.holding:
        return "stale"
    if not outcome.number or not caught_up:
        return "syncing"
    return "incomplete" if outcome.refused else "in_sync"


def outcome_fields(outcome: Outcome) -> Row:
    return {"stale": outcome.stale, "refused": outcome.refused, "errors": list(map(vars, outcome.refusals))}


def port_row(link: Link, addresses: Iterable[bytes], present: bool, reasons: list[str]) -> Row:
    fe, _, port = link.altname.partition(":")
    return {
        "name": link.name,
        "fe": fe,
        "port": port,
        "index": link.index,
        "present": present,
        "up": link.up,
        "carrier": link.carrier,
        "mtu": link.mtu,
        "mac": link.mac.hex(":"),
        "addresses": list(map(describe.prefix_text, addresses)),
        "path": "ce" if reasons else "fe",
        "reasons": reasons,
    }


def stacked_on(known: Iterable[Link]) -> Callable[[Link], Row]:
    """Gives a port's master, and the names of the devices that are directly on it."""
    names, uppers = {}, dict[int, list[str]]()
    for link in known:
        names[link.index] = link.name
        uppers.setdefault(link.parent * (link.parent != link.index), []).append(link.name)
    return lambda port: {"master": names.get(port.master), "uppers": uppers.get(port.index, [])}


def queue_rows(devices: Devices, is_wanted: Callable[[int], bool], fe: str | None) -> list[Row]:
    """The qdiscs and classes that someone has added to these links, with what each has counted."""
    found, names = tc.trees(devices.netlink.dump, is_wanted), devices.names()
    return [
        {
            "port": names.get(index), "fe": fe, "type": "qdisc" if part.type == tc.QDISC else "class",
            "kind": part.kind, "handle": tc.handle_text(part.handle), "parent": tc.handle_text(part.parent),
            **part.counts(),
        }
        for index, parts in found.items()
        for part in parts
        if part.type != tc.FILTER
    ]  # fmt: skip


def detours(dead: Iterable[Detour], devices: Devices) -> list[Row]:
    names = devices.names() if dead else {}
    found = sorted(dead, key=lambda each: (each.port, each.gateway))
    return [{"port": names.get(each.port), "via": describe.address(each.gateway) or None} for each in found]


def parse_address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    try:
        return ipaddress.ip_address(text.strip())
    except ValueError:
        raise ForzError(f"'{text}' is not an IPv4 or IPv6 address.") from None


async def route_rows(table: Table, address: str) -> Items:
    """Every route in order of address; or from each table, the longest match for an address or a prefix."""
    try:
        target = ipaddress.ip_network(address.strip(), strict=False) if address else None
    except ValueError:
        raise ForzError(f"'{address}' is not an IPv4 or IPv6 address or prefix.") from None
    held = table.objects()
    names = {
        link.index: link.name for link in (Link.parse(each) for each in held if each[4] == codec.NEWLINK)
    }
    hops = {nexthops.identity(n): nexthops.attributes(n) for n in held if n[4] == codec.NEWNEXTHOP}
    for family, size in codec.ADDRESS_BYTES.items():
        if target and target.max_prefixlen != 8 * size:
            continue
        image = Image()
        for _ in table.routes(family, image):
            await asyncio.sleep(0)
        if target:
            yield [describe.route_row(route, names, hops) for route in _longest_matches(image, target)]
            continue
        for bucket in await _by_first_byte(image):
            found = sorted(
                codec.split(bytes(bucket)), key=lambda r: (routes.destination(r), r[codec.BODY + 1])
            )
            bucket.clear()
            for start in range(0, len(found), _ROWS_A_BATCH):
                batch = found[start : start + _ROWS_A_BATCH]
                yield [describe.route_row(Route.parse(each), names, hops) for each in batch]


async def _by_first_byte(image: Image) -> list[bytearray]:
    """Sorting a bucket at a time keeps the memory small."""
    buckets = [bytearray() for _ in range(256)]
    for block in filter(None, image.blocks):
        for route in codec.split(bytes(block)):
            buckets[route[routes.DST_OFFSET]] += route
        block.clear()
        await asyncio.sleep(0)
    return buckets


def _longest_matches(image: Image, target: ipaddress.IPv4Network | ipaddress.IPv6Network) -> list[Route]:
    best: dict[int, list[Route]] = {}
    for length in range(target.prefixlen, -1, -1):
        start = target.supernet(new_prefix=length).network_address.packed
        there = plan.grouped(codec.split(bytes(image.blocks[block_of(start)])), routes.destination)[start]
        matches = [route for route in map(Route.parse, there) if route.dst_len == length]
        for table in {route.table for route in matches} - set(best):
            best[table] = [route for route in matches if route.table == table]
    return [
        route for table in sorted(best, key=lambda t: (t != routes.MAIN_TABLE, t)) for route in best[table]
    ]
