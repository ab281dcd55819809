"""Reads and changes the network devices of one namespace."""

import contextlib
import errno
import struct
import time
from collections.abc import Iterable, Mapping

from forz import naming
from forz.linux import sysctl
from forz.linux.netlink import Netlink
from forz.mirror import kinds
from forz.netlink import addresses, codec, links, routes, sysctls
from forz.netlink.codec import BODY, INET, INET6, U32
from forz.netlink.links import IFINFO, Link

TRAFFIC = [f"{way}_{what}" for what in ("packets", "bytes", "errors", "dropped") for way in ("rx", "tx")]
_CARRIER_CHANGES = 35
_DORMANT, _OPERATIVE = b"\5", b"\6"
_SETTLING, _GLANCE = 0.1, 0.0005


class Devices:
    def __init__(self, netlink: Netlink) -> None:
        self.netlink = netlink

    def dump(self) -> list[bytes]:
        return self.netlink.dump(codec.GETLINK, bytes(IFINFO.size) + links.NO_STATISTICS)

    def all(self) -> list[Link]:
        return list(map(Link.parse, self.dump()))

    def sysctls(self) -> dict[str, Mapping[str, str]]:
        """Those of `sysctls.SHOWN`, by interface."""
        of_mpls = sysctl.has_folder("mpls")
        labelled = self.netlink.dump(codec.NEWNETCONF + 2, U32.pack(codec.MPLS)) if of_mpls else []
        return sysctls.by_interface(
            self.dump(), self.netlink.dump(sysctls.GET_NEIGHBOR_TABLES, bytes(4)), labelled
        )

    def names(self) -> dict[int, str]:
        return {link.index: link.name for link in self.all()}

    def counters(self, indexes: Iterable[int]) -> dict[int, dict[str, int]]:
        """Each link's traffic so far, by its index."""
        found = {}
        for index in indexes:
            with contextlib.suppress(OSError):  # it has just gone
                told = codec.attributes(self.raw(index), BODY + IFINFO.size)
                found[index] = dict(zip(TRAFFIC, struct.unpack_from("<8Q", told[links.STATS64]), strict=True))
                found[index]["carrier_changes"] = codec.number(told.get(_CARRIER_CHANGES, b""))
        return found

    def raw(self, index: int) -> bytes:
        return self.netlink.ask(links.request(codec.GETLINK, index, {}))

    def settle(self, index: int) -> None:
        """Have the kernel act on a change of carrier now, and not up to a second later.

        Only for a link whose carrier the caller alone sets. From Linux 6.8 on, asking for the link is enough.
        An older kernel acts at once on a link that is called dormant, and puts that state right by itself.
        It hurries to a link that has regained its carrier, so there a short wait does it.
        """
        deadline, is_told = time.monotonic() + _SETTLING, False
        while True:
            link = Link.parse(raw := self.raw(index))
            if not link.up or link.carrier == bool(link.flags & links.RUNNING) or time.monotonic() > deadline:
                return
            if link.carrier and any(codec.attributes(raw, BODY + IFINFO.size).get(links.LINKMODE, b"")):
                return  # a program, such as a supplicant, says when this link is ready
            if is_told:
                time.sleep(_GLANCE)
            else:
                self.change(index, {links.OPERSTATE: _OPERATIVE if link.carrier else _DORMANT})
                is_told = True

    def get(self, index: int, attributes: codec.Attributes | None = None) -> Link | None:
        try:
            return Link.parse(self.netlink.ask(links.request(codec.GETLINK, index, attributes or {})))
        except OSError as error:
            if error.errno != errno.ENODEV:
                raise
            return None

    def find(self, name: str) -> Link | None:
        """By a name of up to 15 characters."""
        return self.get(0, {links.IFNAME: codec.c_string(name)})

    def change(self, index: int, attributes: codec.Attributes, flags: int = 0, mask: int = 0) -> None:
        self.netlink.ask(links.request(codec.NEWLINK, index, attributes, flags=flags, mask=mask))

    def set_up(self, index: int, up: bool = True) -> None:
        self.change(index, {}, links.UP * up, links.UP)

    def set_altname(self, link: Link, altname: str) -> None:
        """Give a link Forz's altname, in place of the one it has; "" for none."""
        for kind, name in ((codec.DELLINKPROP, link.altname), (codec.NEWLINKPROP, altname)):
            if name and link.altname != altname:
                listed = codec.attribute(links.ALT_IFNAME, codec.c_string(name))
                self.netlink.ask(links.request(kind, link.index, {links.PROP_LIST: listed}))

    def move(self, index: int, namespace: int, name: str, new_index: int = 0) -> None:
        """Into the namespace with this descriptor. The kernel takes the link down, and its addresses."""
        where = {links.NET_NS_FD: U32.pack(namespace), links.IFNAME: codec.c_string(name)}
        self.change(index, where | ({links.NEW_IFINDEX: U32.pack(new_index)} if new_index else {}))

    def delete(self, index: int) -> None:
        """Someone else may be deleting it just now."""
        try:
            self.netlink.ask(links.request(codec.DELLINK, index, {}))
        except OSError as error:
            if error.errno != errno.ENODEV:
                raise

    def delete_group(self, group: int) -> None:
        with contextlib.suppress(OSError):  # there are none
            self.netlink.ask(links.request(codec.DELLINK, 0, {links.GROUP: U32.pack(group)}))

    def addresses(self, index: int = 0) -> dict[int, list[bytes]]:
        """Canonical addresses, by the index of their link. With an `index`, that link must exist."""
        found: dict[int, list[bytes]] = {}
        for each in self.netlink.dump(codec.GETADDR, addresses.IFADDR.pack(0, 0, 0, 0, index)):
            if request := kinds.canonical(each):
                found.setdefault(codec.index_of(request), []).append(request)
        return found

    def route_to(self, address: bytes) -> routes.Route:
        """Raises OSError if there is none."""
        header = routes.RTMSG.pack(
            INET if len(address) == 4 else INET6, 8 * len(address), 0, 0, 0, 0, 0, 0, 0
        )
        request = codec.message(codec.GETROUTE, 0, header + codec.pack({routes.DST: address}))
        return routes.Route.parse(self.netlink.ask(request))

    def label(self, role: str) -> str:
        """A word that lives and dies with the namespace. It is kept as the loopback's alias."""
        alias = Link.parse(self.raw(naming.LOOPBACK)).alias
        return alias.removeprefix(f"forz-{role}:") if alias.startswith(f"forz-{role}:") else ""

    def set_label(self, role: str, label: str) -> None:
        if label != self.label(role):
            self.change(naming.LOOPBACK, {links.IFALIAS: f"forz-{role}:{label}".encode() if label else b""})
