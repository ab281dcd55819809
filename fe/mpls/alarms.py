"""Tells the ends of the LSPs that pass through this router when one side of them has failed or is locked."""

import asyncio
import itertools
from collections.abc import Callable, Container, Iterable

from fe.mpls import faults, labels
from fe.mpls.tables import Tables
from forz.netlink.links import Link
from forz.protocol.mpls import Mpls

_CLEARINGS = 3
_Cause = tuple[int, int, int]
"""The label of the side that is told, the kind of message, and the port or the trunk that it is about."""


class Alarms:
    """A trunk's fault is told by its FE. A port's is told by the other side's, since its own may be dead."""

    def __init__(self, transmit: Callable[[bytes], None]) -> None:
        self._transmit, self._node = transmit, bytes(4)
        self._standing: set[_Cause] = set()
        self._clearing: dict[_Cause, int] = {}
        """How many more times each is to be said."""
        self._timer: asyncio.TimerHandle | None = None

    def follow(self, mpls: Mpls, tables: Tables, links: Iterable[Link], broken: Container[int]) -> None:
        """`broken` has the labels of the LSPs that end here and have failed."""
        known, standing = {link.index: link for link in links}, set[_Cause]()
        for transit in mpls.transit:
            for side, other in itertools.permutations((transit.west, transit.east)):
                path, port = tables.paths[side.receive], known.get(tables.paths[side.receive].port)
                trunks = [
                    each.receive
                    for each in (tables.lsps.get(side.over), tables.spares.get(side.over))
                    if each
                ]
                if trunks and path.is_here and all(each in broken for each in trunks):
                    standing.add((other.receive, faults.ALARM, trunks[0]))
                elif (
                    len(trunks) < 2
                    and tables.paths[other.receive].is_here
                    and not (port and port.up and port.carrier)
                ):
                    standing.add(
                        (other.receive, faults.LOCK if port and not port.up else faults.ALARM, path.port)
                    )
        if not (self._standing or self._clearing):
            own = (
                each.local
                for each in tables.addresses
                if len(each.local) == 4 and not each.subnet.is_loopback
            )
            self._node = min(own, default=bytes([0, 0, 0, 1]))
        before, self._standing = self._standing, standing
        self._clearing |= dict.fromkeys(before - standing, _CLEARINGS)
        self._clearing = {cause: left for cause, left in self._clearing.items() if cause not in standing}
        self._send(before ^ standing)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._standing, self._clearing, self._timer = set(), {}, None

    def _send(self, causes: Iterable[_Cause]) -> None:
        for cause in causes:
            label, kind, about = cause
            body = faults.message(kind, self._node, about, cleared=cause in self._clearing)
            stack = labels.entry(label, 7, 255) + labels.channel_header(labels.FAULT)
            self._transmit(labels.INSIDE * 2 + labels.MPLS + stack + body)
            if (left := self._clearing.pop(cause, 0) - 1) > 0:
                self._clearing[cause] = left
        if not self._timer and (self._standing or self._clearing):
            self._timer = asyncio.get_running_loop().call_later(faults.REFRESH, self._repeat)

    def _repeat(self) -> None:
        self._timer = None
        self._send([*self._standing, *self._clearing])
