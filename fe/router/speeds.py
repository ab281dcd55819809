"""Knows the speed of each port. It asks a driver again only when the kernel has had news of its link."""

import asyncio
import contextlib
from collections.abc import Callable, Iterable

from forz.linux import netlink
from forz.linux.ethtool import Ethtool, Speed
from forz.linux.generic import Family
from forz.linux.namespace import Namespace
from forz.linux.netlink import Monitor
from forz.mirror.link import Links
from forz.netlink import codec

_HEADER, _INDEX, _ALL = 1, 1, 100_000


class Speeds:
    """A card that negotiates anew loses its carrier. What is set by hand is announced by ethtool's family."""

    def __init__(self, namespace: Namespace, changed: Callable[[], None]) -> None:
        self._ethtool, self._changed = Ethtool(namespace), changed
        self._known: dict[int, Speed] = {}
        self._links = Monitor(namespace, Links.groups)
        with contextlib.closing(Family(namespace, "ethtool")) as family:
            self._settings = Monitor(namespace, family.groups, protocol=netlink.GENERIC)
        asyncio.get_running_loop().add_reader(self._settings, self._read_settings)

    def of(self, ports: Iterable[int]) -> dict[int, Speed]:
        """To be called after each change to a link."""
        self._forget(self._links, codec.index_of)
        self._known = {index: self._known.get(index) or self._ethtool.speed(index) for index in ports}
        return self._known

    def _read_settings(self) -> None:
        self._forget(self._settings, _subject)
        self._changed()

    def _forget(self, monitor: Monitor, subject: Callable[[bytes], int]) -> None:
        notes, lost = monitor.read(_ALL)
        for index in list(self._known) if lost else map(subject, notes):
            self._known.pop(index, None)


def _subject(note: bytes) -> int:
    header = codec.attributes(note, codec.BODY + 4).get(_HEADER, b"")
    return codec.number(codec.attributes(header).get(_INDEX, b""))
