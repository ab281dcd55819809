"""An FE's part in draining: it avoids the drained links wherever it has a choice."""

import asyncio
import time
from collections.abc import Callable

from fe.backends.contract import is_real_port
from fe.service import Assigned, Service
from fe.transit.treater import Treater
from forz.linux.link_cache import LinkCache
from forz.protocol.declared import Drain

_LINGERING = 30.0
"""After an undrain, the neighbour may use a bond's member again before this FE hears that it is active."""


class DrainService(Service):
    def __init__(self, devices: LinkCache, treater: Treater, changed: Callable[[], None]) -> None:
        self._devices, self._treater, self._changed = devices, treater, changed
        self._drain = Drain()
        self._lingering: dict[int, float] = {}

    def configure(self, assigned: Assigned) -> None:
        before, self._drain = self._drain, assigned.declared.drain
        if before != self._drain:
            self._lingering |= dict.fromkeys(before.links, time.monotonic() + _LINGERING)
            asyncio.get_running_loop().call_later(_LINGERING + 1, self._tell_the_bonds)
            self._tell_the_bonds()
            self._changed()

    def shunned(self) -> tuple[frozenset[int], frozenset[int]]:
        """The drained links, and the links that are no other way because they have no carrier."""
        known = self._devices.known() if self._drain.links else {}
        return frozenset(self._drain.links), frozenset(i for i, link in known.items() if not link.carrier)

    def withheld(self) -> set[int]:
        """This FE's members of bonds that have another. The CE is to take them out, so LACP stops on them."""
        known, found = self._devices.known() if self._drain.silenced else {}, set[int]()
        for bundle in self._treater.paths.bundles:
            members = [known[index] for index in bundle.members if index in known]
            others = (e for e in members if e.index not in self._drain.links and e.carrier)
            if any(each.index in bundle.active or bundle.has_backups for each in others):
                found |= {e.index for e in members if is_real_port(e) and e.name in self._drain.silenced}
        return found

    def _tell_the_bonds(self) -> None:
        self._lingering = {i: end for i, end in self._lingering.items() if end > time.monotonic()}
        drained = frozenset(self._drain.links)
        self._treater.drain(drained, drained | frozenset(self._lingering))
