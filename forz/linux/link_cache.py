"""The links of a router namespace, kept by notifications, so that asking for them costs no dump.

Linux announces a change while it makes it, so the cache is current once its queue has been read. It announces
little of a link that is down, so changes made through the cache are read back, and each dump renews it.
"""

from collections.abc import Iterable, Mapping

from forz.linux.devices import Devices
from forz.linux.netlink import Monitor, Netlink
from forz.mirror.link import Links
from forz.netlink import codec
from forz.netlink.links import Link

_BUFFER, _ALL = 2**23, 100_000


class LinkCache(Devices):
    """For one thread only. `get`, `find` and `raw` still ask the kernel."""

    def __init__(self, netlink: Netlink) -> None:
        super().__init__(netlink)
        self._monitor = Monitor(netlink.namespace, Links.groups, _BUFFER)
        self._links: dict[int, Link] = {}
        self._is_whole = False
        self._touched: set[int] = set()
        self._followers: list[set[int]] = []

    def follow(self) -> set[int]:
        """A set to which `known` adds the index of each link that has changed. Its user empties it."""
        self._followers.append(set(self._links))
        return self._followers[-1]

    def known(self) -> Mapping[int, Link]:
        """In order of index. The result never changes afterwards."""
        notes, lost = self._monitor.read(_ALL)
        if lost or not self._is_whole:
            self.dump()
            return self._links
        last = {codec.index_of(each): each for each in notes if not each[codec.BODY]}  # not a bridge's news
        self._is_whole = False
        self._take(
            [(index, Link.parse(each) if each[4] == codec.NEWLINK else None) for index, each in last.items()]
        )
        self._take([(index, self.get(index)) for index in self._touched])
        self._touched.clear()
        self._is_whole = True
        return self._links

    def all(self) -> list[Link]:
        return list(self.known().values())

    def dump(self) -> list[bytes]:
        self._is_whole = False
        self._monitor.read(_ALL)
        self._touched.clear()
        messages = super().dump()
        found = {link.index: link for link in map(Link.parse, messages)}
        self._take((dict.fromkeys(self._links) | found).items())
        self._is_whole = True
        return messages

    def change(self, index: int, attributes: codec.Attributes, flags: int = 0, mask: int = 0) -> None:
        self._touched.add(index)
        super().change(index, attributes, flags, mask)

    def set_altname(self, link: Link, altname: str) -> None:
        self._touched.add(link.index)
        super().set_altname(link, altname)

    def _take(self, news: Iterable[tuple[int, Link | None]]) -> None:
        changes = {index: link for index, link in news if self._links.get(index) != link}
        if not changes:
            return
        links = self._links | {index: link for index, link in changes.items() if link}
        is_longer = len(links) > len(self._links)
        for index in (index for index, link in changes.items() if not link):
            del links[index]
        self._links = dict(sorted(links.items())) if is_longer else links
        for follower in self._followers:
            follower.update(changes)
