"""Keeps every CE's offers, and makes this CE's kernel hold a copy of the winner for each prefix.

Notifications give speed, and a scan of the kernel correctness. A full table is one dictionary entry a prefix,
since prefixes that are alike share their `Entry`, and what was chosen for one holds for the next.
"""

import errno
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

from ce.team import choice, offers
from ce.team.choice import LEFTOVER, Choice, Entry, Situation, View
from ce.team.offers import OVERRIDE, Offer, Read, Reader, Shape
from forz.linux.netlink import Netlink
from forz.mirror import kinds
from forz.netlink import codec, routes
from forz.netlink.codec import APPEND, CREATE, INET, INET6, NEWROUTE, REPLACE
from forz.replication.image import BLOCKS, FAMILY_BLOCKS, FIRST_BLOCK, Image, block_of
from forz.replication.table import Refusal

_MAX_REFUSALS, _MAX_CHOICES, _SLICE = 100, 20_000, 3000
_NOTHING = Entry()
ORPHANS = -1
"""In `Union.counts`, for those of this CE's offers that are only held."""


class Rib(Protocol):
    """This CE's zebra."""

    def view(self, key: bytes) -> View: ...

    def follow(self, key: bytes, made: Choice) -> None: ...

    def flush(self) -> None: ...


class Union:
    def __init__(self, ce: int, netlink: Netlink, rib: Rib, bgp_is_alive: Callable[[], bool]) -> None:
        self.counts: Counter[int] = Counter()
        """Of each CE's offers."""
        self.news: list[bytes] = []
        self.wants_scan = True
        self.wants_review = False
        self.is_scanned = False
        self.refusals: list[Refusal] = []
        self.reader = Reader()
        self.situation = Situation(ce)
        self._netlink, self._rib, self._bgp_is_alive = netlink, rib, bgp_is_alive
        self._blocks: list[dict[bytes, Entry]] = [{} for _ in range(BLOCKS)]
        self._choices: dict[tuple[Entry, View], Choice] = {}
        self._writes: list[bytes] = []
        self._touched: set[bytes] | None = None

    def change(self, **facts: Any) -> None:
        """Of the situation. Every prefix is then chosen for again, by `review`."""
        if facts.get("bgp_yields"):  # that bears only on changes that are yet to come
            self._situate(bgp_yields=True)
        self.wants_review |= self._situate(**facts)

    def notice(self, notes: list[bytes], lost: bool) -> bool:
        """True if it has changed the kernel."""
        self.wants_scan |= lost
        has_looked = not self.situation.is_sharded
        for note in notes:
            if not codec.is_route(note):
                self.wants_scan |= kinds.moves_routes(note)
            elif codec.sender_of(note) != self._netlink.port and (found := self.reader.read(note)):
                destination, read = found
                key = destination + read.selector
                entry = self._blocks[block_of(destination)].get(key, _NOTHING)
                if not self.is_scanned or (own := _after(entry, note, read)) is None:
                    self.wants_scan = True
                    continue
                if not has_looked and note[4] != NEWROUTE:
                    has_looked = True
                    self._situate(bgp_is_dead=not self._bgp_is_alive())
                self._settle(key, destination, entry, Entry(own, *entry[1:]))
        return self._flush()

    def share_links(self, links: frozenset[int]) -> bool:
        """Routes through these can be offered and taken too. True if they have changed."""
        if changed := links != self.reader.links:
            self.reader, self.wants_scan = Reader(links), True
        return changed

    def take(self, ce: int, requests: list[bytes]) -> None:
        """Changes to another CE's offers."""
        for request in requests:
            found = self.reader.read(request) if codec.is_route(request) else None
            if not found or not found[1].offer or found[1].offer[0] != ce:
                continue
            destination, offered = found[0], found[1].offer
            key = destination + found[1].selector
            entry = self._blocks[block_of(destination)].get(key, _NOTHING)
            others = tuple(each for each in entry.offers if each[0] != ce)
            if request[4] == NEWROUTE:
                others += (offered,)
            elif (old := entry.offer_of(ce)) is None or old.distance != offered[1].distance:
                continue
            self._settle(key, destination, entry, Entry(entry.own, entry.copies, others, entry.is_orphan))
        self._flush()

    def reconsider(self, keys: Iterable[bytes]) -> None:
        """What zebra says of these has changed."""
        for key in keys if self.is_scanned else ():
            destination = offers.parts_of(key)[0]
            entry = self._blocks[block_of(destination)].get(key, _NOTHING)
            self._settle(key, destination, entry, entry)
        self._flush()

    def dump(self, ce: int, family: int, image: Image) -> Iterator[None]:
        size = codec.ADDRESS_BYTES[family]
        for index in range(FIRST_BLOCK[family], FIRST_BLOCK[family] + FAMILY_BLOCKS):
            block = self._blocks[index] if self.counts[ce] else {}
            alike = {id(entry): entry for entry in block.values()}
            parts = {
                identity: offers.on_the_wire(ce, offer, CREATE | APPEND)
                for identity, entry in alike.items()
                if (offer := entry.offer_of(ce))
            }
            found = [key[:size].join(each) for key in sorted(block) if (each := parts.get(id(block[key])))]
            image.blocks[index] += b"".join(found)
            image.counts[family] += len(found)
            if len(block) > 20 and index % 8 == 0:
                yield

    def review(self) -> Iterator[None]:
        """Choose again for every prefix. This also ends the sweeps that had begun."""
        self.wants_review, swept, count = False, self.situation.swept, 0
        for block in self._blocks:
            self.reconsider(keys := list(block))
            if (count := count + len(keys)) > _SLICE:
                count = 0
                yield
        self._situate(swept=self.situation.swept - swept)

    def scan(self) -> Iterator[None]:
        """Read the kernel, and mend both what is known of it and the copies that it holds."""
        self.wants_scan, self._touched = False, set()
        reads: dict[Read, int] = {}
        dumped = [bytearray() for _ in range(BLOCKS)]
        for family in (INET, INET6):
            chunks = self._netlink.chunks(codec.GETROUTE, bytes([family]).ljust(routes.RTMSG.size, b"\0"))
            for count, chunk in enumerate(chunks if family == INET else list(chunks), 1):
                for destination, read in filter(None, map(self.reader.read, codec.split(chunk))):
                    number = reads.setdefault(read, len(reads))
                    dumped[block_of(destination)] += destination + number.to_bytes(4)
                if count % 4 == 0:
                    yield
        if self.situation.is_sharded:
            self._situate(bgp_is_dead=not self._bgp_is_alive())
        refusals, count, by_number = list[Refusal](), 0, list(reads)
        for index, found in enumerate(map(bytes, dumped)):
            size = 4 if index < FIRST_BLOCK[INET6] else 16
            there: dict[bytes, list[Shape]] = {key: [] for key in self._blocks[index]}
            for at in range(0, len(found), size + 4):
                read = by_number[int.from_bytes(found[at + size : at + size + 4])]
                there.setdefault(found[at : at + size] + read.selector, []).append(read.shape)
            for key in there.keys() - self._touched:
                self._mend(key, key[:size], self._blocks[index].get(key, _NOTHING), there[key])
            refusals += self._write()[: _MAX_REFUSALS - len(refusals)]
            if (count := count + len(there)) > _SLICE:
                count = 0
                yield
        self._touched, self.refusals, self.is_scanned = None, refusals, True

    def _mend(self, key: bytes, destination: bytes, entry: Entry, there: list[Shape]) -> None:
        own = tuple(each for each in there if not each.is_copy)
        copies = frozenset(there).difference(own)
        if (own, copies) == entry[:2]:
            return
        rivals = entry.offers
        left = [each for each in there if each.is_copy and each.protocol != OVERRIDE]
        if left and not self.is_scanned:  # it is taken as it is, until the other CEs have been heard
            rivals = ((LEFTOVER, Offer.left_as(left[0])),)
        self._settle(key, destination, entry, Entry(own, copies, rivals, entry.is_orphan), is_news=False)

    def _situate(self, **facts: Any) -> bool:
        before, self.situation = self.situation, self.situation._replace(**facts)
        if before != self.situation:
            self._choices.clear()
        return before != self.situation

    def _settle(
        self, key: bytes, destination: bytes, old: Entry, new: Entry, *, is_news: bool = True
    ) -> None:
        case = new, self._rib.view(key)
        if (made := self._choices.get(case)) is None:
            if len(self._choices) >= _MAX_CHOICES:
                self._choices.clear()
            made = self._choices[case] = choice.choose(self.situation, *case)
        entry, block = made.entry, self._blocks[block_of(destination)]
        if entry != old:
            if is_news and self._touched is not None and entry[:2] != old[:2]:
                self._touched.add(key)
            for counted, step in ((old, -1), (entry, 1)):
                for ce, _ in counted.offers:
                    self.counts[ce] += step
            self.counts[ORPHANS] += entry.is_orphan - old.is_orphan
            if entry == _NOTHING:
                del block[key]
            else:
                block[key] = entry
        self._writes += map(destination.join, made.writes)
        if made.news:
            self.news.append(destination.join(made.news))
        self._rib.follow(key, made)

    def _write(self) -> list[Refusal]:
        writes, self._writes = self._writes, []
        failed = self._netlink.write(writes) if writes else []
        self._rib.flush()
        return [each for each in failed if each.errno not in (errno.ESRCH, errno.EEXIST)]

    def _flush(self) -> bool:
        has_writes = bool(self._writes)
        self.wants_scan |= bool(self._write())  # such as for an address that has yet to arrive
        return has_writes


def _after(entry: Entry, note: bytes, read: Read) -> tuple[Shape, ...] | None:
    """A prefix's own routes after a notification. None if only a scan can tell."""
    shape, flags = read.shape, codec.flags_of(note)
    if shape.is_copy or any(each.metric == shape.metric for each in entry.copies):
        return None
    slot = [each for each in entry.own if each.metric == shape.metric]
    if note[4] != NEWROUTE:
        if shape not in slot and slot and (len(slot) > 1 or read.is_partial):
            return None
        slot = [each for each in slot if each != shape] if shape in slot else []
    elif flags & REPLACE or (read.is_partial and len(slot) == 1 and not _is_direct(slot[0])):
        if len(slot) > 1:
            return None
        slot = [shape]  # a new IPv6 hop is announced with the others
    elif shape not in slot:
        slot = [*slot, shape] if flags & APPEND or note[codec.BODY] == INET6 else [shape, *slot]
    others = (each for each in entry.own if each.metric != shape.metric)
    return tuple(sorted([*others, *slot], key=lambda each: each.metric))


def _is_direct(shape: Shape) -> bool:
    return not shape.way or not any(hop.gateway for hop in routes.Route.parse(shape.way).hops())
