"""Makes this CE's kernel hold the union of all the CEs' routes, with the same winner for each prefix.

Every offer of another CE is installed, and their metrics rank them. Where one also beats this CE's own
route, a copy of it goes in front of that. Notifications give speed, and a scan of the kernel correctness.
"""

import errno
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ce.team import offers
from ce.team.offers import BGP, MIRRORED, OVERRIDE, Offers, Reader, Shape
from forz.linux.netlink import Netlink
from forz.mirror import kinds
from forz.netlink import codec, routes
from forz.netlink.codec import INET, INET6, NEWROUTE, REPLACE
from forz.netlink.routes import Route
from forz.replication.table import Refusal

_MAX_REFUSALS = 100


class Own(NamedTuple):
    """The route that wins a prefix among those that were set on this CE."""

    shape: Shape
    sole: bool


class Union:
    def __init__(self, ce: int, netlink: Netlink, bgp_is_alive: Callable[[], bool]) -> None:
        self.offers: dict[int, Offers] = {ce: Offers()}
        self.absent: set[int] = set()
        """CEs whose offers are only held, and give way to any other."""
        self.orphans: set[bytes] = set()
        """Our own offers that are held likewise, since our BGP process has died."""
        self.keeps_orphans = False
        """If so our BGP routes have a copy here too, for packets to fall back on when zebra removes them."""
        self.news: list[bytes] = []
        self.wants_scan = True
        self.refusals: list[Refusal] = []
        self._ce, self._netlink, self._bgp_is_alive = ce, netlink, bgp_is_alive
        self._reader = Reader(ce)
        self._own: dict[bytes, Own] = {}
        self._overrides: dict[bytes, bytes] = {}
        self._writes: list[bytes] = []
        self._touched: set[bytes] | None = None
        self._scanned = False

    def notice(self, notes: list[bytes], lost: bool) -> None:
        self.wants_scan |= lost
        alive: bool | None = None
        for note in notes:
            if not codec.is_route(note):
                self.wants_scan |= kinds.moves_routes(note)
                continue
            read = None if codec.sender_of(note) == self._netlink.port else self._reader.read(note)
            if read is None:
                continue
            destination, shape = read
            key = destination + shape.selector
            old, adding = self._own.get(key), note[4] == NEWROUTE
            if adding:
                replaces = (
                    old and old.sole and codec.flags_of(note) & REPLACE and shape.metric == old.shape.metric
                )
                certain = bool(old is None or replaces) and key not in self._overrides
            else:
                certain = old is not None and old.sole and old.shape.whole
            if shape.protocol in (MIRRORED, OVERRIDE) or not certain or not self._scanned:
                self.wants_scan = True
                continue
            if not adding and alive is None:
                alive = not self.keeps_orphans or self._bgp_is_alive()
            self._set_own(key, destination, Own(shape, True) if adding else None, hold=alive is False)
        self._flush()

    def share_links(self, links: frozenset[int]) -> bool:
        """Routes through these can be offered and taken too. True if they have changed."""
        if changed := links != self._reader.links:
            self._reader, self.wants_scan = Reader(self._ce, links), True
        return changed

    def take(self, ce: int, requests: list[bytes]) -> None:
        """Changes to another CE's offers."""
        held = self.offers.setdefault(ce, Offers())
        for request in requests:
            read = self._reader.read(request) if codec.is_route(request) else None
            if read is None or read[1].protocol != MIRRORED or offers.owner_of(read[1].metric) != ce:
                continue
            key = read[0] + read[1].selector
            if request[4] == NEWROUTE:
                self._put(ce, key, read[0].join(read[1].offer) if read[1].offer else None)
            elif (old := held.get(key)) and self._metric(old) == read[1].metric:
                self._put(ce, key, None)
            self._settle(key)
        self._flush()

    def set_absent(self, ce: int, absent: bool) -> None:
        (self.absent.add if absent else self.absent.discard)(ce)
        for key, _ in list(self.offers.setdefault(ce, Offers()).items()):
            if any(each.get(key) for other, each in self.offers.items() if other != ce):
                self._settle(key)
        self._flush()

    def sweep(self, ce: int) -> None:
        """Remove what is held for a CE, or for this one's BGP process."""
        for key in list(self.orphans) if ce == self._ce else [key for key, _ in self.offers[ce].items()]:
            self.orphans.discard(key)
            self._put(ce, key, None)
            self._settle(key)
        self._flush()

    def scan(self) -> Iterator[None]:
        """Read the kernel, and mend both what is known of it and what it holds for the others."""
        self.wants_scan, self._touched = False, set()
        own: dict[bytes, tuple[bytes, Own]] = {}
        installed: dict[int, dict[bytes, bytes]] = {}
        overrides: dict[bytes, bytes] = {}
        for family in (INET, INET6):
            chunks = self._netlink.chunks(codec.GETROUTE, bytes([family]).ljust(routes.RTMSG.size, b"\0"))
            for count, chunk in enumerate(chunks if family == INET else list(chunks), 1):
                for destination, shape in filter(None, map(self._reader.read, codec.split(chunk))):
                    key = destination + shape.selector
                    if shape.protocol == MIRRORED and shape.offer:
                        installed.setdefault(offers.owner_of(shape.metric), {})[key] = destination.join(
                            shape.offer
                        )
                    elif shape.protocol == OVERRIDE and shape.offer:
                        overrides[key] = destination.join(shape.offer)
                    else:  # the kernel lists the winner first
                        own[key] = (
                            destination,
                            Own(own[key][1].shape, False) if key in own else Own(shape, True),
                        )
                if count % 4 == 0:
                    yield
        touched, self._touched = self._touched, None
        self._reconcile(own, installed, overrides, touched)

    def _reconcile(
        self,
        own: dict[bytes, tuple[bytes, Own]],
        installed: dict[int, dict[bytes, bytes]],
        overrides: dict[bytes, bytes],
        touched: set[bytes],
    ) -> None:
        if not self._scanned:  # what an earlier run left is taken as it is, until its owner says otherwise
            self._scanned = True
            for ce, found in installed.items():
                for key, offer in found.items():
                    self.offers.setdefault(ce, Offers()).put(key, offer)
            self.orphans = installed.get(self._ce, {}).keys() - own.keys()
        self.refusals, hold = [], self.keeps_orphans and not self._bgp_is_alive()
        changed = (self._overrides.keys() | overrides.keys()) - touched
        self._overrides = {key: each for key, each in self._overrides.items() if key in touched}
        self._overrides |= {key: each for key, each in overrides.items() if key not in touched}
        for key in self._own.keys() - own.keys() - touched:
            self._set_own(key, b"", None, hold=hold)
        for key, (destination, route) in own.items():
            if self._own.get(key) != route and key not in touched:
                self._set_own(key, destination, route, hold=False)
        for ce in self.offers.keys() | installed.keys():
            there, wanted = installed.get(ce, {}), self.offers.get(ce, Offers())
            for key, offer in wanted.items():
                if self._is_installed(ce, key) and there.pop(key, None) != offer and key not in touched:
                    self._writes.append(offers.replacing(offer))
            self._writes += [
                _removal(offer)
                for key, offer in there.items()
                if key not in touched and not (wanted.get(key) and self._is_installed(ce, key))
            ]
        for key in changed:
            self._settle(key)
        self._flush(scanning=True)

    def _set_own(self, key: bytes, destination: bytes, route: Own | None, *, hold: bool) -> None:
        old = self._own.pop(key, None)
        if route:
            self._own[key] = route
            self.orphans.discard(key)
            self._put(self._ce, key, destination.join(route.shape.offer) if route.shape.offer else None)
        elif hold and old and old.shape.protocol == BGP and old.shape.offer:
            self.orphans.add(key)
        else:
            self._put(self._ce, key, None, was_installed=bool(old and old.shape.protocol == BGP))
        self._settle(key)

    def _is_installed(self, ce: int, key: bytes) -> bool:
        if ce != self._ce or key in self.orphans:
            return True
        return self.keeps_orphans and key in self._own and self._own[key].shape.protocol == BGP

    def _put(self, ce: int, key: bytes, offer: bytes | None, *, was_installed: bool = True) -> None:
        old = self.offers[ce].put(key, offer)
        if old == offer:
            return
        if offer and self._is_installed(ce, key):
            self._writes.append(offers.replacing(offer))
        was_installed = ce != self._ce or (self.keeps_orphans and was_installed)
        if old and was_installed and not (offer and self._metric(offer) == self._metric(old)):
            self._writes.append(_removal(old))
        if ce == self._ce:
            self.news.append(offers.replacing(offer) if offer else offers.removing(old or b""))

    def _settle(self, key: bytes) -> None:
        if self._touched is not None:
            self._touched.add(key)
        rivals = {ce: offer for ce, each in self.offers.items() if (offer := each.get(key))}
        if len(rivals) < 2 and key not in self._overrides:
            return
        held = [ce for ce in rivals if ce in self.absent or (ce == self._ce and key in self.orphans)]
        for ce in held if len(held) < len(rivals) else ():
            self.orphans -= {key} if ce == self._ce else set()
            self._put(ce, key, None)
            del rivals[ce]
        best = min(rivals, key=lambda ce: self._metric(rivals[ce]), default=self._ce)
        loses = best != self._ce and self._ce in rivals and key in self._own
        wanted = offers.override(rivals[best], self._own[key].shape.metric) if loses else b""
        old = self._overrides.pop(key, b"")
        if wanted:
            self._overrides[key] = wanted
        if old[codec.BODY :] != wanted[codec.BODY :]:
            if old and wanted and self._metric(old) == self._metric(wanted):
                self._writes.append(offers.replacing(wanted))
            else:
                self._writes += [each for each in (wanted, old and _removal(old)) if each]

    def _metric(self, offer: bytes) -> int:
        read = self._reader.read(offer)
        return read[1].metric if read else 0

    def _flush(self, *, scanning: bool = False) -> None:
        writes, self._writes = self._writes, []
        failed = [
            each for each in self._netlink.write(writes) if each.errno not in (errno.ESRCH, errno.EEXIST)
        ]
        if scanning:
            self.refusals = failed[:_MAX_REFUSALS]
        else:  # such as for an address that has yet to arrive
            self.wants_scan |= bool(failed)


def _removal(request: bytes) -> bytes:
    return Route.parse(request).removal_of_first()
