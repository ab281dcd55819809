"""What LACP and the spanning tree have decided on the CE. The FEs run neither."""

from collections.abc import Iterator, Mapping

from ce.transit import stacks
from forz import naming
from forz.linux.devices import Devices
from forz.mirror import bridge_port
from forz.netlink import codec, stacking
from forz.netlink.codec import BODY
from forz.netlink.links import IFINFO, Link
from forz.protocol.treatment import Bundle, Gap, Span

_IS_BACKUP, _IS_DOWN = 1, 2
_ONLY_ON_THE_CE = {10: "proxy_arp", 12: "proxy_arp_wifi", 29: "vlan_tunnel", 31: "group_fwd_mask"}
_ONLY_ON_THE_CE |= {32: "neigh_suppress", 34: "backup_port", 39: "locked"}


def bundles(devices: Devices, known: Mapping[int, Link]) -> list[Bundle]:
    """Linux does not announce every change to a member, so each is asked for."""
    members: dict[int, list[Link]] = {i: [] for i, link in known.items() if link.kind == stacking.BOND}
    for link in known.values() if members else ():
        if link.master in members and naming.is_port(link.index):
            members[link.master] += filter(None, [devices.get(link.index)])

    def is_active(link: Link) -> bool:
        get = codec.attributes(link.membership).get
        return (get(_IS_BACKUP), get(_IS_DOWN)) == (b"\0", b"\0")

    return [
        Bundle(
            index, known[index].name, [each.index for each in found],
            [each.index for each in found if is_active(each)],
            codec.attributes(known[index].details).get(stacks.BOND_MODE) == stacks.ACTIVE_BACKUP,
        )
        for index, found in members.items()
    ]  # fmt: skip


def ageing(devices: Devices, spans: list[Span]) -> list[bytes | None]:
    """A change of the topology shortens it, with no notification."""
    found = filter(None, (devices.get(each.index) for each in spans if each.has_stp))
    return [codec.attributes(link.details).get(stacking.BRIDGE_AGEING) for link in found]


def spans(devices: Devices, known: Mapping[int, Link]) -> tuple[list[Span], list[Gap]]:
    """With no spanning tree, a port needs no word from the CE to forward again when its carrier is back."""
    found = {
        index: Span(index, link.name, any(codec.attributes(link.details).get(stacking.BRIDGE_STP, b"")), [])
        for index, link in known.items()
        if link.kind == stacking.BRIDGE
    }
    gaps = []
    for link, settings in _ports(devices, known) if found else ():
        span = found.get(link.master)
        is_open = settings[bridge_port.STATE] == bytes([bridge_port.FORWARDING])
        is_idle = not (link.carrier and known[link.master].up) if span else True
        if span and not is_open and (span.has_stp or not is_idle):
            span.blocked.append(link.index)
        for name in (name for kind, name in _ONLY_ON_THE_CE.items() if any(settings.get(kind, b""))):
            gaps.append(Gap(f"the bridge port {link.name} has {name}", [link.index], f"link {link.name}"))
    return list(found.values()), gaps


def _ports(devices: Devices, known: Mapping[int, Link]) -> Iterator[tuple[Link, codec.Attributes]]:
    for message in devices.netlink.dump(codec.GETLINK, bridge_port.DUMP):
        settings = codec.attributes(message, BODY + IFINFO.size).get(bridge_port.OF_THE_PORT)
        if settings and (link := known.get(codec.index_of(message))):
            yield link, codec.attributes(settings)
