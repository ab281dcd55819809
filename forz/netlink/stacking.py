"""Devices that are stacked on ports: what defines one, and where its frames come from."""

from collections.abc import Mapping
from typing import NamedTuple

from forz import naming
from forz.netlink import codec, links
from forz.netlink.codec import U32, number
from forz.netlink.links import Link

VLAN, MACVLAN, VRF, BOND, BRIDGE, VXLAN = "vlan", "macvlan", "vrf", "bond", "bridge", "vxlan"
CAPABILITY = "stacking"
"""Of a backend that makes such devices. Those of `lacking` take some kinds back."""
VLAN_FLAGS, REORDERS = 2, 0x1
BRIDGE_AGEING, BRIDGE_STP, BRIDGE_GROUPS, BRIDGE_SNOOPING, BRIDGE_QUERIER = 4, 5, 9, 23, 25
_FLAGS_THAT_FORWARD = 0x5
"""The others speak protocols, which is the CE's job, or only decide the carrier."""
_ALL_FLAGS = U32.pack(0x1F)
"""A mask. Linux dumps a wider one, which it would refuse."""
_GRE, _UDP = 47, 17
_SEQUENCE = 0x1000


class _Tunnel(NamedTuple):
    kept: tuple[int, ...]
    remotes: tuple[int, ...]
    protocols: tuple[int, ...]
    """Of its packets on the wire."""
    must_be_zero: tuple[int, ...]
    must_be_absent: tuple[int, ...]


_GRE_TUNNEL = _Tunnel((1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 19, 20), (7,), (_GRE,), (14,), (18,))
_TUNNELS = {
    **dict.fromkeys(("gre", "gretap", "ip6gre", "ip6gretap"), _GRE_TUNNEL),
    "ipip": _Tunnel((1, 2, 3, 4, 5, 9, 10, 20), (3,), (4,), (15,), (19,)),
    "sit": _Tunnel((1, 2, 3, 4, 5, 8, 9, 10, 20), (3,), (41, 4), (15,), (19,)),
    "ip6tnl": _Tunnel((1, 2, 3, 4, 6, 7, 8, 9, 20), (3,), (41, 4), (15,), (19,)),
    VXLAN: _Tunnel(
        (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 15, 16, 17, 18, 19, 20, 26, 29),
        (2, 16), (_UDP,), (11, 12, 13, 14, 21, 22, 25, 28, 30), (23, 27),
    ),
}  # fmt: skip
_KEPT = {VLAN: (1, 2, 3, 4, 5), MACVLAN: (1,), VRF: (1,), BOND: (), BRIDGE: (4, 7, 8, 39)}
"""For each kind, the attributes that decide how an FE forwards, and that a kernel takes as it dumps them."""
_VXLAN_PORT = 15


class Outer(NamedTuple):
    """The packets that a tunnel receives. Those with a UDP `port` may come from anyone."""

    remote: bytes
    protocol: int
    port: int


def lacking(kind: str) -> str:
    return f"no-{kind}"


def is_tunnel(link: Link) -> bool:
    return link.kind in _TUNNELS


def outer_packets(link: Link) -> list[Outer]:
    """None unless it is a stateless tunnel to one far end."""
    tunnel, found = _TUNNELS.get(link.kind), codec.attributes(link.details)
    if tunnel is None or link.lower != link.parent:  # its packets are in another namespace
        return []
    remote = next((found[each] for each in tunnel.remotes if each in found), b"")
    is_unicast = any(remote) and remote[0] < (224 if len(remote) == 4 else 255)
    is_counted = tunnel is _GRE_TUNNEL and any(int.from_bytes(found.get(n, b"")) & _SEQUENCE for n in (2, 3))
    is_special = any(any(found.get(each, b"")) for each in tunnel.must_be_zero)
    if not is_unicast or is_counted or is_special or found.keys() & tunnel.must_be_absent:
        return []
    port = int.from_bytes(found[_VXLAN_PORT]) if link.kind == VXLAN else 0
    return [Outer(remote, protocol, port) for protocol in tunnel.protocols]


def is_buildable(link: Link) -> bool:
    """Whether an FE makes a device like it, and not a stand-in."""
    if link.index >= naming.port_index(0, 0):
        return False
    if link.kind in (VLAN, MACVLAN):
        return bool(link.parent)
    return link.kind in _KEPT or bool(outer_packets(link))


def settings(link: Link) -> codec.Attributes:
    kept = _TUNNELS[link.kind].kept if is_tunnel(link) else _KEPT[link.kind]
    found = {k: v for k, v in codec.attributes(link.details).items() if k in kept}
    if link.kind == VLAN and VLAN_FLAGS in found:
        found[VLAN_FLAGS] = U32.pack(number(found[VLAN_FLAGS][:4]) & _FLAGS_THAT_FORWARD) + _ALL_FLAGS
    return found


def definition(link: Link) -> codec.Attributes:
    """What an FE needs beyond `Link.canonical`. One with no kind is for a port or a stand-in."""
    found = {links.MASTER: U32.pack(link.master)} if link.master_kind in (VRF, BRIDGE) else {}
    if naming.is_port(link.index):
        return found
    found[links.IFNAME] = codec.c_string(naming.interface_name(link.name, link.name))
    if is_buildable(link):
        found[links.LINKINFO] = links.info(link.kind, settings(link))
        found |= {links.LINK: U32.pack(link.parent)} if link.kind in (VLAN, MACVLAN) else {}
        found |= {links.ADDRESS: link.mac} if link.hardware == links.ETHERNET else {}
        found |= {links.PROTO_DOWN: b"\1"} if link.protodown else {}
    return found


def base_of(index: int, known: Mapping[int, Link]) -> int:
    """The link under its VLANs and macvlans."""
    while (link := known.get(index)) and link.kind in (VLAN, MACVLAN) and link.parent in known:
        index = link.parent
    return index


def owner_of(index: int, known: Mapping[int, Link]) -> int:
    """The one FE at which a link's frames arrive, or 0 if they may arrive at any."""
    base = base_of(index, known)
    return naming.owner_of(base) if naming.is_port(base) else 0
