"""Finds the port and the addresses that a BFD session is sent with."""

import functools
import ipaddress
from collections.abc import Mapping

from fe.backends.contract import Lookups, Packet
from fe.oam.messages import Placed
from forz.netlink.addresses import Address
from forz.netlink.codec import INET, INET6
from forz.netlink.links import Link
from forz.netlink.neighbors import Neighbor
from forz.netlink.rules import covers
from forz.protocol.declared import MICRO, MULTIHOP, BfdSession


class LinkFinder:
    """For one pass over the sessions: it reads the addresses, and reads and resolves each neighbour, once."""

    def __init__(self, lookups: Lookups, ports: Mapping[int, Link]) -> None:
        self.is_resolving = False
        """Whether some session waits for a neighbour's MAC address."""
        self._lookups, self._ports = lookups, ports
        self._addresses = {port: list(map(Address.parse, held)) for port, held in lookups.addresses().items()}
        self._macs = {(each.index, each.address): each.mac for each in lookups.neighbors() if each.valid}
        self._resolve = functools.cache(lookups.resolve)

    def place(self, session: BfdSession, before: Placed | None, *, is_up: bool) -> Placed | None:
        peer = ipaddress.ip_address(session.peer).packed
        port, neighbor = session.port, peer
        if session.kind == MULTIHOP:
            way = self._lookups.trace(Packet(peer))
            port, neighbor = (
                way.index if way.action == "forward" and way.index in self._ports else session.port,
                way.via or peer,
            )
        source = ipaddress.ip_address(session.local).packed if session.local else self._source(port, peer)
        mac, link = self._macs.get((port, neighbor), b""), self._ports.get(port)
        if link and session.kind != MICRO and (session.kind == MULTIHOP or not is_up):
            self._resolve(Neighbor(INET if len(neighbor) == 4 else INET6, port, neighbor))
            self.is_resolving |= not mac and link.carrier
        if is_up and not source:  # a backend that has just restarted has no addresses yet
            return before
        next_mac = mac.hex() or (before.next_mac if before and before.port == port else "")
        return Placed(session, port, source.hex(), (link.mac if link else bytes(6)).hex(), next_mac)

    def _source(self, port: int, peer: bytes) -> bytes:
        alike = [each for each in self._addresses.get(port, []) if len(each.local) == len(peer)]
        return max(alike, key=lambda each: covers(each.peer, each.length, peer)).local if alike else b""
