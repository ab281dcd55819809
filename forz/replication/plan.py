"""Works out the requests that turn what an FE has into what the CE has, and leaves the rest alone."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import TypeVar

from forz.mirror import kinds
from forz.netlink import routes
from forz.netlink.codec import APPEND, BODY, CREATE, INET, REPLACE
from forz.netlink.routes import Route

MISSING, EXTRA, DIFFERENT = "missing", "extra", "different"
K = TypeVar("K", bound=Hashable)


@dataclass
class Plan:
    requests: list[bytes] = field(default_factory=list)
    extra: list[bytes] = field(default_factory=list)
    """What the CE has nothing in place of. Removing it waits until everything else is in."""
    differences: list[tuple[bytes, str]] = field(default_factory=list)


def grouped(requests: Iterable[bytes], key: Callable[[bytes], K]) -> dict[K, list[bytes]]:
    groups: dict[K, list[bytes]] = defaultdict(list)
    for request in requests:
        groups[key(request)].append(request)
    return groups


def for_routes(have: list[bytes], want: list[bytes], *, blunt: bool = False) -> Plan:
    """`blunt` rewrites a slot of several routes from scratch, for when editing it has not worked."""
    plan = Plan()
    had, wanted = grouped(have, routes.destination), grouped(want, routes.destination)
    for destination in wanted | had:
        old, new = had.get(destination, []), wanted.get(destination, [])
        if old == new:
            continue
        if not old:
            plan.requests += dict.fromkeys(new)  # a dump under change may say a route twice
            plan.differences += [(route, MISSING) for route in new]
            continue
        old_slots, new_slots = (grouped(dict.fromkeys(each), _slot) for each in (old, new))
        for slot in new_slots | old_slots:
            _slot_plan(plan, old_slots.get(slot, []), new_slots.get(slot, []), blunt)
    return plan


def _slot(request: bytes) -> Hashable:
    return Route.parse(request).slot()


def _slot_plan(plan: Plan, have: list[bytes], want: list[bytes], blunt: bool) -> None:
    old, new = list(map(routes.timeless, have)), list(map(routes.timeless, want))
    if old == new:
        return
    if not want:
        plan.extra += have
        plan.differences += [(route, EXTRA) for route in have]
        return
    added = [route for route, form in zip(want, new, strict=True) if form not in old]
    surplus = [route for route, form in zip(have, old, strict=True) if form not in new]
    plan.differences += [(route, DIFFERENT if surplus else MISSING) for route in added] or (
        [(route, EXTRA) for route in surplus] or [(want[0], DIFFERENT)]
    )
    first, last = (0, 0) if blunt else _kept_run(old, new, can_prepend=want[0][BODY] == INET)
    if first == last:
        plan.requests += [Route.parse(route).removal_of_first() for route in have[1:]]
        plan.requests += [
            Route.parse(want[0]).request(CREATE | REPLACE if have else CREATE | APPEND),
            *want[1:],
        ]
        return
    kept = new[first:last]
    plan.requests += [
        Route.parse(route).removal() for route, form in zip(have, old, strict=True) if form not in kept
    ]
    plan.requests += [Route.parse(route).request(CREATE) for route in reversed(want[:first])] + want[last:]


def _kept_run(old: list[bytes], new: list[bytes], can_prepend: bool) -> tuple[int, int]:
    """The longest stretch of `new` that `old` already has in the right order."""
    best = (0, 0)
    for first in range(len(new) if can_prepend else 1):
        remaining, last = iter(old), first
        while last < len(new) and new[last] in remaining:
            last += 1
        if last - first > best[1] - best[0]:
            best = (first, last)
    return best


def for_objects(have: list[bytes], want: list[bytes]) -> Plan:
    plan, last = Plan(), list[bytes]()
    had = grouped(have, kinds.key)
    for key, new in grouped(sorted(want, key=kinds.rank), kinds.key).items():
        old, kind = had.pop(key, []), kinds.of(new[0])
        if old != new and list(map(kind.comparable, old)) != list(map(kind.comparable, new)):
            plan.differences.append((new[-1], DIFFERENT if old else MISSING))
            (last if old and kind.changes_last(old[0], new[0]) else plan.requests).extend(
                kind.change(old, new)
            )
    plan.requests += last
    plan.extra = sorted((each for group in had.values() for each in group), key=kinds.rank)[::-1]
    plan.differences += [(each, EXTRA) for each in plan.extra]
    return plan
