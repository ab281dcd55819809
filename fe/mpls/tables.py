"""What a label switch forwards by, worked out from the declarations and this FE's links. Does no I/O."""

import ipaddress
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Protocol

import radix

from fe.mpls.labels import ANY_NEIGHBOR
from forz import naming
from forz.netlink.addresses import Address
from forz.netlink.links import Link
from forz.protocol.mpls import Lsp, Mpls, Side

END, TRANSIT, WIRE = range(3)
WIRE_OVERHEAD = 18
"""The control word and the customer's Ethernet header."""
NO_LSP = (0,) * 64
_NEVER_FORWARDED = ("0.0.0.0/8", "127.0.0.0/8", "224.0.0.0/3", "::/8", "fe00::/7")

Prefix = tuple[bytes, int]


class Path(NamedTuple):
    """One pair of labels. Throughout the router it goes by the one that it receives."""

    kind: int
    send: int
    ttl: int
    port: int
    """Which it finally leaves by; 0 if the router has none such now."""
    is_here: bool
    over: int
    family: int
    """Shared by the paths of one protection group."""
    outer_family: int
    """That of the paths which it may arrive in; 0 for a port."""
    mtu: int
    room: int
    """The most that fits beneath its label, whichever way protection sends it."""
    onward: int
    """The other side of a transit, or the port of a pseudowire."""
    vlan: int
    traffic_class: int
    uniform: int
    """1 for an end whose label has the packet's TTL."""
    macs: bytes


class Tables:
    def __init__(self, mpls: Mpls, fe: int, links: Iterable[Link], addresses: Iterable[Address]) -> None:
        self.links = {link.altname: link for link in links if naming.is_port(link.index)}
        self.own = {each.index: each for each in self.links.values() if naming.owner_of(each.index) == fe}
        self.classes = [mpls.classes.get(str(dscp), dscp >> 3) for dscp in range(64)]
        self.addresses = list(addresses)
        self.paths: dict[int, Path] = {}
        self.circuits: dict[tuple[int, int], int] = {}
        """The pseudowire of each port and VLAN; VLAN 0 is the whole port."""
        self.lsps = {each.name: each for each in mpls.lsp}
        self.spares = {name: self.lsps[each.protection] for each in mpls.protection for name in each.working}
        for lsp in sorted(mpls.lsp, key=lambda each: bool(each.over)):
            self._add(
                END, lsp, ttl=lsp.ttl, uniform=lsp.uniform, family=self.spares.get(lsp.name, lsp).receive
            )
        for transit in mpls.transit:
            self._add(TRANSIT, transit.west, onward=transit.east.receive)
            self._add(TRANSIT, transit.east, onward=transit.west.receive)
        for wire in mpls.pseudowire:
            port = self.links[wire.port].index if wire.port in self.links else 0
            side = Side(send=wire.send, receive=wire.receive, over=wire.over)
            self._add(WIRE, side, onward=port, vlan=wire.vlan, traffic_class=wire.traffic_class)
            self.circuits |= {(port, wire.vlan): wire.receive} if port in self.own else {}
        self._tree = radix.Radix()
        self.entries: dict[Prefix, tuple[int, ...]] = {}
        """For the longest match, the LSP of each DSCP; 0 where the packet is routed."""
        self._fill_entries(mpls.lsp)

    def entry(self, destination: bytes) -> tuple[int, ...]:
        node = self._tree.search_best(packed=destination)
        return self.entries[node.packed, node.prefixlen] if node else NO_LSP

    def _add(self, kind: int, side: Side, **more: int) -> None:
        outer = self.lsps.get(side.over)
        link = self.links.get(self._root(side).port)
        destination = bytes.fromhex(side.next_mac.replace(":", "").replace("-", "")) or ANY_NEIGHBOR
        self.paths[side.receive] = Path(
            kind, side.send, 255, link.index if link else 0, bool(link and link.index in self.own),
            outer.receive if outer else 0, side.receive, self.paths[outer.receive].family if outer else 0,
            link.mtu if link else 0, max(self._room(side), 0), 0, 0, 0, 0,
            destination + (link.mac if link else bytes(6)),
        )._replace(**more)  # type: ignore[arg-type]  # fmt: skip

    def _root(self, side: Side) -> Side:
        return self._root(self.lsps[side.over]) if side.over else side

    def _room(self, side: Side) -> int:
        link = self.links.get(side.port)
        own = (self._room(self.lsps[side.over]) if side.over else link.mtu if link else 2**16) - 4
        spare = self.spares.get(side.name) if isinstance(side, Lsp) else None
        return min(own, self._room(spare)) if spare else own

    def _fill_entries(self, lsps: list[Lsp]) -> None:
        asked: dict[Prefix, dict[int, int]] = {}
        for lsp in sorted(lsps, key=lambda each: bool(each.dscp)):
            for prefix in map(_prefix, lsp.prefixes):
                asked.setdefault(prefix, {}).update(dict.fromkeys(lsp.dscp or range(64), lsp.receive))
        if not asked:
            return
        never = {*map(_prefix, _NEVER_FORWARDED)}
        never |= {(start, length) for each in self.addresses for start, length, _ in each.own_prefixes()}
        connected = {_prefix(str(each.subnet)) for each in self.addresses}
        for prefix in sorted(asked.keys() | never | connected, key=lambda each: each[1]):
            shorter = self._tree.search_best(packed=prefix[0], masklen=prefix[1])
            above = shorter and (shorter.packed, shorter.prefixlen)
            if above in never:
                continue
            base = self.entries[above] if above and prefix not in connected else NO_LSP
            own: Mapping[int, int] = asked.get(prefix, {})
            labels = tuple(own.get(dscp, label) for dscp, label in enumerate(base))
            self.entries[prefix] = NO_LSP if prefix in never else labels
            self._tree.add(packed=prefix[0], masklen=prefix[1])


def _prefix(text: str) -> Prefix:
    network = ipaddress.ip_network(text)
    return network.network_address.packed, network.prefixlen


class LabelSwitch(Protocol):
    """What a backend with the capability "mpls" provides."""

    descriptor: int
    """Of the memory that `fe.mpls.live` describes."""

    def load(self, tables: Tables) -> None:
        """The first call takes over from an earlier run. What has not changed loses no packet."""

    def transmit(self, frame: bytes) -> None:
        """Of a frame addressed to `INSIDE`, whose top label names the path."""

    def close(self) -> None: ...
