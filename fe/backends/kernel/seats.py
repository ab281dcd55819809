"""Where each device that can receive a frame on this FE stands in its stack. Does no I/O."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from fe.backends.contract import Paths, is_real_port
from fe.router import nftables
from fe.router.links import is_built
from forz import naming
from forz.netlink import stacking
from forz.netlink.addresses import Address
from forz.netlink.links import Link
from forz.netlink.stacking import BOND, BRIDGE, MACVLAN, VLAN, VRF, Outer
from forz.protocol.treatment import LABELS

LOOPBACK, ITSELF = "loopback", "meta iif"


class Seat(NamedTuple):
    kind: str = ""
    """MACVLAN, VRF or LOOPBACK. Other kinds are all treated as a port is."""
    master: str = ""
    """VRF, BOND or BRIDGE."""
    has_vlans: bool = False
    has_stp: bool = False
    is_blocked: bool = False
    way_down: str = ""
    """Where to send a frame so that it reaches a port as it came, if it can."""


@dataclass
class Layout:
    ports: dict[int, Seat] = field(default_factory=dict)
    """Of those that are not plain."""
    uppers: dict[int, dict[Seat, list[str]]] = field(default_factory=dict)
    """The names of the stacked devices, by the link at their base, with which they share policers."""
    bases: set[int] = field(default_factory=set)
    blocked: list[str] = field(default_factory=list)
    tunnels: list[Outer] = field(default_factory=list)
    in_vrfs: set[bytes] = field(default_factory=set)
    """The router's own addresses in any VRF."""
    built: set[int] = field(default_factory=set)


def arrange(fe: int, known: Mapping[int, Link], paths: Paths, addresses: Mapping[int, list[bytes]]) -> Layout:
    built = [link for link in known.values() if is_built(link) and nftables.is_plain(link)]
    found = Layout(built={link.index for link in built})
    if not built and LABELS not in paths.needs:
        return found
    bonded = {member for bundle in paths.bundles for member in bundle.members}
    spanning = {each.index for each in paths.spans if each.has_stp}
    blocked = {index for each in paths.spans for index in each.blocked}
    tagged = {link.parent for link in built if link.kind == VLAN}

    def seat(link: Link, way_down: str = "") -> Seat:
        return Seat(
            link.kind if link.kind in (MACVLAN, VRF) else "",
            BOND if link.index in bonded else link.master_kind,
            link.index in tagged, link.master in spanning, link.index in blocked, way_down,
        )  # fmt: skip

    found.ports = {link.index: seat(link) for link in known.values() if is_real_port(link)}
    found.blocked = [known[i].name for i in sorted(blocked & known.keys()) if nftables.is_plain(known[i])]
    for link in built:
        base = known[stacking.base_of(link.index, known)]
        is_by_the_ce = link.index in paths.exits and link.kind != VRF
        if is_by_the_ce or (naming.is_port(base.index) and naming.owner_of(base.index) != fe):
            continue
        way_down = f'"{known[link.parent].name}"' if link.kind == MACVLAN else ITSELF
        has_lane = naming.is_port(base.index) or base.kind == "veth"
        key = base.index if has_lane or base.kind == BRIDGE else 0
        found.uppers.setdefault(key, {}).setdefault(seat(link, way_down * has_lane), []).append(link.name)
        found.bases.add(base.index)
        found.tunnels += stacking.outer_packets(link) if link.up else ()
    if LABELS in paths.needs:  # a label that is popped for the router brings its packet here
        found.uppers.setdefault(0, {})[Seat(LOOPBACK)] = ["lo"]
    for index in (i for i, link in known.items() if VRF in (link.kind, link.master_kind)):
        found.in_vrfs.update(Address.parse(each).local for each in addresses.get(index, ()))
    return found
