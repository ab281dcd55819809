"""Chooses the VLANs and VRF ports whose packets a device may forward. Leaving one out is always safe."""

from collections.abc import Mapping

from fe.backends.contract import Host, Paths
from forz import naming
from forz.netlink import codec, stacking
from forz.netlink.codec import BODY, INET
from forz.netlink.links import NOARP, Link
from forz.netlink.stacking import VLAN, VRF

_EGRESS_PRIORITIES = 3


def choose(
    host: Host, known: Mapping[int, Link], paths: Paths, addresses: Mapping[int, list[bytes]], rp_filter: int
) -> tuple[dict[int, bool], set[int]]:
    """The arguments for `StackingDevice.set_stacked`. `rp_filter` is that of all links."""
    bonded = {member for each in paths.bundles for member in each.members}
    usable = [
        link
        for link in known.values()
        if (link.kind == VLAN or naming.is_port(link.index))
        and link.master_kind in ("", VRF)
        and link.index not in bonded
        and link.index not in paths.exits
    ]
    wanted = [
        link
        for link in usable
        if (link.kind == VLAN or link.master) and stacking.owner_of(link.index, known) in (0, host.id)
    ]
    if not wanted or paths.all_diverted:
        return {}, set()
    shown, numbered = (
        host.inner.sysctls(),
        {i for i, held in addresses.items() if any(e[BODY] == INET for e in held)},
    )

    def is_strict(link: Link) -> bool:
        """To Linux, any `rp_filter` but 1 is loose, except on a link that has no IPv4 address."""
        mode = max(rp_filter, int(shown.get(link.name, {}).get("ipv4/conf/*/rp_filter", 1)))
        return mode == 1 or bool(mode and link.index not in numbered)

    def sends(link: Link) -> bool:
        """Linux gives a packet a priority by its TOS, which a VLAN's tag or a qdisc may depend on."""
        has_priorities = link.kind == VLAN and _EGRESS_PRIORITIES in codec.attributes(link.details)
        is_shaped = stacking.base_of(link.index, known) in paths.shaped
        return link.carrier and not (link.flags & NOARP or has_priorities or is_shaped)

    return {link.index: is_strict(link) for link in wanted}, {link.index for link in usable if sends(link)}
