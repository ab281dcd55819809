"""Gives this FE a link for each of the CE's, with the same name and index.

- One of its own ports is the real thing, and follows the VIF.
- Another FE's port is a proxy: a VXLAN device aimed at the owner, which puts frames on the wire as they are.
- A stacked device is made beforehand by a backend that can, and here only gets its name, MTU and state.
- A link that only the CE has, or a port that has vanished, is a stand-in: a VXLAN device aimed nowhere.
"""

import contextlib
import errno
import socket
from collections.abc import Iterable
from dataclasses import replace

from fe.backends.contract import Host
from forz import naming
from forz.linux import sysctl, tap, vxlan, xdp
from forz.netlink import codec, links
from forz.netlink.codec import U32
from forz.netlink.links import HELPER_GROUP, Link
from forz.netlink.stacking import MACVLAN, VLAN
from forz.replication.table import Refusal

STAND_IN_MAC = bytes.fromhex("02466f727a00")
HAIRPIN = naming.HELPER_BASE
"""No port has the number 0, so its helpers' indexes are free. The BPF label switch has the first two."""
BY_THE_CE = HAIRPIN + 2
"""A stand-in for no link at all, which a route can use to send its packets by the CE."""
URGENT, BULK = (HAIRPIN + 3, "forz-urgent"), (HAIRPIN + 4, "forz-bulk")
"""Stand-ins for the router's own frames from stacked devices."""
_PEERS = naming.HELPER_BASE + 2**24
_NOWHERE = bytes(4)
_ROLES = "xubijt"
_PROXY_NEIGHBORS = {
    "app_solicit": "3",  # ask the daemon, which asks the owner
    "ucast_solicit": "0",
    "mcast_solicit": "0",
    "mcast_resolicit": "120",  # a known neighbour stays usable this many seconds with no daemon to ask
}


def helpers(port: int, roles: str) -> dict[int, str]:
    """The indexes and names of a port's own helper devices. The role x is its end of the fabric."""
    number = naming.number_of(port)
    return {naming.HELPER_BASE + 8 * number + _ROLES.index(role): f"forz{number}{role}" for role in roles}


def peer_of(bond: int) -> tuple[int, str]:
    return _PEERS + bond, f"forz{bond:x}p"


def is_built(link: Link) -> bool:
    """Whether it is this FE's copy of one of the CE's stacked devices."""
    return link.group == HELPER_GROUP and link.index < naming.port_index(0, 0) and link.mac != STAND_IN_MAC


class MirroredLinks:
    """Owns the proxies and the stand-ins.

    Each has the index that the CE's link has, so routes go in unchanged.
    """

    def __init__(self, host: Host) -> None:
        self._host, self._inner = host, host.inner
        self._local = socket.inet_aton(host.data_address)
        self._peers: dict[int, bytes] = {}
        self._beyond: dict[int, int] = {}
        """The MTU that each port has last refused even with no XDP program."""
        self._carriers: dict[int, int] = {}
        """As the CE has them, of stacked devices. Those here follow from the devices under them."""

    def mirrors(self, link: Link) -> bool:
        """False for a device that someone else has put into the router namespace."""
        return link.group == HELPER_GROUP or link.index == naming.LOOPBACK or naming.is_port(link.index)

    def is_slow_path(self, link: Link) -> bool:
        """Whether this stands for a link that only the CE has."""
        return (
            link.group == HELPER_GROUP
            and (link.index < naming.HELPER_BASE or link.index == BY_THE_CE)
            and not naming.is_port(link.index)
            and not is_built(link)
        )

    def as_told(self, request: bytes) -> bytes:
        """Any canonical request, with the carrier that the CE has if it is about a stacked device."""
        if request[4] != codec.NEWLINK or (told := self._carriers.get(codec.index_of(request))) is None:
            return request
        link = Link.parse(request)
        return replace(link, flags=link.flags & ~links.LOWER_UP | told * link.up).canonical() or request

    def set_peer(self, fe: int, address: str | None) -> None:
        self._peers[fe] = socket.inet_aton(address) if address else _NOWHERE
        self._aim(link for link in self._inner.all() if naming.owner_of(link.index) == fe)

    def aim_all(self) -> None:
        self._aim(self._inner.all())

    def _aim(self, some: Iterable[Link]) -> None:
        """The proxies of an FE that we have not heard of stay as an earlier run left them."""
        for link in some:
            remote = self._peers.get(naming.owner_of(link.index))
            if link.index > BY_THE_CE and link.kind == "vxlan":
                vxlan.set_source(self._inner, link, self._local)
            elif remote is not None and link.group == HELPER_GROUP and self.is_proxy(link.index):
                now = codec.attributes(link.details)
                if (now.get(vxlan.REMOTE, _NOWHERE), now.get(vxlan.LOCAL)) != (remote, self._local):
                    self._inner.change(
                        link.index,
                        {links.LINKINFO: vxlan.link_info({vxlan.REMOTE: remote, vxlan.LOCAL: self._local})},
                    )

    def create(self, index: int, name: str, vni: int, *, on_fabric: bool, remote: bytes = _NOWHERE) -> None:
        """A stand-in keeps off VXLAN's usual port, which the router's own tunnels may use."""
        port = vxlan.FABRIC_PORT if on_fabric else vxlan.CE_PORT
        details = {vxlan.VNI: U32.pack(vni), vxlan.PORT: port.to_bytes(2)}
        if on_fabric:
            details |= {vxlan.LOCAL: self._local, vxlan.REMOTE: remote}
            where = {links.NET_NS_FD: U32.pack(self._inner.netlink.namespace.descriptor)}
            vxlan.create(self._host.outer, index, name, details, where)
        else:
            vxlan.create(self._inner, index, name, details, {links.ADDRESS: STAND_IN_MAC})

    def add_way_to_the_ce(self) -> None:
        self.add_stand_in(BY_THE_CE, "forz-ce")

    def add_stand_in(self, index: int, name: str) -> bool:
        """One of Forz's own. False if it was there."""
        if (link := self._inner.get(index)) and link.up:
            return False
        if not link:
            self.create(index, name, naming.vni_of(BY_THE_CE - index - 1), on_fabric=False)
        settings = {links.GSO_MAX_SIZE: U32.pack(tap.MAX_GSO)}
        self._inner.change(index, settings, links.UP | links.NOARP, links.UP | links.NOARP)
        return True

    def apply(self, request: bytes) -> Refusal | None:
        wanted = Link.parse(request)
        self._host.progress()
        try:
            if wanted.index >= naming.HELPER_BASE or not wanted.index:
                raise OSError(errno.ERANGE, "its index is in the range of Forz's own devices")
            link = self._inner.get(wanted.index)
            self._carriers.pop(wanted.index, None)
            if link and not self.mirrors(link):
                raise OSError(errno.EBUSY, f"this FE's own device {link.name} has the same index")
            if codec.kind_of(request) == codec.NEWLINK:
                self._follow(link or self._add(wanted), wanted)
            elif link and link.group == HELPER_GROUP:
                self._inner.delete(link.index)
            elif link and link.up:
                self._inner.set_up(link.index, False)
            else:
                raise OSError(errno.ENODEV, "it is gone already")
        except OSError as error:
            return Refusal(request, error.errno or 0, error.strerror or "")
        return None

    def close(self) -> None:
        self._inner.delete_group(HELPER_GROUP)

    def remove_helpers(self, keep: set[int]) -> None:
        for link in self._inner.all():
            if BULK[0] < link.index < _PEERS and link.group == HELPER_GROUP and link.index not in keep:
                self._inner.delete(link.index)

    def is_proxy(self, index: int) -> bool:
        return naming.is_port(index) and naming.owner_of(index) != self._host.id

    def _add(self, wanted: Link) -> Link:
        self.free_name(wanted)
        remote = self._peers.get(naming.owner_of(wanted.index), _NOWHERE)
        vni = naming.vni_of(wanted.index)
        self.create(wanted.index, wanted.name, vni, on_fabric=self.is_proxy(wanted.index), remote=remote)
        return Link.parse(self._inner.raw(wanted.index))

    def free_name(self, wanted: Link) -> None:
        """A link that the CE has since deleted may still be here, with the name that another now has."""
        old = self._inner.find(wanted.name)
        if old and old.index != wanted.index and old.group == HELPER_GROUP:
            self._inner.set_altname(old, "")
            self._rename(old, f"old{old.index}")

    def _rename(self, link: Link, name: str) -> None:
        self._change_anyhow(link, {links.IFNAME: codec.c_string(name)})

    def _change_anyhow(self, link: Link, attributes: codec.Attributes) -> None:
        """Some drivers, and older kernels, change a name or an address only while the link is down."""
        try:
            self._inner.change(link.index, attributes)
        except OSError as error:
            if error.errno != errno.EBUSY or not link.up:
                raise
            self._inner.set_up(link.index, False)
            self._inner.change(link.index, attributes)
            self._inner.set_up(link.index)

    def _follow_mac(self, link: Link, wanted: Link) -> None:
        if wanted.mac and link.mac != wanted.mac:
            self._change_anyhow(link, {links.ADDRESS: wanted.mac})

    def _follow_mtu(self, link: Link, wanted: Link) -> None:
        """Many drivers refuse a large one while they have an XDP program, which then has to go.

        Its device puts it back if it can. Since each step may reset the link, that is tried once for an MTU.
        """
        if link.mtu == wanted.mtu:
            self._beyond.pop(link.index, None)
            return
        mtu = {links.MTU: U32.pack(wanted.mtu)}
        if link.xdp and self._beyond.get(link.index) != wanted.mtu:
            with contextlib.suppress(OSError):
                self._inner.change(link.index, mtu)
                return
            self._beyond[link.index] = wanted.mtu
            xdp.detach(self._inner, link.index)
        self._change_anyhow(link, mtu)
        self._beyond.pop(link.index, None)

    def _follow(self, link: Link, wanted: Link) -> None:
        """Everything that can be set is, and then the first failure is raised."""
        if link.up and not wanted.up:
            self._inner.set_up(link.index, False)
        if link.name != wanted.name and link.index != naming.LOOPBACK:
            self.free_name(wanted)
            self._rename(link, wanted.name)
        if link.group == HELPER_GROUP and wanted.altname:
            self._inner.set_altname(link, wanted.altname)
        failures = []
        for follow in (self._follow_mac, self._follow_mtu):
            try:
                follow(link, wanted)
            except OSError as error:
                failures.append(error)
        if (
            wanted.up and (not link.up or link.mtu != wanted.mtu) and self._asks(link)
        ):  # a small MTU resets IPv6's
            names = (f"{family}/neigh/{wanted.name}" for family in ("ipv4", "ipv6"))
            values = {f"{name}/{key}": value for name in names for key, value in _PROXY_NEIGHBORS.items()}
            sysctl.write(self._inner.netlink.namespace, values)
        if is_built(link):
            self._switch_stacked(link, wanted)
        else:
            self._switch(link, wanted)
        if failures:
            raise failures[0]

    def _asks(self, link: Link) -> bool:
        """Whether its neighbours are another FE's to find."""
        while is_built(link) and link.kind in (VLAN, MACVLAN):
            link = Link.parse(self._inner.raw(link.parent))
        return self.is_proxy(link.index)

    def _switch_stacked(self, link: Link, wanted: Link) -> None:
        self._carriers[link.index] = wanted.flags & links.LOWER_UP
        if link.kind == "veth":
            self._inner.set_up(peer_of(link.index)[0], wanted.carrier)
        if wanted.up and not link.up:
            try:
                self._inner.set_up(link.index)
            except OSError as error:
                if link.kind != MACVLAN or error.errno != errno.EADDRINUSE:
                    raise
                self._remove_twins(link, wanted.mac)
                self._inner.set_up(link.index)

    def _remove_twins(self, macvlan: Link, mac: bytes) -> None:
        """Only one with an address can be up. After its reboot, the CE may have given it another index."""
        for each in filter(is_built, self._inner.all()):
            if each.up and (each.kind, each.parent, each.mac) == (MACVLAN, macvlan.parent, mac):
                self._inner.delete(each.index)
                self._host.suspect()

    def _switch(self, link: Link, wanted: Link) -> None:
        proxy, made = self.is_proxy(link.index), link.group == HELPER_GROUP
        dead = not wanted.carrier or (naming.is_port(link.index) and not proxy)
        turns = made and wanted.up and dead != link.protodown
        if turns and dead:
            self._inner.change(link.index, {links.PROTO_DOWN: b"\1"})
        flags = wanted.flags | (links.NOARP if self.is_slow_path(link) else 0)
        self._inner.change(link.index, {}, flags, links.UP | links.NOARP)
        if turns and not dead:  # an older kernel is slow to act on carrier that came while the link was down
            self._inner.change(link.index, {links.PROTO_DOWN: b"\0"})
        if made:  # a change of carrier must take effect before the next request
            self._inner.settle(link.index)
        else:
            self._inner.raw(link.index)
