"""Turns a kernel's notifications into the requests that repeat them on an FE."""

from collections.abc import Callable, Iterable

from forz.mirror import kinds
from forz.mirror.base import Memory, Wrapped
from forz.mirror.effect import Effect
from forz.netlink import codec, nexthops, routes
from forz.netlink.codec import BODY, DELROUTE, INET, INET6, MPLS, NEWROUTE
from forz.netlink.routes import Route
from forz.replication.dependents import Dependents
from forz.replication.table import Changes

_MAX_TEMPLATES = 50_000
_DST = routes.KERNEL_DST_OFFSET


class Capture:
    """Keeps the order of the changes.

    Where it cannot repeat one exactly, its effects call for a comparison.
    """

    def __init__(
        self, own_ports: Iterable[int] = (), on_shape: Callable[[Route], None] | None = None
    ) -> None:
        """`on_shape` sees at least one new route of each shape, and each that `see` is given."""
        self.has_lost_count = False
        self._on_shape = on_shape
        self._dependents = Dependents()
        self._memory = Memory({0, *own_ports})
        self._templates: dict[bytes, tuple[bytes, bytes, int, int]] = {}

    def remember(self, dumped: list[bytes]) -> None:
        """Learn which objects exist."""
        self._memory.echo, self._memory.known = b"", set(map(kinds.key, dumped))

    def dump_begins(self) -> None:
        self._templates.clear()
        self._dependents, self.has_lost_count = Dependents(), False

    def see(self, route: Route) -> None:
        """A dump must show it one route of each shape."""
        self._dependents.add(route)
        if self._on_shape:
            self._on_shape(route)

    def looked(self, found: list[bytes]) -> list[bytes]:
        """Learn which nexthops a link has taken along, and whether routes may have gone too.

        Returns the requests that FEs lack: Linux announces its own IPv6 addresses only once they are usable.
        """
        there = [each for each in found if each[4] == codec.NEWNEXTHOP]
        gone = {key for key in self._memory.known if key[0] == codec.NEWNEXTHOP} - set(map(kinds.key, there))
        self._memory.known -= gone
        self.has_lost_count |= not self._dependents.nexthops <= set(map(nexthops.identity, there))
        addresses = {
            kinds.key(each): each for each in found if (each[4], each[BODY]) == (codec.NEWADDR, INET6)
        }
        unannounced = [each for key, each in addresses.items() if key not in self._memory.known]
        self._memory.known.update(addresses)
        return unannounced

    def overflowed(self) -> None:
        self._memory.sent.clear()

    def translate(self, notifications: Iterable[bytes]) -> Changes:
        out: list[bytes] = []
        others: list[bytes] = []
        spots: set[int] = set()
        growth = effects = 0
        known, memory = self._templates.get, self._memory
        for note in notifications:
            if note[4] not in (NEWROUTE, DELROUTE) or note[BODY] == MPLS:
                hearing = kinds.hearing(note)
                others += [note] * bool(hearing)
                for kind in hearing:
                    notice = kind.notice(note, memory)
                    out.append(notice.request)
                    effects |= notice.effects
                    growth -= self._dependents.connected_lost(note) if kind.core else 0
                    if notice.effects & Effect.SILENT:
                        spots.add(0 if isinstance(kind, Wrapped) else self._dependents.spot(note))
                        self.has_lost_count |= self._dependents.may_lose_others(note)
                continue
            if memory.echo and self._is_echo(note):
                effects |= Effect.UNSURE  # a writer that does not number its requests can look the same
                continue
            end = _DST + (4 if note[BODY] == INET else 16)
            shape = note[4:8] + note[BODY:_DST] + note[end:]
            if template := known(shape):
                out.append(template[0] + note[_DST:end] + template[1])
                growth += template[2]
                effects |= template[3]
                continue
            requests, grown = routes.replay(note)
            if route := routes.canonical(note, live_hops_only=False):
                (self.see if note[4] == NEWROUTE else self._dependents.remove)(route)
            effect = _route_effect(note, requests)
            out += requests
            growth += grown
            effects |= effect
            if len(requests) == 1 and routes.has_plain_layout(note):
                if len(self._templates) >= _MAX_TEMPLATES:
                    self._templates.clear()
                head, tail = requests[0][: routes.DST_OFFSET], requests[0][routes.DST_OFFSET + end - _DST :]
                self._templates[shape] = head, tail, grown, effect
        return Changes(b"".join(out), growth, effects, others=others, spots=() if 0 in spots else spots)

    def _is_echo(self, note: bytes) -> bool:
        """Replacing a nexthop object announces each of its routes as replaced, though none is."""
        if (
            note[8:BODY] == self._memory.echo
            and note[4] == NEWROUTE
            and codec.flags_of(note) == codec.REPLACE
        ):
            return routes.NH_ID in routes.Route.parse(note).attributes
        self._memory.echo = b""
        return False


def is_other(note: bytes) -> bool:
    """Whether it is about something else than an IP route. `translate` has this inline."""
    return note[4] not in (NEWROUTE, DELROUTE) or note[BODY] == MPLS


def _route_effect(note: bytes, requests: list[bytes]) -> int:
    if not requests:
        return 0
    if note[4] == DELROUTE:
        return Effect.ORDERED | (Effect.IPV6_REMOVED if note[BODY] == INET6 else 0)
    if len(requests) > 1:
        return Effect.ORDERED | Effect.UNSURE  # a new route, or a new hop? Only a dump can count
    route = routes.Route.parse(requests[0])
    indirect = route.attributes.keys() & {routes.GATEWAY, routes.VIA, routes.NH_ID} and not route.scope
    return 0 if indirect and codec.flags_of(note) & codec.EXCLUSIVE else Effect.ORDERED
