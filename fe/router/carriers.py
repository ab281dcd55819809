"""Takes the carrier from a proxy as soon as the port's owner says that it has gone, ahead of the CE."""

from collections.abc import Callable, Container
from dataclasses import replace

from forz import naming
from forz.linux.link_cache import LinkCache
from forz.netlink.links import LOWER_UP
from forz.replication.table import Sink


class Carriers:
    """Acts only when an owner's word changes, so the CE's log and comparisons have the last word."""

    def __init__(self, fe: int, devices: LinkCache, sink: Sink, suspect: Callable[[int], None]) -> None:
        self._fe, self._devices, self._sink, self._suspect = fe, devices, sink, suspect
        self._dark: frozenset[int] = frozenset()

    def follow(self, dark: frozenset[int], members: Container[int], *, has_ce: bool) -> None:
        """A CE may know of other reasons against a port, so while there is one, it gives carrier back."""
        before, self._dark = self._dark, dark
        for index in sorted(before ^ dark):
            link, owner, is_lit = self._devices.known().get(index), naming.owner_of(index), index in before
            if not link or not link.up or link.carrier == is_lit or owner == self._fe or owner not in members:
                continue
            request = replace(link, flags=link.flags ^ LOWER_UP).canonical()
            if request and not (is_lit and has_ce):
                self._sink.repair([request])
            self._suspect(index)
