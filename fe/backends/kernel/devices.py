"""Makes this FE's copies of the CE's stacked devices, each with the CE's index.

All is read back from the kernel, so a new daemon needs to remember nothing. Two kinds differ from the CE's:

- A bridge runs no spanning tree, and snoops no groups, since it hears only some of the hosts.
- A bond is one end of a veth pair, and `bonds` ties the other end to the members. A real bond would take a
  port's link down whenever LACP lets it in or out.
"""

import contextlib
import errno
from collections.abc import Iterator
from dataclasses import replace

from fe.backends.contract import Host
from fe.router.links import MirroredLinks, is_built, peer_of
from forz import naming
from forz.linux import sysctl
from forz.mirror import device
from forz.mirror.bridge_port import BridgePorts
from forz.netlink import codec, links, stacking
from forz.netlink.codec import BODY, U32
from forz.netlink.links import HELPER_GROUP, NOARP, Link
from forz.netlink.stacking import BOND, BRIDGE, MACVLAN, VLAN
from forz.replication.table import Refusal

_VETH_PEER = 1
_OWN_TO_A_BRIDGE = {stacking.BRIDGE_SNOOPING: b"\0"}
"""It gets the rest afterwards, since a kernel may show a default that it would refuse."""
_IDENTITY = {VLAN: (1, 5), stacking.VXLAN: (1, 15)}
"""The settings that two devices of a kind cannot share. For any other tunnel they are its ends and keys."""
_OF_A_TUNNEL = (2, 3, 4, 6, 7)


def _as_the_ce_has_it(link: Link) -> Link:
    if not is_built(link):
        return link if naming.is_port(link.index) else replace(link, kind="stand-in")
    return replace(link, kind=BOND, details=b"") if link.kind == "veth" else link


def _identity(link: Link) -> object:
    found = codec.attributes(link.details)
    return (
        link.kind,
        link.parent * (link.kind == VLAN),
        [found.get(n) for n in _IDENTITY.get(link.kind, _OF_A_TUNNEL)],
    )


class StackedDevices:
    def __init__(self, host: Host, mirrored: MirroredLinks) -> None:
        self._host, self._inner, self._mirrored = host, host.inner, mirrored

    def objects(self) -> Iterator[bytes]:
        mirrored = (each for each in self._inner.all() if self._mirrored.mirrors(each))
        return filter(
            None, (device.request(_as_the_ce_has_it(e)) for e in mirrored if e.index != naming.LOOPBACK)
        )

    def apply(self, requests: list[bytes]) -> list[Refusal]:
        """A device may come before the one that it is stacked on, or before its master."""
        refusals: list[Refusal] = []
        for step in (self._make, self._join):
            waiting, failed = requests, list[Refusal]()
            while waiting:
                failed = []
                for request in waiting:
                    try:
                        step(self._wanted(request))
                    except OSError as error:
                        failed.append(Refusal(request, error.errno or 0, error.strerror or ""))
                refusals += [each for each in failed if each.errno != errno.ENODEV]
                failed = [each for each in failed if each.errno == errno.ENODEV]
                waiting = [each.request for each in failed] if len(failed) < len(waiting) else []
                self._host.progress()
            refusals += failed
        return list({each.request: each for each in reversed(refusals)}.values())

    def set_bridge_ports(self, requests: list[bytes], held: list[bytes]) -> list[Refusal]:
        """They go with a port's place in its bridge, so a removal has nothing to do."""
        kind, refusals = BridgePorts(), []
        old, new = ({kind.key(each): each for each in found} for found in (held, requests))
        for key, request in ((key, each) for key, each in new.items() if not kind.is_gone(each)):
            if key not in old:
                bridge = self._inner.get(codec.number(kind.attributes(request).get(links.MASTER, b"")))
                code = errno.EOPNOTSUPP if bridge and not is_built(bridge) else errno.ENODEV
                refusals.append(Refusal(request, code, "it is in no bridge here"))
            elif failed := self._inner.netlink.write(kind.steps(old[key], request)):
                refusals.append(failed[0]._replace(request=request))
        return refusals

    def _wanted(self, request: bytes) -> Link:
        wanted = Link.parse(request)
        if not naming.LOOPBACK < wanted.index < naming.HELPER_BASE:
            raise OSError(errno.ERANGE, "its index is in the range of Forz's own devices")
        return wanted if request[4] == device.NEW else Link(wanted.index, "", 0, 0)

    def _make(self, wanted: Link) -> None:
        if naming.is_port(wanted.index):
            return
        link = self._inner.get(wanted.index)
        if link and not self._mirrored.mirrors(link):
            raise OSError(errno.EBUSY, f"this FE's own device {link.name} has the same index")
        if wanted.parent and not self._inner.get(wanted.parent):
            raise OSError(errno.ENODEV, "the device under it is missing")
        if link and self._is_adapted(link, wanted):
            return
        if link:
            self._inner.delete(link.index)
            self._host.suspect()  # its addresses and routes have gone with it
        if not (wanted.name or link):
            return
        plain = replace(link, mac=b"", altnames=()) if link else Link(wanted.index, wanted.name, 0, 1500)
        try:
            if wanted.kind:
                self._create(wanted)
        except OSError as error:
            raise OSError(errno.EOPNOTSUPP, error.strerror) from None
        finally:  # which makes a stand-in, if there is nothing better
            if (link or not self._inner.get(wanted.index)) and (request := plain.canonical()):
                self._mirrored.apply(request)

    def _is_adapted(self, link: Link, wanted: Link) -> bool:
        """Changes it in place, if that can be done."""
        held = _as_the_ce_has_it(link)
        if not wanted.kind or not is_built(link):
            return not wanted.kind and not is_built(link)
        if held.kind != wanted.kind or (wanted.parent and held.parent != wanted.parent):
            return False
        settings = codec.attributes(wanted.details)
        with contextlib.suppress(OSError):
            if changes := {k: v for k, v in settings.items() if stacking.settings(held).get(k) != v}:
                given = changes if link.kind in (BRIDGE, stacking.VXLAN) else settings
                self._inner.change(link.index, {links.LINKINFO: links.info(link.kind, given)})
                held = Link.parse(self._inner.raw(link.index))
            self._finish(held, wanted)
            return stacking.settings(held) == settings
        return False

    def _create(self, wanted: Link) -> None:
        self._mirrored.free_name(wanted)
        found = {links.IFNAME: codec.c_string(wanted.name), links.GROUP: U32.pack(HELPER_GROUP)}
        found |= {links.LINK: U32.pack(wanted.parent)} if wanted.parent else {}
        found |= {links.ADDRESS: wanted.mac} if wanted.mac else {}
        settings = _OWN_TO_A_BRIDGE if wanted.kind == BRIDGE else codec.attributes(wanted.details)
        found[links.LINKINFO] = (
            self._pair(wanted.index) if wanted.kind == BOND else links.info(wanted.kind, settings)
        )
        request = links.request(codec.NEWLINK, wanted.index, found, mode=codec.CREATE | codec.EXCLUSIVE)
        try:
            self._inner.netlink.ask(request)
        except FileExistsError:
            self._remove_rivals(wanted)
            self._inner.netlink.ask(request)
        namespace = self._inner.netlink.namespace
        if wanted.kind == BRIDGE:
            sysctl.write(namespace, dict.fromkeys(sysctl.BRIDGE_FIREWALL, "0"))
        elif wanted.kind == BOND:
            sysctl.write(namespace, {f"ipv6/conf/{peer_of(wanted.index)[1]}/disable_ipv6": "1"})
        if not self._is_adapted(Link.parse(self._inner.raw(wanted.index)), wanted):
            self._inner.delete(wanted.index)
            raise OSError(errno.EOPNOTSUPP, "this kernel does not take its settings")

    def _pair(self, bond: int) -> bytes:
        index, name = peer_of(bond)
        far = {
            links.IFNAME: codec.c_string(name),
            links.GROUP: U32.pack(HELPER_GROUP),
            links.MTU: U32.pack(links.MAX_MTU),
        }
        return links.info(
            "veth", {_VETH_PEER: links.request(codec.NEWLINK, index, far, flags=NOARP, mask=NOARP)[BODY:]}
        )

    def _remove_rivals(self, wanted: Link) -> None:
        """After its reboot, the CE may have given the same device another index."""
        for link in filter(is_built, self._inner.all()):
            if link.index != wanted.index and link.kind != MACVLAN and _identity(link) == _identity(wanted):
                self._inner.delete(link.index)

    def _finish(self, link: Link, wanted: Link) -> None:
        found = {links.ADDRESS: wanted.mac} if wanted.mac not in (b"", link.mac) else {}
        found |= {links.PROTO_DOWN: bytes([wanted.protodown])} if wanted.protodown != link.protodown else {}
        if found or (link.flags ^ wanted.flags) & NOARP:
            self._inner.change(link.index, found, wanted.flags, NOARP)

    def _join(self, wanted: Link) -> None:
        link = self._inner.get(wanted.index)
        if link is None or (wanted.master and not (master := self._inner.get(wanted.master))):
            raise OSError(errno.ENODEV, "it or its master is missing")
        if link.master != wanted.master:
            if wanted.master and master and not is_built(master):
                raise OSError(errno.EOPNOTSUPP, "its master is only a stand-in here")
            self._inner.change(link.index, {links.MASTER: U32.pack(wanted.master)})
