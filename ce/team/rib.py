"""This CE's zebra: what it has selected, and what it has been told of the other CEs' routes."""

import asyncio
import contextlib
import functools
import ipaddress
import re
from collections.abc import Callable, Iterable

from ce.frr import zapi
from ce.frr.daemons import Daemons, Place
from ce.frr.zapi import Dialect, Hop, News, Prefix, Selected
from ce.team import offers
from ce.team.choice import Choice, View
from ce.team.offers import BGP, TOLD
from forz.errors import Rejected
from forz.linux.devices import Devices
from forz.netlink import codec, routes, stacking
from forz.netlink.routes import MAIN_TABLE, Route

_AGAIN, _TRACK_AGAIN, _TO_GREET = 0.2, 0.5, 30.0
_ALWAYS = zapi.PROTOCOLS - {BGP, TOLD}
"""Their tables are small. zebra takes many kilobytes for each route that it has yet to send to a client."""
_UNKNOWN, _KNOWN = View(), View(is_known=True)
_TRACKED = re.compile(r"^(?:VRF (\S+):|([0-9a-f:.]+)\S*\n +(.*)(?:\n .*)*?\n Client list:(.*))", re.M)


class Rib:
    """While zebra is away, all that it said and was told stands, as the routes that it leaves behind do."""

    def __init__(self, daemons: Daemons, devices: Devices) -> None:
        self.on_keys: Callable[[Iterable[bytes]], None] = lambda keys: None
        self.on_all: Callable[[], None] = lambda: None
        """Called when anything may have changed for any prefix."""
        self.problem = ""
        self.told_whole = _ALWAYS
        self._daemons, self._devices = daemons, devices
        self._dialect = Dialect(0)
        self._writer: asyncio.StreamWriter | None = None
        self._out: list[bytes] = []
        self._vrfs: dict[int, int] = {}
        """zebra's ids, by table."""
        self._subscribed: set[tuple[int, int]] = set()
        self._selected: dict[bytes, Selected] = {}
        self._told: dict[bytes, tuple[Selected, bytes]] = {}
        self._asked: dict[bytes, Selected | None] = {}
        self._tracked: set[bytes] = set()
        self._listing = ""

    def redistribute(self, protocols: Iterable[int]) -> None:
        """Some daemon here wants all the routes of these."""
        if (wanted := _ALWAYS.union(protocols)) != self.told_whole:
            self.told_whole = wanted
            self.on_all()

    def view(self, key: bytes) -> View:
        if not self._vrfs:
            return _UNKNOWN
        told, asked = self._told.get(key), self._asked.get(key)
        selected = asked if asked and asked.protocol == BGP else self._selected.get(key)
        is_known = self._writer is not None and offers.parts_of(key)[2] in self._vrfs
        if selected or told or key in self._tracked:
            return View(is_known, selected, told and told[0], key in self._tracked)
        return _KNOWN if is_known else _UNKNOWN

    def follow(self, key: bytes, made: Choice) -> None:
        first = made.entry.own[0] if made.entry.own else None
        is_stray = first is not None and first.protocol == TOLD
        if not (made.tell or made.ask or is_stray or key in self._told or key in self._asked):
            return
        address, length, table = offers.parts_of(key)
        if made.is_open or not self._writer or table not in self._vrfs:
            return
        prefix, before = Prefix(self._vrfs[table], address, length), self._told.pop(key, None)
        if made.ask != (key in self._asked):
            self._out.append(self._dialect.track(prefix, wanted=made.ask))
            self._asked.setdefault(key) if made.ask else self._asked.pop(key)
        if made.tell:
            self._told[key] = made.tell
        if made.tell and made.tell != before:
            self._out.append(self._dialect.add(prefix, made.tell[0], *self._hops(made.tell[1])))
        old = before[0] if before else Selected(TOLD, 0, 0) if is_stray else None
        is_taken = (
            old
            and first
            and _slot(old) == (zapi.KERNEL, first.metric)
            and first.protocol not in zapi.PROTOCOLS
        )
        if old and not is_taken and not (made.tell and _slot(made.tell[0]) == _slot(old)):
            self._out.append(self._dialect.delete(prefix, old))

    def flush(self) -> None:
        if self._writer and self._out:
            self._writer.write(b"".join(self._out))
        self._out = []

    def forget(self) -> None:
        """This CE leaves the router."""
        for key, (route, _) in self._told.items():
            address, length, table = offers.parts_of(key)
            self._out.append(self._dialect.delete(Prefix(self._vrfs.get(table, 0), address, length), route))
        self.flush()

    async def run(self) -> None:
        while True:
            self._daemons.look()
            zserv, vty = self._daemons.zserv, self._daemons.vtys.get("zebra")
            if zserv and vty:
                with contextlib.suppress(OSError, EOFError):  # it has ended
                    await self._converse(zserv, vty)
            else:
                self.problem = ""
            await asyncio.sleep(_AGAIN + 5 * bool(self.problem))

    async def _converse(self, zserv: Place, vty: Place) -> None:
        version = re.search(r"FRRouting (\d+)\S*|$", await vty.ask("show version"))
        assert version
        unknown = (
            f"Forz cannot talk to the zebra of {version[0] or 'this program'}, so its daemons do not see the "
            "other CEs' routes, and its own have their protocols' usual distances. Use FRR 8.4 or 10"
        )
        if not (dialect := zapi.DIALECTS.get(int(version[1] or 0))):
            self.problem = unknown
            return
        reader, writer = await zserv.connect()
        with contextlib.closing(writer):
            writer.write(dialect.hello())
            try:
                async with asyncio.timeout(_TO_GREET):
                    while not dialect.is_greeting((await _message(reader))[1]):
                        pass
            except (TimeoutError, Rejected):
                self.problem = unknown
                return
            self._dialect, self._writer, self.problem = dialect, writer, ""
            self._selected, self._told, self._asked, self._subscribed = {}, {}, {}, set()
            self._vrfs, self._listing = {}, ""
            tracking = asyncio.create_task(self._track(vty))
            try:
                await self._listen(reader)
            except Rejected:
                self.problem = unknown
            finally:
                self._writer = None
                tracking.cancel()

    async def _listen(self, reader: asyncio.StreamReader) -> None:
        while True:
            if news := self._dialect.read(*await _message(reader)):
                table = next((table for table, vrf in self._vrfs.items() if vrf == news.prefix.vrf), 0)
                self._hear(offers.key_of(news.prefix.address, news.prefix.length, table), news)

    def _hear(self, key: bytes, news: News) -> None:
        route, told = news.route, self._told.get(key)
        if news.is_tracked:
            if key in self._asked:
                self._asked[key] = route
        elif route is None:
            gone = self._selected.pop(key, None)
            if gone and gone.is_ours and told and _slot(told[0]) == _slot(gone):
                self._told[key] = told[0], b""  # a daemon may have removed it, so it is told again
        else:
            self._selected[key] = route
            if route.is_ours and not told:  # by an earlier run
                self._told[key] = route, b""
            elif not route.is_ours and told and _slot(told[0]) == _slot(route):
                del self._told[key]  # a daemon has replaced it
        self.on_keys([key])

    async def _track(self, vty: Place) -> None:
        """Follows the VRFs, and the addresses that the daemons have to resolve."""
        loop = asyncio.get_running_loop()
        while True:
            start, names = loop.time(), self._follow_vrfs()
            with contextlib.suppress(OSError):
                listing = "".join([await vty.ask(f"show {each} nht vrf all") for each in ("ip", "ipv6")])
                if listing != self._listing:
                    before, self._tracked, self._listing = self._tracked, _covering(listing, names), listing
                    self.on_keys(before ^ self._tracked)
            await asyncio.sleep(min(max(_TRACK_AGAIN, 10 * (loop.time() - start)), 5))

    def _follow_vrfs(self) -> dict[str, int]:
        """Returns their tables, by name."""
        found = [each for each in self._devices.all() if each.kind == stacking.VRF]
        tables = {each.index: codec.number(stacking.settings(each).get(1, b"")) for each in found}
        vrfs = {MAIN_TABLE: 0} | {table: index for index, table in tables.items()}
        wanted = {(vrf, protocol) for vrf in vrfs.values() for protocol in self.told_whole - {zapi.KERNEL}}
        self._out += [self._dialect.subscribe(vrf, [each]) for vrf, each in wanted - self._subscribed]
        self._subscribed |= wanted
        self.flush()
        if vrfs != self._vrfs:
            self._vrfs = vrfs
            self.on_all()
        return {"default": MAIN_TABLE} | {each.name: tables[each.index] for each in found}

    def _hops(self, way: bytes) -> tuple[int, list[Hop]]:
        def vrf_of(device: int) -> int:
            link = self._devices.get(device) if len(self._vrfs) > 1 else None
            return next((e for e in (device, link and link.master) if e and e in self._vrfs.values()), 0)

        kind, hops = _parsed(way)
        return kind, [Hop(vrf_of(e.device), e.device, e.gateway, bool(e.flags & routes.ONLINK)) for e in hops]


@functools.lru_cache(1024)
def _parsed(way: bytes) -> tuple[int, list[routes.Hop]]:
    route = Route.parse(way)
    return route.type, route.hops()


def _slot(route: Selected) -> tuple[int, int]:
    """In zebra, a route replaces the one with the same."""
    apart = {zapi.STATIC: route.distance, zapi.KERNEL: route.distance << 24 | route.metric}
    return route.protocol, apart.get(route.protocol, 0)


async def _message(reader: asyncio.StreamReader) -> tuple[int, int, bytes]:
    length, _, _, vrf, command = zapi.HEADER.unpack(await reader.readexactly(zapi.HEADER.size))
    return vrf, command, await reader.readexactly(max(length - zapi.HEADER.size, 0))


def _covering(listing: str, tables: dict[str, int]) -> set[bytes]:
    """Each prefix that holds an address in `show ip nht`, but for neighbours and Forz's own questions."""
    keys, table = set[bytes](), MAIN_TABLE
    for vrf, text, state, clients in _TRACKED.findall(listing):
        table = tables.get(vrf, 0) if vrf else table
        if vrf or "via connected" in state or not re.search(r"(?<!system)\(fd", clients):
            continue
        with contextlib.suppress(ValueError):
            address = ipaddress.ip_address(text)
            bits = address.max_prefixlen
            for spare in range(bits + 1):
                network = (int(address) >> spare << spare).to_bytes(bits // 8)
                keys.add(offers.key_of(network, bits - spare, table))
    return keys
