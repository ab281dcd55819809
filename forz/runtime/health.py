"""What an element makes of the faults that it and the others have found: what it says, and what it does."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Protocol

from msgspec import UNSET

from forz.errors import explain
from forz.linux.devices import Devices
from forz.protocol import reach
from forz.protocol.association import Association
from forz.protocol.messages import CE, FE, Fault, Health, Profile
from forz.runtime.failures import Failures, Part
from forz.runtime.journal import Journal
from forz.runtime.prober import Prober
from forz.runtime.sockets import SocketThread
from forz.runtime.views import IMPAIRED, Row

_ROUNDS_TO_AGREE = 2
"""The others find the same faults within this many. Until then they may only seem to be better off."""
_AGAIN = 50.0
_CUT_OFF = {
    FE: "it is cut off from the other FEs, so its ports are out of service",
    CE: "it has no data link, so another CE leads",
}


class Reporter(Protocol):
    """What this needs of its element."""

    association: Association
    socket_thread: SocketThread
    outer: Devices
    journal: Journal
    failures: Failures

    def announce(self, **fields: Any) -> None: ...

    def profiles(self) -> dict[int, Profile]: ...

    def call(self, function: Callable[..., object], *arguments: Any) -> None: ...


class HealthWatch:
    def __init__(self, element: Reporter, data_mtu: int) -> None:
        self.prober = Prober(element.socket_thread, data_mtu, lambda found: element.call(self._take, found))
        self.names: dict[int, str] = {}
        """Of the elements that are or were members, or should be."""
        self._element, self._id = element, element.association.envelope.element
        self._found = Health()
        self._told: set[tuple[str, str]] = set()
        self._cut_off_at, self._device_at = math.inf, -math.inf

    def update(self) -> None:
        """About once a second."""
        element, now = self._element, time.monotonic()
        if now >= self._device_at and self.prober.needs_device():
            try:
                self.prober.make_device(element.outer)
            except OSError as error:
                self._device_at = now + _AGAIN
                element.failures.add(Part.PATHS, f"the fabric cannot be watched: {explain(error)}")
        own = element.association.profile
        profiles = element.profiles() | {self._id: replace(own, fresh=own.is_new, health=self._found)}
        self.names |= {n: each.name for n, each in profiles.items()}
        is_troubled = any(each.health and each.health != Health() for each in profiles.values())
        if is_troubled and reach.is_cut_off(self._id, profiles):
            self._cut_off_at = min(self._cut_off_at, now + _ROUNDS_TO_AGREE * self.prober.reach.period)
        else:
            self._cut_off_at = math.inf
        health = replace(self._found, cut_off=now >= self._cut_off_at)
        if health != (own.health or Health()):
            fresh = own.is_new or (health.cut_off and own.role == CE)
            element.announce(health=health if health != Health() else UNSET, fresh=fresh)
        self._tell()

    def faults(self) -> list[Row]:
        return [
            {"from": sender, "to": receiver, "network": fault.way, "only_large": fault.only_large}
            for sender, receiver, fault in self._faults(self._element.profiles())
        ]

    def mark(self, rows: list[Row]) -> list[Row]:
        """The rows of elements, with their faults."""
        troubles: dict[str, list[str]] = {}
        for name, text in self._troubles():
            troubles.setdefault(name, []).append(text)
        return [
            row
            | {"warnings": troubles[row["name"]] + row["warnings"]}
            | ({"state": IMPAIRED} if row["role"] == FE and row["state"] in ("in_sync", "active") else {})
            if row["name"] in troubles
            else row
            for row in rows
        ]

    def _take(self, found: Health) -> None:
        self._found = found
        self.update()

    def _faults(self, profiles: Mapping[int, Profile]) -> Iterator[tuple[str, str, Fault]]:
        for n, profile in profiles.items():
            for fault in profile.health.faults if profile.health else ():
                sender, receiver = (
                    profiles[each].name if each in profiles else self.names.get(each, f"id {each}")
                    for each in reach.ends(n, fault)
                )
                yield sender, receiver, fault

    def _troubles(self) -> list[tuple[str, str]]:
        """Each with the name of the element that has it. Both ends may have found one fault."""
        profiles = self._element.profiles()
        found = [(each.name, _CUT_OFF[each.role]) for each in profiles.values() if each.is_cut_off]
        found += [(to, reach.sentence(sender, to, fault)) for sender, to, fault in self._faults(profiles)]
        return list(dict.fromkeys(found))

    def _tell(self) -> None:
        """A CE tells of all, and an FE of its own."""
        own, journal = self._element.association.profile, self._element.journal
        before = self._told
        self._told = {(name, text) for name, text in self._troubles() if own.role == CE or name == own.name}
        for name, text in sorted(self._told - before):
            journal.warn("fault", f"{name}: {text}", name)
        for name in sorted({name for name, _ in before} - {name for name, _ in self._told}):
            journal.note("fault", f"{name} has no fault on its networks any more", name)
