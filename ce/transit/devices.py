"""What is stacked on the ports or hooked into them: masters, upper devices, tc and XDP."""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from forz import naming
from forz.linux import tc
from forz.linux.netlink import Netlink
from forz.linux.redirects import Hook
from forz.netlink import codec, links
from forz.netlink.codec import BODY
from forz.netlink.links import IFINFO, Link
from forz.protocol.treatment import Gap

_TUNNELS = {"vxlan", "gre", "gretap", "ipip", "sit", "vti", "vti6", "ip6tnl", "ip6gre", "ip6gretap", "xfrm"}
"""One of these may name a port, but only to route its own packets."""
_GENERIC_XDP = 2
_GET_NAMESPACES, _NAMESPACE_ID, _IN_NAMESPACE = 90, 1, 46


@dataclass
class Stacking:
    gaps: list[Gap] = field(default_factory=list)
    exits: list[int] = field(default_factory=list)
    queued: set[int] = field(default_factory=set)
    """VIFs whose frames must leave through the TAP, since a redirect would skip their qdisc or filters."""
    in_driver: set[int] = field(default_factory=set)
    """VIFs whose frames must enter through the TAP, since that is where their XDP program runs."""
    hooked: set[int] = field(default_factory=set)
    """VIFs with an operator's qdisc for filters. An empty one diverts too, so a filter misses no packet."""


@dataclass(frozen=True)
class Unannounced:
    """What only a poll finds."""

    elsewhere: list[Link] = field(default_factory=list)
    """Devices in other namespaces that are stacked on ports."""
    programs: frozenset[tuple[int, bool]] = frozenset()
    """The ports that have someone else's tcx program, and whether that is at their egress."""


def poll(netlink: Netlink, ports: Iterable[int]) -> Unannounced:
    with netlink.namespace.entered():
        hooks = ((index, egress) for index in ports for egress in (False, True))
        programs = frozenset(
            (i, egress) for i, egress in hooks if Hook(netlink, i, egress=egress).has_others()
        )
    return Unannounced(_stacked_elsewhere(netlink), programs)


def inspect(netlink: Netlink, known: Mapping[int, Link], polled: Unannounced, before: Stacking) -> Stacking:
    found = Stacking()

    def divert(index: int, reason: str, cause: str) -> None:
        if naming.is_port(index) and index in known:
            found.gaps.append(Gap(f"{known[index].name} {reason}", [index], cause))

    for link in known.values():
        if master := known.get(link.master):
            divert(
                link.index, f"belongs to the {master.kind or 'device'} {master.name}", f"link {master.name}"
            )
        if link.parent != link.index and link.kind not in _TUNNELS:
            divert(link.parent, f"carries the {link.kind or 'device'} {link.name}", f"link {link.name}")
        if naming.is_port(link.index):
            ingress, egress = (link.index, False) in polled.programs, (link.index, True) in polled.programs
            for what, is_there in (("an XDP program", link.xdp), ("a tcx program", ingress or egress)):
                if is_there:
                    divert(link.index, f"has {what}", f"{what} on {link.name}")
            found.queued |= {link.index} if egress else set()
            found.in_driver |= {link.index} if link.xdp not in (0, _GENERIC_XDP) else set()
        elif link.up and link.index != naming.LOOPBACK and link.kind != "dummy" and link.canonical():
            found.exits.append(link.index)
    for link in polled.elsewhere:
        divert(link.lower, f"carries the {link.kind} {link.name} of another namespace", f"link {link.name}")
    for qdisc in (each for each in tc.qdiscs(netlink) if naming.is_port(each.device)):
        index, is_queued = qdisc.device, not qdisc.is_hook
        if index not in known:
            continue
        if qdisc.is_hook:
            arriving = tc.filters(netlink, index, egress=False)
            leaving = tc.filters(netlink, index, egress=True) if qdisc.kind == "clsact" else []
            if leaving and all(arriving + leaving) and index not in before.hooked:
                continue  # it is Forz's own
            found.hooked.add(index)
            is_queued = not all(leaving)
        divert(index, f"has the qdisc {qdisc.kind}", f"tc on {known[index].name}")
        found.queued |= {index} if is_queued else set()
    return found


def _stacked_elsewhere(netlink: Netlink) -> list[Link]:
    """Such as a container's macvlan. Linux shows only the namespaces that this one has an id for."""
    found = []
    for message in netlink.dump(_GET_NAMESPACES, bytes(4)):
        identity = codec.attributes(message, BODY + 4)[_NAMESPACE_ID]
        with contextlib.suppress(OSError):  # it has gone, or is not ours to look at
            dumped = netlink.dump(
                codec.GETLINK, bytes(IFINFO.size) + codec.attribute(_IN_NAMESPACE, identity)
            )
            found += [
                Link.parse(each)
                for each in dumped
                if links.LINK_NETNSID in codec.attributes(each, BODY + IFINFO.size)
            ]
    return [link for link in found if naming.is_port(link.lower) and link.kind not in ("veth", *_TUNNELS)]
