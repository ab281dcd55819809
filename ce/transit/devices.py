"""What is stacked on the ports or hooked into them: masters, upper devices, tc and XDP."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from ce.transit import members, stacks
from forz import naming
from forz.linux import tc
from forz.linux.devices import Devices
from forz.linux.netlink import Netlink
from forz.linux.redirects import Hook
from forz.mirror.queues import Queues
from forz.netlink import codec, links, stacking
from forz.netlink.codec import BODY
from forz.netlink.links import IFINFO, Link
from forz.netlink.neighbors import NDMSG, OF_ITSELF, Neighbor
from forz.netlink.tc import QDISC, ROOT, obstacle
from forz.netlink.tc import trees as trees_of
from forz.protocol.treatment import Bundle, Gap, Span

_TUNNELS = {"vxlan", "gre", "gretap", "ipip", "sit", "vti", "vti6", "ip6tnl", "ip6gre", "ip6gretap", "xfrm"}
"""One of these may name a port, but only to route its own packets."""
_GENERIC_XDP = 2
_GET_NAMESPACES, _NAMESPACE_ID, _IN_NAMESPACE = 90, 1, 46


@dataclass
class Stacking:
    gaps: list[Gap] = field(default_factory=list)
    """They may name any link, and are yet to be widened to its stack."""
    bundles: list[Bundle] = field(default_factory=list)
    spans: list[Span] = field(default_factory=list)
    shaped: dict[int, bool] = field(default_factory=dict)
    """The links with a root qdisc, and whether that has classes."""
    queued: set[int] = field(default_factory=set)
    """VIFs whose frames must leave through the TAP, since a redirect would skip their filters."""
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
    lacking: Mapping[str, str] = field(default_factory=dict)
    """Why not, for each kind that some FE cannot make. The kind "" stands for all."""


def poll(netlink: Netlink, ports: Iterable[int], lacking: Mapping[str, str]) -> Unannounced:
    with netlink.namespace.entered():
        hooks = ((index, egress) for index in ports for egress in (False, True))
        programs = frozenset(
            (i, egress) for i, egress in hooks if Hook(netlink, i, egress=egress).has_others()
        )
    return Unannounced(_stacked_elsewhere(netlink), programs, lacking)


def inspect(devices: Devices, known: Mapping[int, Link], polled: Unannounced, before: Stacking) -> Stacking:
    netlink = devices.netlink
    found = Stacking([*stacks.obstacles(known, polled.lacking), *_other_ends(netlink, known)])
    found.bundles = members.bundles(devices, known)
    found.spans, more = members.spans(devices, known)
    found.gaps += more

    def divert(index: int, reason: str, cause: str) -> None:
        if index in known and index != naming.LOOPBACK:
            found.gaps.append(Gap(f"{known[index].name} {reason}", [index], cause))

    for link in (each for each in known.values() if naming.is_port(each.index)):
        ingress, egress = (link.index, False) in polled.programs, (link.index, True) in polled.programs
        for what, is_there in (("an XDP program", link.xdp), ("a tcx program", ingress or egress)):
            if is_there:
                divert(link.index, f"has {what}", f"{what} on {link.name}")
        found.queued |= {link.index} if egress else set()
        found.in_driver |= {link.index} if link.xdp not in (0, _GENERIC_XDP) else set()
    for index in {index for index, _ in polled.programs if not naming.is_port(index)}:
        divert(index, "has a tcx program", f"a tcx program on {index}")
    for link in polled.elsewhere:
        divert(link.lower, f"carries the {link.kind} {link.name} of another namespace", f"link {link.name}")
    qdiscs = [each for each in tc.qdiscs(netlink) if each.device in known]
    trees = trees_of(netlink.dump, known.__contains__) if any(not each.is_hook for each in qdiscs) else {}
    for index, parts in trees.items():
        root = next(each.kind for each in parts if each.parent == ROOT and each.type == QDISC)
        lack = polled.lacking.get(Queues.name) or polled.lacking.get("")
        what = obstacle(parts) or (f"the qdisc {root} ({lack})" if lack else "")
        if what or not naming.is_port(index):
            divert(index, f"has {what or f'the qdisc {root}'}", f"tc on {known[index].name}")
        found.shaped[index] = len(parts) > 1
    for qdisc in (each for each in qdiscs if each.is_hook):
        index = qdisc.device
        arriving = tc.filters(netlink, index, egress=False)
        leaving = tc.filters(netlink, index, egress=True) if qdisc.kind == "clsact" else []
        if leaving and all(arriving + leaving) and index not in before.hooked:
            continue  # it is Forz's own
        found.hooked.add(index)
        divert(index, f"has the qdisc {qdisc.kind}", f"tc on {known[index].name}")
        found.queued |= set() if all(leaving) else {index}
    return found


def _other_ends(netlink: Netlink, known: Mapping[int, Link]) -> Iterator[Gap]:
    """A VXLAN device has one entry of its own for the far end that it was made with."""
    for link in (
        each for each in known.values() if each.kind == stacking.VXLAN and stacking.is_buildable(each)
    ):
        entries = map(
            Neighbor.parse, netlink.dump(codec.GETNEIGH, NDMSG.pack(codec.BRIDGE, link.index, 0, 0, 0))
        )
        own = [
            each for each in entries if each.index == link.index and each.flags & OF_ITSELF and each.address
        ]
        if sum(each.static for each in own) != 1:
            yield stacks.gap(link, "has more far ends than one")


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
    return [link for link in found if link.lower and link.kind not in ("veth", *_TUNNELS)]
