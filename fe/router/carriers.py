"""Takes the carrier from a proxy as soon as the port's owner says that it has gone, ahead of the CE."""

from collections.abc import Callable, Container
from dataclasses import replace

from forz import naming
from forz.linux.link_cache import LinkCache
from forz.netlink.links import LOWER_UP, Link
from forz.replication.table import Sink


class Carriers:
    """Acts only when an owner's word changes, so the CE's log and comparisons have the last word."""

    def __init__(self, fe: int, devices: LinkCache, sink: Sink, suspect: Callable[[int], None]) -> None:
        self._fe, self._devices, self._sink, self._suspect = fe, devices, sink, suspect
        self._dark: frozenset[int] = frozenset()
        self._lit_again: set[int] = set()
        """Those whose carrier the CE has yet to give back."""

    def follow(self, dark: frozenset[int], members: Container[int], *, has_ce: bool) -> None:
        """A CE may know of other reasons against a port, so while there is one, it gives carrier back."""
        before, self._dark = self._dark, dark
        for index in sorted(dark - before):
            if link := self._proxy(index, members, carrier=True):
                self._turn(link)
        waiting, self._lit_again = (self._lit_again | before) - dark, set()
        for link in filter(None, (self._proxy(index, members, carrier=False) for index in sorted(waiting))):
            if not has_ce:
                self._turn(link)
                continue
            self._lit_again.add(link.index)
            if link.index in before:  # the CE may never have heard that it was gone
                self._suspect(link.index)

    def _proxy(self, index: int, members: Container[int], *, carrier: bool) -> Link | None:
        link, owner = self._devices.known().get(index), naming.owner_of(index)
        is_theirs = owner != self._fe and owner in members
        return link if is_theirs and link and link.up and link.carrier == carrier else None

    def _turn(self, link: Link) -> None:
        if request := replace(link, flags=link.flags ^ LOWER_UP).canonical():
            self._sink.repair([request])
        self._suspect(link.index)
