"""The forwarder's addresses, indexed so that no change has to look at the others."""

from collections import Counter
from collections.abc import Hashable, Iterator

from fe.backends.pcap.prefixes import Prefixes
from forz.netlink import routes
from forz.netlink.addresses import Address
from forz.netlink.codec import INET, INET6


class Addresses:
    def __init__(self) -> None:
        self.own: dict[int, Prefixes[int]] = {INET: Prefixes(), INET6: Prefixes()}
        """The local table's routes that follow from them, each with its type."""
        self._all: dict[Hashable, Address] = {}
        self._subnets: dict[Hashable, dict[Hashable, Address]] = {}
        self._counts: Counter[Hashable] = Counter()

    def __iter__(self) -> Iterator[Address]:
        return iter(self._all.values())

    def has(self, local: bytes, link: int = 0) -> bool:
        """On that link, or on any."""
        return (local, link) in self._counts

    def any_on(self, link: int, family: int) -> bool:
        return (family, link) in self._counts

    def primary(self, like: Address) -> Address | None:
        """The oldest in the same subnet of the same link."""
        return next(iter(self._subnets.get((like.index, like.subnet), {}).values()), None)

    def put(self, key: Hashable, address: Address) -> None:
        old, self._all[key] = self._all.get(key), address
        self._subnets.setdefault((address.index, address.subnet), {})[key] = address
        self._count(address, 1)
        if old:
            self._count(old, -1)

    def remove(self, key: Hashable) -> None:
        address = self._all.pop(key)
        siblings = self._subnets[address.index, address.subnet]
        del siblings[key]
        if not siblings:
            del self._subnets[address.index, address.subnet]
        self._count(address, -1)

    def _count(self, address: Address, step: int) -> None:
        prefixes = address.own_prefixes()
        for each in (
            *prefixes,
            (address.local, 0),
            (address.local, address.index),
            (address.family, address.index),
        ):
            self._counts[each] += step
            if not self._counts[each]:
                del self._counts[each]
        for start, length, _ in prefixes:
            kinds = (
                k
                for k in (routes.LOCAL, routes.BROADCAST, routes.ANYCAST)
                if (start, length, k) in self._counts
            )
            self.own[address.family].put(start, length, next(kinds, None))
