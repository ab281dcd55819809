"""The addresses that this FE's kernel holds, read again only for the links where they may have changed."""

from collections.abc import Container, Iterable

from forz import naming
from forz.linux.link_cache import LinkCache
from forz.linux.netlink import Monitor
from forz.mirror.address import Addresses
from forz.netlink import codec
from forz.netlink.addresses import Address
from forz.replication.plan import grouped

_ALL, _FEW = 100_000, 16


class HeldAddresses:
    """Linux announces an IPv6 address only once it is usable, so requests and links' changes count too."""

    def __init__(self, devices: LinkCache) -> None:
        self._devices = devices
        self._monitor = Monitor(devices.netlink.namespace, Addresses.groups)
        self._stale = devices.follow()
        self._is_whole = False
        self._by_link: dict[int, list[bytes]] = {}
        self._requests: dict[tuple[int, bytes], frozenset[bytes]] = {}
        """By the address and its link, which is 0 for IPv4 and for a stacked device."""

    def expect(self, request: bytes) -> None:
        if codec.class_of(request) == codec.NEWADDR:
            self._stale.add(codec.index_of(request))

    def renew(self, dumped: Iterable[bytes]) -> None:
        self._take({index: [] for index in self._by_link} | grouped(dumped, codec.index_of))

    def is_answered(self, port: int, address: bytes, tentative: Container[bytes]) -> bool:
        """From any thread, as of the last `by_link`."""
        held = self._requests.get((port, address)) or self._requests.get((0, address), frozenset())
        return any(each not in tentative for each in held)

    def by_link(self) -> dict[int, list[bytes]]:
        """Canonical requests. The result never changes afterwards."""
        known = self._devices.known()
        notes, lost = self._monitor.read(_ALL)
        self._stale.update(map(codec.index_of, notes))
        is_few, self._is_whole = self._is_whole and not lost and len(self._stale) <= _FEW, False
        if is_few:
            found = {index: self._of(index) if index in known else [] for index in self._stale}
        else:
            found = {index: [] for index in self._by_link} | self._devices.addresses()
        self._take(found)
        self._stale.clear()
        self._is_whole = True
        return self._by_link

    def _of(self, index: int) -> list[bytes]:
        try:
            return self._devices.addresses(index).get(index, [])
        except OSError:
            if self._devices.get(index):
                raise
            return []

    def _take(self, found: dict[int, list[bytes]]) -> None:
        changes = {index: held for index, held in found.items() if held != self._by_link.get(index, [])}
        if not changes:
            return
        requests = dict(self._requests)
        for index, held in changes.items():
            before = self._by_link.get(index, [])
            for request in {*before} ^ {*held}:
                address = Address.parse(request)
                key = (index * (address.family == codec.INET6 and naming.is_port(index)), address.local)
                if others := requests.pop(key, frozenset()) ^ {request}:
                    requests[key] = others
        self._requests = requests
        self._by_link = {index: held for index, held in (self._by_link | changes).items() if held}
