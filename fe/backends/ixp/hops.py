"""Gives a device's next-hop numbers to the routes' hops and to Linux's nexthop objects."""

from collections import deque
from collections.abc import Iterable

from fe.backends.ixp.api import FIRST_HOP, SLOW, Device, Path
from forz import naming
from forz.netlink import codec, nexthops
from forz.netlink.codec import number

Paths = tuple[Path, ...]


class NextHops:
    def __init__(self, device: Device) -> None:
        self.exhausted = False
        self._device = device
        self._numbers: dict[Paths | int, int] = {}
        """By the paths themselves, or by the id of a nexthop object."""
        self._paths: dict[int, Paths] = {}
        self._objects: dict[int, codec.Attributes] = {}
        self._free = deque(range(FIRST_HOP, device.capacity.next_hops))

    def number(self, key: Paths | int) -> int:
        if key not in self._numbers:
            if not self._free:
                self.exhausted = True
                return SLOW
            self._numbers[key] = self._free.popleft()
            self._set(self._numbers[key], self._of_object(key) if isinstance(key, int) else key)
        return self._numbers[key]

    def gateways(self) -> set[Path]:
        return {path for paths in self._paths.values() for path in paths if path.gateway}

    def retire(self, identity: int) -> None:
        """Its routes have gone with no word, and must not follow a new object of the same id."""
        if identity in self._numbers:
            self._set(self._numbers.pop(identity), ())

    def follow(self, requests: Iterable[bytes]) -> None:
        """All the objects that the kernel has now."""
        self._objects = {nexthops.identity(each): nexthops.attributes(each) for each in requests}
        for key, hop in list(self._numbers.items()):
            if isinstance(key, int):
                self._set(hop, self._of_object(key))

    def keep(self, used: set[int]) -> None:
        self._numbers = {key: hop for key, hop in self._numbers.items() if hop in used}
        for hop in self._paths.keys() - used:
            self._set(hop, ())
            del self._paths[hop]
            self._free.append(hop)
        self.exhausted &= not self._free

    def _set(self, hop: int, paths: Paths) -> None:
        if len(paths) > self._device.capacity.paths or not all(naming.is_port(each.port) for each in paths):
            paths = ()
        if self._paths.get(hop) != paths:
            self._paths[hop] = paths
            self._device.set_next_hop(hop, paths)

    def _of_object(self, identity: int) -> Paths:
        found = self._objects.get(identity, {})
        members = [(self._objects.get(each, {}), w) for each, w in nexthops.members(found)] or [(found, 0)]
        if nexthops.RESILIENT in found or any(nexthops.ENCAP in each for each, _ in members):
            return ()
        return tuple(
            Path(number(each.get(nexthops.OIF, b"")), each.get(nexthops.GATEWAY, b""), weight + 1)
            for each, weight in members
        )
