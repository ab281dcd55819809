"""Which element gets a packet that is the router's own: by filters, by services, or else the lead CE.

Everything here follows from the profiles in HELLO, so every element comes to the same answer.
"""

import ipaddress
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from forz import naming
from forz.formats import packets
from forz.formats.packets import ICMP, ICMPV6, TCP, UDP, Malformed
from forz.netlink.rules import covers
from forz.protocol.messages import CE, INBOUND, PROCESS, Filter, Profile

SERVICES: dict[str, list[tuple[int, int]]] = {
    "bgp": [(TCP, 179)],
    "ospf": [(89, 0)],
    "ospf6": [],
    "isis": [],
    "rip": [(UDP, 520)],
    "ripng": [(UDP, 521)],
    "babel": [(UDP, 6696)],
    "bfd": [(UDP, 3784), (UDP, 3785), (UDP, 4784)],
    "ldp": [(TCP, 646), (UDP, 646)],
    "pim": [(103, 0), (2, 0)],
    "vrrp": [(112, 0)],
}
"""Each with its protocols and ports. OSPF over IPv6 is ospf6, and IS-IS is whatever comes in LLC frames."""
_BY_PORT = {key: name for name, keys in SERVICES.items() for key in keys}
_ECHOES = {ICMP: (0, 8), ICMPV6: (128, 129)}
_ADVERTISEMENT, _SOLICITED = 136, 0x40
_FROM_A_ROUTER = bytes([ICMPV6, 134])
_TAGS = (b"\x81\x00", b"\x88\xa8")


class FiveTuple(NamedTuple):
    protocol: int
    source: bytes
    destination: bytes
    source_port: int
    destination_port: int
    """An echo has its identifier for both ports."""

    def reversed(self) -> "FiveTuple":
        return FiveTuple(
            self.protocol, self.destination, self.source, self.destination_port, self.source_port
        )


def five_tuple(packet: bytes) -> FiveTuple:
    protocol, start = packets.upper_layer(packet)
    ends = (packet[12:16], packet[16:20]) if packet[0] >> 4 == 4 else (packet[8:24], packet[24:40])
    if protocol in (TCP, UDP):
        return FiveTuple(protocol, *ends, int.from_bytes(start[:2]), int.from_bytes(start[2:4]))
    identifier = int.from_bytes(start[4:6]) if start and start[0] in _ECHOES.get(protocol, ()) else 0
    return FiveTuple(protocol, *ends, identifier, identifier)


def untagged(frame: bytes) -> bytes:
    while frame[12:14] in _TAGS:
        frame = frame[:12] + frame[16:]
    return frame


def tuple_in(frame: bytes) -> FiveTuple | None:
    frame = untagged(frame)
    try:
        return five_tuple(packets.in_frame(frame)) if frame[12:14] in (packets.IPV4, packets.IPV6) else None
    except Malformed:
        return None


def service_of(frame: bytes, found: FiveTuple | None) -> str:
    if found is None:
        kind = untagged(frame)[12:14]
        return "isis" if kind <= b"\x05\xdc" or kind == b"\x88\x70" else ""
    if found.protocol not in (TCP, UDP):
        name = _BY_PORT.get((found.protocol, 0), "")
        return "ospf6" if name == "ospf" and len(found.source) == 16 else name
    ports = (found.destination_port, found.source_port)
    return next((_BY_PORT[found.protocol, port] for port in ports if (found.protocol, port) in _BY_PORT), "")


def is_neighbor_reply(frame: bytes) -> bool:
    """Every CE's kernel may be waiting for one."""
    frame = untagged(frame)
    if frame[12:14] == packets.IPV6:
        return frame[20:21] == bytes([ICMPV6]) and frame[54:55] == bytes([_ADVERTISEMENT])
    return frame[12:14] == packets.ARP and frame[20:22] == b"\0\2"


def is_for_every_ce(frame: bytes) -> bool:
    """bgpd learns an unnumbered neighbor's address from its router advertisements."""
    bare = untagged(frame)
    is_advertisement = bare[12:14] == packets.IPV6 and bare[20:21] + bare[54:55] == _FROM_A_ROUTER
    return is_advertisement or is_neighbor_reply(bare)


def answered_for(frame: bytes) -> bytes:
    """The address in an ARP reply or a neighbour advertisement that answers one host's question."""
    frame = untagged(frame)
    if frame[0] & 1 or not is_neighbor_reply(frame):
        return b""
    if frame[12:14] == packets.ARP:
        return frame[28:32]
    return frame[62:78] if frame[58:59] and frame[58] & _SOLICITED else b""


def is_link_control(frame: bytes) -> bool:
    """Spanning tree or LACP, which only the lead's kernel may speak."""
    return frame[:5] == b"\x01\x80\xc2\0\0" and frame[5] in (0, 2)


def prefix_of(text: str) -> tuple[bytes, int]:
    network = ipaddress.ip_network(text) if text else None
    return (network.network_address.packed, network.prefixlen) if network else (b"", 0)


class Matcher:
    def __init__(self, spec: Filter) -> None:
        self.spec, self.source, self.destination = spec, prefix_of(spec.source), prefix_of(spec.destination)
        self._size = len(self.source[0] or self.destination[0])

    def matches(self, found: FiveTuple) -> bool:
        spec = self.spec
        return (
            spec.protocol in (0, found.protocol)
            and spec.source_port in (0, found.source_port)
            and spec.destination_port in (0, found.destination_port)
            and self._size in (0, len(found.source))
            and covers(*self.source, found.source)
            and covers(*self.destination, found.destination)
        )


def by_priority(profiles: Mapping[int, Profile]) -> list[int]:
    """The CEs: those that have the router's state before those that are fresh, and then by id."""
    return sorted(
        (n for n, each in profiles.items() if each.role == CE), key=lambda n: (profiles[n].fresh, n)
    )


class Rules:
    """Never changes, so it can be shared between threads."""

    def __init__(self, profiles: Mapping[int, Profile]) -> None:
        self.ces = by_priority(profiles)
        self.lead = self.ces[0] if self.ces else 0
        self.services = {
            service.name: ce
            for ce in reversed(self.ces)
            for service in profiles[ce].services
            if service.kind == PROCESS
        }
        found = [(n, Matcher(spec)) for n, profile in profiles.items() for spec in profile.filters]
        self._filters = sorted(
            found, key=lambda e: (e[1].spec.discard, bool(e[1].spec.own), e[0], e[1].spec.id)
        )
        self.detours = frozenset(each for profile in profiles.values() for each in profile.detours)
        self.dark = frozenset(
            naming.port_index(fe, number) for fe, each in profiles.items() for number in each.dark or ()
        )
        self.must_steer = len(self.ces) > 1 or any(each.spec.own for _, each in found)
        """Whether some of the router's own packets are not for the lead."""
        self.trivial = len(self.ces) < 2 and not found

    def inbound(self) -> Iterator[Filter]:
        """Those that take transit too."""
        return (e.spec for _, e in self._filters if e.spec.direction == INBOUND and not e.spec.own)

    def registrant(self, direction: str, found: FiveTuple | None) -> tuple[int, Filter] | None:
        """Of two filters that match, that of the lower element id wins, and then the older."""
        for element, each in self._filters if found else ():
            if each.spec.direction == direction and found and each.matches(found):
                return element, each.spec
        return None
