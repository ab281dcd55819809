"""Keeps a device's routes of one family equal to the kernel's main table.

It follows the requests that the kernel has taken. Where one does not show which route of a prefix now
wins, the prefix is left to the slow path until the kernel's next dump does show it.
"""

from collections.abc import Generator, Iterable, Iterator
from typing import NamedTuple

from fe.backends.ixp.admission import Admission
from fe.backends.ixp.api import DROP, SLOW, Device, Path, prefix_key
from fe.backends.ixp.hops import NextHops
from forz.netlink import codec, routes
from forz.netlink.codec import BODY, INET6, NEWROUTE, REPLACE, number
from forz.netlink.routes import DST_OFFSET, Route
from forz.replication.image import FAMILY_BLOCKS, FIRST_BLOCK, Image

_MTU = 2
_BLOCKS_A_SLICE = 8


class Entry(NamedTuple):
    hop: int
    table: int = routes.MAIN_TABLE
    metric: int = 0
    sole: bool = True
    """Whether it is known to be its prefix's only route, and to be removed only whole."""
    selective: bool = False
    """It is for some packets only, by their TOS or their source."""


_UNKNOWN = Entry(SLOW, sole=False)


class Mirror:
    def __init__(self, family: int, device: Device, hops: NextHops) -> None:
        self.trusted = False
        """False from a change that may have had silent effects, until a dump that began after it."""
        self.wants_dump = True
        self.admitted = self.left_out = 0
        self.held: dict[int, Entry] = {}
        self.local_table: set[int] = set()
        """The prefixes of configured routes in the local table, which can outrank longer ones."""
        self._family, self._device, self._hops = family, device, hops
        self._end = DST_OFFSET + codec.ADDRESS_BYTES[family]
        self._admission: Admission | None = None
        """Only once the device has been too small, since it keeps a copy of the table."""
        self._pinned: dict[int, int] = {}
        self._pending: dict[int, int | None] = {}
        self._entries: dict[bytes, Entry] = {}
        self._dumps: list[set[int]] = []
        self._epoch = 0

    def disturb(self, *, trusted: bool) -> None:
        """The kernel may have changed routes silently. It stays `trusted` if those are harmless by now."""
        self._epoch += 1
        self._entries.clear()
        self.trusted &= trusted
        self.wants_dump = True

    def take(self, requests: list[bytes], refused: frozenset[bytes] = frozenset()) -> None:
        held, pending, end, keys = self.held, self._pending, self._end, []
        for request in requests:
            entry = self._entries.get(request[BODY:DST_OFFSET] + request[end:]) or self._entry(request)
            key = int.from_bytes(request[DST_OFFSET:end]) << 8 | request[BODY + 1]
            if entry.table != routes.MAIN_TABLE:
                if entry.table == routes.LOCAL_TABLE:
                    self.local_table.add(key)
                    self.disturb(trusted=True)
                continue
            keys.append(key)
            old = held.get(key)
            if not self.trusted or (refused and request in refused):
                certain = False
            elif old is None:
                certain = request[4] == NEWROUTE
            else:
                replaces = codec.flags_of(request) & REPLACE and entry.metric == old.metric and entry.sole
                certain = old.sole and bool(replaces or request[4] != NEWROUTE)
            if not certain:
                held[key], pending[key], self.wants_dump = _UNKNOWN, SLOW, True
            elif request[4] == NEWROUTE:
                held[key], pending[key] = entry, entry.hop
            else:
                del held[key]
                pending[key] = None
        for touched in self._dumps:
            touched.update(keys)

    def pin(self, pinned: dict[int, int]) -> None:
        """Next hops that stand in place of whatever the table has for their prefixes."""
        for key in self._pinned.keys() | pinned.keys():
            if self._pinned.get(key) != pinned.get(key):
                self._pending[key] = self.held[key].hop if key in self.held else None
        self._pinned = pinned

    def push(self) -> None:
        changes, self._pending = self._pending, {}
        changes.update({key: hop for key, hop in self._pinned.items() if key in changes})
        if changes:
            self._device.update_routes(self._family, self._admit(changes))

    def _admit(self, changes: dict[int, int | None]) -> dict[int, int | None]:
        capacity, unsure = self._device.capacity.routes, dict[int, int | None]()
        if self._admission is None:
            self.admitted = len(self.held) + sum(key not in self.held for key in self._pinned)
            if self.admitted <= capacity:
                return changes
            there = {key: entry.hop for key, entry in self.held.items()} | self._pinned
            self._admission, unsure = Admission(capacity), dict.fromkeys(changes)
            self._admission.update({key: hop for key, hop in there.items() if key not in changes})
        made = unsure | self._admission.update(changes)
        self.admitted, self.left_out = self._admission.admitted, self._admission.left_out
        return made

    def reconcile(self, dump: Iterator[None], image: Image) -> Iterator[None]:
        """Run a dump of the kernel into `image`, and take its word for all that has not changed since."""
        epoch, touched, self.wants_dump = self._epoch, set[int](), False
        self._dumps.append(touched)
        try:
            yield from dump
            fresh: dict[int, Entry] = {}
            local: set[int] = set()
            first = FIRST_BLOCK[self._family]
            blocks = list(filter(None, image.blocks[first : first + FAMILY_BLOCKS]))
            is_same = yield from self._matches(blocks, touched, local)
            for count, block in enumerate([] if is_same else blocks, 1):
                self._read(codec.split(bytes(block)), fresh, local)
                if count % _BLOCKS_A_SLICE == 0 and len(fresh) > 1000:
                    yield
        except BaseException:
            self.wants_dump = True
            raise
        finally:
            self._dumps = [each for each in self._dumps if each is not touched]
        if epoch == self._epoch:
            self._adopt(self.held if is_same else fresh, touched)
            self.local_table, self.trusted = local, True

    def _matches(
        self, blocks: list[bytearray], touched: set[int], local: set[int]
    ) -> Generator[None, None, bool]:
        """Whether a dump has just what is held. Nearly all do, and this takes no second table to find."""
        total = 0
        for count, block in enumerate(blocks, 1):
            found: dict[int, Entry] = {}
            self._read(codec.split(bytes(block)), found, local)
            if touched or not found.items() <= self.held.items():
                return False
            total += len(found)
            if count % _BLOCKS_A_SLICE == 0 and total > 1000:
                yield
        return total == len(self.held) and not touched

    def next_hops(self) -> set[int] | None:
        """Those in use. None while a dump under way may hold others."""
        if self._dumps:
            return None
        self._entries.clear()
        return {entry.hop for entry in set(self.held.values())}

    def longest(self, address: bytes) -> int | None:
        """The length of the prefix that holds an address."""
        bits, value = 8 * len(address), int.from_bytes(address)
        lengths = (n for n in range(bits, -1, -1) if (value >> bits - n << bits - n) << 8 | n in self.held)
        return next(lengths, None)

    def _read(self, requests: Iterable[bytes], fresh: dict[int, Entry], local: set[int]) -> None:
        end = self._end
        for request in requests:
            entry = self._entries.get(request[BODY:DST_OFFSET] + request[end:]) or self._entry(request)
            key = prefix_key(request[DST_OFFSET:end], request[BODY + 1])
            if entry.table == routes.LOCAL_TABLE:
                local.add(key)
            elif entry.table == routes.MAIN_TABLE:
                if other := fresh.get(key):
                    best = (
                        other
                        if other.selective or (other.metric <= entry.metric and not entry.selective)
                        else entry
                    )
                    entry = best._replace(sole=False)
                fresh[key] = entry

    def _adopt(self, fresh: dict[int, Entry], touched: set[int]) -> None:
        held = self.held
        if fresh is not held and fresh != held:
            for key in held.keys() - fresh.keys() - touched:
                del held[key]
                self._pending[key] = None
            for key, entry in fresh.items():
                if held.get(key) != entry and key not in touched:
                    held[key], self._pending[key] = entry, entry.hop
        self.push()

    def _entry(self, request: bytes) -> Entry:
        route = Route.parse(request)
        found, hops = route.attributes, route.hops()
        selective = bool(route.tos or route.src_len)
        special = routes.EXPIRES in found or _MTU in codec.attributes(found.get(routes.METRICS, b""))
        special |= any(routes.ENCAP in codec.attributes(hop.attributes) for hop in hops)
        if selective or special or route.table != routes.MAIN_TABLE:
            hop = SLOW
        elif route.type != routes.UNICAST:
            hop = DROP if route.type == routes.BLACKHOLE and routes.NH_ID not in found else SLOW
        elif routes.NH_ID in found:
            hop = self._hops.number(number(found[routes.NH_ID]))
        else:
            hop = self._hops.number(tuple(Path(each.device, each.gateway, each.weight + 1) for each in hops))
        sole = not selective and not (self._family == INET6 and (len(hops) > 1 or not hops))
        entry = Entry(hop, route.table, number(found.get(routes.PRIORITY, b"")), sole, selective)
        self._entries[request[BODY:DST_OFFSET] + request[self._end :]] = entry
        return entry
