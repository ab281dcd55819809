"""Decides which stacked devices the FEs run. Does no I/O.

Links that are tied by a VLAN, a macvlan, a bond or a bridge form a *stack*, whose frames cannot be told apart
before they climb it. So a stack runs on the FEs as a whole, or goes by the CE as a whole: its ports are
diverted then, and its other links are exits. A VRF ties nothing, since it only chooses a table.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from forz import naming
from forz.netlink import codec, stacking
from forz.netlink.links import Link
from forz.netlink.stacking import BOND, BRIDGE, MACVLAN, VLAN, VRF
from forz.protocol.treatment import Gap

_ONLY_ROUTE_BY_IT = ("vti", "vti6", "xfrm", "erspan", "ip6erspan")
"""Like a tunnel, one of these may name a link, but only to route its own packets."""
ACTIVE_BACKUP, _LACP = b"\1", b"\4"
BOND_MODE, _BOND_ARP_INTERVAL, _BOND_ALL_ACTIVE = 1, 7, 17
_MACVLAN_MODE, _ORDINARY_MODES = 1, (1, 2, 4)


def is_upper(link: Link) -> bool:
    is_tunnel = stacking.is_tunnel(link) or link.kind in _ONLY_ROUTE_BY_IT or link.kind == "veth"
    return link.parent not in (0, link.index) and not is_tunnel


def gap(link: Link, why: str) -> Gap:
    return Gap(f"the {link.kind or 'device'} {link.name} {why}", [link.index], f"link {link.name}")


def obstacles(known: Mapping[int, Link], lacking: Mapping[str, str]) -> Iterator[Gap]:
    """In the devices themselves. `lacking` has a sentence's end for each kind that some FE cannot make."""
    carriers = {link.parent for link in known.values() if is_upper(link)}
    for link in known.values():
        master = known.get(link.master)
        if master and (why := _of_member(link, master, known, lacking, link.index in carriers)):
            reason = f"{link.name} belongs to the {master.kind or 'device'} {master.name}, {why}"
            yield Gap(reason, [link.index], f"link {master.name}")
        if naming.is_port(link.index) or link.index == naming.LOOPBACK or not link.canonical():
            continue
        if why := _of_device(link, known, lacking):
            lower = known.get(link.parent) if is_upper(link) else None
            found = gap(link, why)
            yield replace(found, reason=f"{lower.name} carries {found.reason}") if lower else found


def _of_device(link: Link, known: Mapping[int, Link], lacking: Mapping[str, str]) -> str:
    get, lower = codec.attributes(link.details).get, known.get(link.parent)
    if not stacking.is_buildable(link):
        return "of a kind, or with settings, that FEs do not make"
    if why := lacking.get(link.kind) or lacking.get(""):
        return f"({why})"
    if naming.interface_name(link.name, "") != link.name:
        return "with a name that FEs cannot use"
    if link.kind in (VLAN, MACVLAN) and lower and (stacking.is_tunnel(lower) or lower.kind == MACVLAN):
        return f"on a {lower.kind}"
    if link.kind == VLAN and not codec.number(get(stacking.VLAN_FLAGS, b"")[:4]) & stacking.REORDERS:
        return "with reorder_hdr off"
    if link.kind == MACVLAN and codec.number(get(_MACVLAN_MODE, b"")) not in _ORDINARY_MODES:
        return "in the mode passthru or source"
    if link.kind == BOND and get(BOND_MODE) not in (ACTIVE_BACKUP, _LACP):
        return "in another mode than 802.3ad or active-backup"
    if link.kind == BOND and any(get(_BOND_ARP_INTERVAL, b"") + get(_BOND_ALL_ACTIVE, b"")):
        return "with arp_interval or all_slaves_active"
    if link.kind == BRIDGE and any(get(stacking.BRIDGE_QUERIER, b"") + get(stacking.BRIDGE_GROUPS, b"")):
        return "with a multicast querier or a group_fwd_mask"
    return "with an XDP program" if link.xdp else ""


def _of_member(
    link: Link, master: Link, known: Mapping[int, Link], lacking: Mapping[str, str], has_uppers: bool
) -> str:
    if master.kind not in (VRF, BOND, BRIDGE):
        return "which FEs do not make"
    if why := lacking.get(master.kind) or lacking.get(""):
        return f"and {why}"
    if master.kind == VRF:
        return ""
    if has_uppers:
        return "and carries other devices too"
    base = known[stacking.base_of(link.index, known)] if link.kind == VLAN and master.kind == BRIDGE else link
    is_fit = naming.is_port(base.index) or (base.kind, master.kind) == (BOND, BRIDGE)
    return "" if is_fit else "and is not a port"


class Stacks:
    def __init__(self, known: Mapping[int, Link]) -> None:
        self._known = known
        self._ties: dict[int, list[int]] = {}
        for link in known.values():
            master = known.get(link.master)
            others = [link.parent] * is_upper(link) + [link.master] * bool(master and master.kind != VRF)
            for other in filter(known.__contains__, others):
                self._ties.setdefault(link.index, []).append(other)
                self._ties.setdefault(other, []).append(link.index)
        self._stacks: dict[int, frozenset[int]] = {}

    def of(self, index: int) -> frozenset[int]:
        if index not in self._stacks:
            found, waiting = {index}, [index]
            for each in waiting:
                new = [other for other in self._ties.get(each, ()) if other not in found]
                found.update(new)
                waiting += new
            self._stacks |= dict.fromkeys(found, frozenset(found))
        return self._stacks[index]

    def widened(self, gaps: list[Gap]) -> tuple[list[Gap], set[int]]:
        """These gaps may name any link. Returns gaps that name only ports, and all affected links."""
        found, affected = [], set[int]()
        ports_of: dict[frozenset[int], list[int]] = {}
        for each in gaps:
            if each.unless or not each.ports:
                found.append(each)
                continue
            stacks = {self.of(index) for index in each.ports}
            for stack in stacks - ports_of.keys():
                ports_of[stack] = list(filter(naming.is_port, stack))
                affected |= stack
            if ports := sorted(port for stack in stacks for port in ports_of[stack]):
                found.append(replace(each, ports=ports))
        return found, affected

    def exits(self, affected: set[int]) -> list[int]:
        """A route into a VRF's device is looked up again there, where it may find any of the others."""
        usable = [
            e for e in self._known.values() if e.up and not naming.is_port(e.index) and e.kind != "dummy"
        ]
        found = {link.index for link in usable if link.index in affected}
        if found or any(map(naming.is_port, affected)):
            found |= {link.index for link in usable if link.kind == VRF}
        return sorted(found - {naming.LOOPBACK})

    def with_no_way_to_the_ce(self, affected: set[int]) -> Iterator[Gap]:
        """A frame goes by a lane as it came, and one that has left a bridge or a tunnel is no longer that.

        A tunnel's own packets are routed where no rule of an FE's can catch them.
        """
        has_ports, has_exits = any(map(naming.is_port, affected)), bool(self.exits(affected))
        for link in (
            each for each in self._known.values() if each.index not in affected and each.canonical()
        ):
            if link.kind == BRIDGE and has_ports:
                yield gap(link, "goes by the CE while any port does")
            elif stacking.is_tunnel(link) and (has_ports or has_exits):
                yield gap(link, "goes by the CE while anything else does")
