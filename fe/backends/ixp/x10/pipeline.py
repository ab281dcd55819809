"""The simulated device's tables, and the decision that it makes from them. Does no I/O."""

from collections.abc import Mapping, Sequence
from zlib import crc32

from fe.backends.ixp.api import DROP, LOCAL, SLOW, STRICT, Capacity, Match, Path, Port, Verdict
from fe.backends.ixp.x10.tcam import Tcam
from forz.netlink import describe
from forz.netlink.codec import ADDRESS_BYTES, INET, INET6
from forz.netlink.rules import covers

DEFAULT_ROUTES = 2**18
_EXCEPTION, _OWN = Verdict("slow"), Verdict("local")


def _is_unicast(address: bytes) -> bool:
    return (
        0 < address[0] < 224 and address[0] != 127
        if len(address) == 4
        else any(address[:4]) and address[0] < 0xFE
    )


class Pipeline:
    def __init__(self, routes: int) -> None:
        self.capacity = Capacity(
            routes or DEFAULT_ROUTES, next_hops=2**14, paths=16, exceptions=64, checks_sources=True
        )
        self.ports: dict[int, Port] = {}
        self.used: set[tuple[int, bytes]] = set()
        self.tcams = {family: Tcam(8 * size, self.capacity.routes) for family, size in ADDRESS_BYTES.items()}
        self._written: dict[int, dict[int, int]] = {INET: {}, INET6: {}}
        self._hops: dict[int, Sequence[Path]] = {}
        self._neighbors: dict[tuple[int, bytes], bytes] = {}
        self._exceptions: dict[int, tuple[Sequence[Match], bool]] = dict.fromkeys(ADDRESS_BYTES, ((), False))

    def update_routes(self, family: int, changes: Mapping[int, int | None]) -> None:
        tcam, written = self.tcams[family], self._written[family]
        for key, hop in sorted(changes.items(), key=lambda each: each[1] is not None):  # room comes first
            if hop is None:
                tcam.remove(key)
                written.pop(key, None)
            else:
                tcam.put(key, hop)
                written[key] = hop

    def set_next_hop(self, identity: int, paths: Sequence[Path]) -> None:
        self._hops[identity] = paths

    def set_neighbor(self, port: int, address: bytes, mac: bytes) -> None:
        if mac:
            self._neighbors[port, address] = mac
        else:
            self._neighbors.pop((port, address), None)

    def set_exceptions(self, family: int, matches: Sequence[Match], *, hash_ports: bool) -> None:
        self._exceptions[family] = (matches, hash_ports)

    def used_neighbors(self) -> list[tuple[int, bytes]]:
        used, self.used = self.used, set()
        return list(used)

    def look_up(self, destination: bytes, source: bytes, port: int, ports: bytes = b"") -> Verdict:
        """`ports` are the packet's TCP or UDP ports."""
        family = INET if len(destination) == 4 else INET6
        matches, hash_ports = self._exceptions[family]
        hop = self._search(family, destination)
        if hop == LOCAL or destination[0] >= (224 if family == INET else 0xFE):
            return _OWN
        if not _is_unicast(destination) or (source and not _is_unicast(source)):
            return _EXCEPTION
        if port and (port not in self.ports or family not in self.ports[port].receives):
            return _EXCEPTION
        origin = source or bytes(len(destination))
        for each in matches:
            if (
                each.port in (0, port)
                and covers(*each.destination, destination)
                and covers(*each.source, origin)
            ):
                return _EXCEPTION
        if hop == DROP:
            return Verdict("dropped")
        paths = self._hops.get(hop)
        if not paths or (family == INET and source and not self._is_valid(source, port)):
            return _EXCEPTION
        point = crc32(origin + destination + ports * hash_ports) * 0x9E3779B1 & 0xFFFFFFFF
        point = point * sum(each.weight for each in paths) >> 32
        for path in paths:
            point -= path.weight
            if point < 0:
                break
        mac = self._neighbors.get((path.port, path.gateway or destination))
        if not mac or path.port == port or path.port not in self.ports or not self.ports[path.port].sends:
            return _EXCEPTION
        return Verdict("fast", path.port, path.gateway, mac)

    def audit(self) -> list[str]:
        faults = []
        for family, tcam in self.tcams.items():
            held, written = dict(filter(None, tcam.cells[: len(tcam)])), self._written[family]
            wrong = (
                [key for key in held | written if held.get(key) != written.get(key)]
                if held != written
                else []
            )
            self.update_routes(family, {key: written.get(key) for key in wrong})
            size = ADDRESS_BYTES[family]
            faults += [
                f"route for {describe.address((key >> 8).to_bytes(size))}/{key & 0xFF}" for key in wrong
            ]
        return faults

    def _is_valid(self, source: bytes, port: int) -> bool:
        """Of an IPv4 source."""
        back, check = self._search(INET, source), self.ports[port].source_check if port else 0
        if back == LOCAL or not check:
            return back != LOCAL
        ways = {each.port for each in self._hops.get(back, ())} & (
            {port} if check == STRICT else self.ports.keys()
        )
        return any(self.ports[each].sends for each in ways)

    def _search(self, family: int, address: bytes) -> int:
        cell = self.tcams[family].search(int.from_bytes(address))
        return cell.hop if cell else SLOW
