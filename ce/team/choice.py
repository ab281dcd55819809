"""Which offer wins a prefix, and what follows from that. Does no I/O, and does not know the prefix.

The winner is the one that a single zebra would choose: the lowest distance, then the lowest metric. Between
equals the lower id wins. Every CE has the same offers, so all choose alike.

This CE's zebra is told of another CE's winner that beats its own, so that it redistributes and resolves next
hops as if it had the route itself. A table of BGP's or the kernel's may be large, so of those it is told only
what it needs. Once zebra has taken a route that it was told of, it hides this CE's own. That offer then
stands as it last was, and is put right when the other goes.
"""

from typing import NamedTuple

from ce.frr import zapi
from ce.frr.zapi import Selected
from ce.team import offers
from ce.team.offers import BGP, OVERRIDE, TOLD, Offer, Parts, Shape
from forz.netlink import codec
from forz.netlink.codec import CREATE, REPLACE

LEFTOVER = 0
"""In place of a CE's id, for a copy that an earlier run has left."""
_UNKNOWN = 255
"""The distance of a route that zebra has installed, and is about to tell of."""


class Entry(NamedTuple):
    """All that is known of one prefix. Many prefixes share each."""

    own: tuple[Shape, ...] = ()
    """The kernel's routes that are no copies, the winner first."""
    copies: frozenset[Shape] = frozenset()
    offers: tuple[tuple[int, Offer], ...] = ()
    is_orphan: bool = False
    """This CE's offer is only held, since its BGP process has died or hangs."""

    def offer_of(self, ce: int) -> Offer | None:
        return next((offer for each, offer in self.offers if each == ce), None)


class Situation(NamedTuple):
    ce: int
    absent: frozenset[int] = frozenset()
    """The CEs whose offers are only held."""
    swept: frozenset[int] = frozenset()
    """Those whose held offers are to go."""
    is_sharded: bool = False
    bgp_is_dead: bool = False
    bgp_is_out: bool = False
    """The session manager has given this CE's share to others, whatever routes its zebra still has."""
    bgp_yields: bool = False
    """A share is moving to or from this CE's process, which may lack a prefix's best path meanwhile."""
    is_visible: bool = False
    """Whether the copies are for BIRD to learn."""
    told_whole: frozenset[int] = frozenset()
    """The protocols of which zebra is told every route."""
    static_distances: frozenset[int] = frozenset()
    """Those of this CE's own static routes, if a daemon here redistributes static routes."""


class View(NamedTuple):
    """What is known of a prefix through zebra."""

    is_known: bool = False
    """Whether zebra is there, and has that table."""
    selected: Selected | None = None
    told: Selected | None = None
    is_tracked: bool = False
    """Whether the prefix holds an address that some daemon has to resolve."""


class Choice(NamedTuple):
    entry: Entry
    writes: list[Parts]
    news: Parts | None
    """For the other CEs."""
    tell: tuple[Selected, bytes] | None
    """What zebra is to have, and its way."""
    ask: bool
    """Whether the rank of this CE's BGP route matters. zebra is not asked for that of a whole table."""
    is_open: bool
    """The other CEs have yet to be heard, so zebra is to keep what it has."""


def choose(now: Situation, entry: Entry, view: View) -> Choice:
    mine, is_orphan = _own_offer(now, entry, view)
    rivals = {ce: offer for ce, offer in entry.offers if ce != now.ce}
    withheld = mine if mine and _yields(now, entry, mine, rivals) else None
    rivals |= {now.ce: mine} if mine and not withheld else {}
    held = {ce for ce in rivals if ce in now.absent or ce == LEFTOVER or (ce == now.ce and is_orphan)}
    live = {ce: offer for ce, offer in rivals.items() if ce not in held}
    for ce in held:
        if ce in now.swept or _gives_way(now, entry, ce, rivals[ce], live):
            del rivals[ce]
    mine, first = rivals.get(now.ce), entry.own[0] if entry.own else None
    best = min(rivals, key=lambda ce: (*rivals[ce][:2], ce), default=None)
    winner = rivals[best] if best is not None and (first is None or first.way) else None

    copies = {winner.copy(visible=now.is_visible)} if winner else set()
    if winner and first and first.way != winner.way:
        copies.add(winner.override(first.metric))
    tell = (
        _to_tell(now, view, winner, mine or withheld) if winner and best not in (now.ce, LEFTOVER) else None
    )
    is_contested = view.is_tracked or any(each.protocol != BGP for each in rivals.values())
    return Choice(
        Entry(entry.own, frozenset(copies), tuple(sorted(rivals.items())), is_orphan and bool(mine)),
        _writes(entry.copies, copies),
        _news(now.ce, entry.offer_of(now.ce), mine),
        tell,
        bool(view.is_known and mine and mine.protocol == BGP and is_contested and BGP not in now.told_whole),
        best == LEFTOVER,
    )


def _own_offer(now: Situation, entry: Entry, view: View) -> tuple[Offer | None, bool]:
    """And whether it is an orphan."""
    before, first, selected = entry.offer_of(now.ce), entry.own[0] if entry.own else None, view.selected
    was_bgps = before if before and before.protocol == BGP else None
    if first is None:
        is_hidden = bool(view.told and before and before.protocol in zapi.PROTOCOLS)
    elif selected and selected.protocol == first.protocol:
        is_hidden = selected.is_ours or first.protocol == TOLD
    else:
        is_hidden = first.protocol in (TOLD, (view.told and view.told.protocol) or None)
    if is_hidden:
        return before if before and before.protocol in zapi.PROTOCOLS else None, entry.is_orphan
    if first is None:
        is_held = bool(was_bgps) and (entry.is_orphan or now.bgp_is_dead or now.bgp_is_out)
        return was_bgps if is_held else None, is_held
    if first.protocol == BGP and now.bgp_is_out:
        return was_bgps, True
    offer = Offer.of(first) if first.way else None
    if offer and selected and selected.protocol == first.protocol:
        offer = offer._replace(distance=selected.distance, metric=selected.metric, tag=selected.tag)
    elif offer and view.is_known and first.protocol in now.told_whole - {zapi.KERNEL}:
        offer = offer._replace(distance=_UNKNOWN)
    return offer, False


def _yields(now: Situation, entry: Entry, mine: Offer, others: dict[int, Offer]) -> bool:
    """While a share moves, traffic keeps to the way of the process that had, or has, all the paths."""
    if not now.bgp_yields or mine.protocol != BGP:
        return False
    before = entry.offer_of(now.ce)
    ways = {each.way for ce, each in others.items() if each.protocol == BGP and ce not in now.swept}
    return bool(ways) and mine.way not in ways and not (before and before.way == mine.way)


def _gives_way(now: Situation, entry: Entry, ce: int, held: Offer, live: dict[int, Offer]) -> bool:
    """Sharded BGP's route keeps its rank against other protocols: another process is about to have it."""
    if ce == LEFTOVER:
        has_lost_here = any(each.protocol == OVERRIDE for each in entry.copies)
        return bool(live.keys() - {now.ce}) or (bool(live) and not has_lost_here)
    if now.is_sharded and held.protocol == BGP:
        return any(each.protocol == BGP for each in live.values())
    return bool(live)


def _to_tell(now: Situation, view: View, winner: Offer, mine: Offer | None) -> tuple[Selected, bytes] | None:
    """zebra keeps one route of a protocol, or of each distance if it is static.

    A route that it was told of must not replace a daemon's own, which nobody would put back. So BGP's and
    static ones are told under another protocol's name, unless they are to be redistributed. A static one then
    gets a distance of its own.
    """
    protocol = winner.protocol if winner.protocol in zapi.PROTOCOLS else zapi.KERNEL
    if not view.is_known or (mine and winner[:2] >= mine[:2]):
        return None
    if mine and mine.protocol == protocol != zapi.STATIC:
        return None
    if protocol not in now.told_whole and not (mine or view.is_tracked):
        return None
    if protocol == zapi.STATIC and now.static_distances:
        free = (each for each in range(winner.distance + 1, _UNKNOWN) if each not in now.static_distances)
        if distance := next(free, 0):
            return Selected(protocol, distance, winner.metric, winner.tag), winner.way
    if protocol == zapi.STATIC or (protocol == BGP and BGP not in now.told_whole):
        distance = min(winner.distance + (not mine), _UNKNOWN - 1)  # it must not hide an equal, later route
        return Selected(TOLD, distance, winner.metric), winner.way
    return Selected(protocol, winner.distance, winner.metric, winner.tag), winner.way


def _writes(held: frozenset[Shape], wanted: set[Shape]) -> list[Parts]:
    """New ones first. One with the metric of an old one takes its place."""
    places = {each.metric for each in held}
    added = [
        each.request(CREATE if each.protocol == OVERRIDE and each.metric not in places else CREATE | REPLACE)
        for each in wanted - held
    ]
    return added + [each.removal() for each in held if each.metric not in {new.metric for new in wanted}]


def _news(ce: int, before: Offer | None, offer: Offer | None) -> Parts | None:
    if offer and offer != before:
        return offers.on_the_wire(ce, offer, CREATE | REPLACE)
    return offers.on_the_wire(ce, before, 0, codec.DELROUTE) if before and not offer else None
