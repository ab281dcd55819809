"""The CE's end of the path by the CE: for each VIF a VXLAN device, and redirects between the two.

It is all in the kernel, so it lasts through a restart of the daemon. Frames that a socket on the CE sends
still leave through the TAP, so that the daemons can steer them.
"""

import contextlib
import socket
from collections.abc import Mapping
from typing import NamedTuple

from forz import naming
from forz.linux import sysctl, tap, vxlan
from forz.linux.devices import Devices
from forz.linux.redirects import Hook
from forz.netlink import links
from forz.netlink.codec import U32
from forz.netlink.links import HELPER_GROUP, NOARP, UP
from forz.runtime.datapath import DataPath

_RELAYS = 2**24


class Lane(NamedTuple):
    owner: str
    """The data address of the port's FE."""
    leaves_by_tap: bool
    enters_by_tap: bool
    shares_qdisc: bool
    """Whether the operator uses the VIF's clsact qdisc, which must then stay."""


def _device(port: int) -> int:
    return naming.HELPER_BASE + naming.vni_of(port)


class Lanes:
    def __init__(self, inner: Devices, outer: Devices, address: str, datapath: DataPath) -> None:
        self._inner, self._outer, self._datapath = inner, outer, datapath
        self._namespace, self._local = inner.netlink.namespace, socket.inet_aton(address)
        ends = (each.index - naming.HELPER_BASE for each in inner.all() if each.group == HELPER_GROUP)
        self.made: dict[int, Lane | None] = {
            naming.port_index(0, 0) + vni: None for vni in ends if 0 <= vni < _RELAYS
        }
        """By port. Those of an earlier run are None until they are set again."""

    def follow(self, wanted: Mapping[int, Lane | None]) -> None:
        """None leaves a port's lane as it is, or as missing as it is."""
        for port in self.made.keys() - wanted.keys():
            self._remove(port)
        for port, lane in wanted.items():
            if lane and self.made.get(port) != lane:
                self._make(port, lane)

    def check(self) -> None:
        """Forget those that someone has damaged, so that `follow` makes them again."""
        for port, lane in self.made.items():
            end = self._inner.get(_device(port)) if lane else None
            hooks = [self._hook(_device(port)), *([] if lane and lane.leaves_by_tap else [self._hook(port)])]
            if lane and not (end and end.up and all(hook.is_set() for hook in hooks)):
                self.made[port] = None

    def _hook(self, index: int) -> Hook:
        return Hook(self._inner.netlink, index, egress=naming.is_port(index))

    def _make(self, port: int, lane: Lane) -> None:
        self.made[port], end = None, _device(port)
        name = f"forz{naming.vni_of(port):x}"
        if link := self._inner.get(end):
            vxlan.set_source(self._inner, link, self._local)
        else:
            details = {vxlan.VNI: U32.pack(naming.vni_of(port)), vxlan.PORT: vxlan.CE_PORT.to_bytes(2)}
            where = {links.NET_NS_FD: U32.pack(self._namespace.descriptor)}
            vxlan.create(self._outer, end, name, details | {vxlan.LOCAL: self._local}, where)
        vxlan.aim(self._inner, end, lane.owner, vxlan.FABRIC_PORT)
        self._drop_relay(port)
        if lane.enters_by_tap:
            self._datapath.relay(port, tap.attach(self._namespace, f"{name}t", end + _RELAYS, lasting=False))
            self._raise(end + _RELAYS, f"{name}t", tap.MAX_MTU)
            self._hook(end).redirect(end + _RELAYS, ingress=False)
        else:
            self._hook(end).redirect(port, ingress=True)
        self._raise(end, name, links.MAX_MTU)
        if lane.leaves_by_tap:
            self._hook(port).clear(keep_qdisc=lane.shares_qdisc)
        else:
            self._hook(port).redirect(end, ingress=False, spare_own=True)
        self.made[port] = lane

    def _raise(self, index: int, name: str, mtu: int) -> None:
        sysctl.write(self._namespace, {f"ipv6/conf/{name}/disable_ipv6": "1"})  # it must send nothing
        settings = {links.GROUP: U32.pack(HELPER_GROUP), links.MTU: U32.pack(mtu)}
        self._inner.change(index, settings, UP | NOARP, UP | NOARP)

    def _drop_relay(self, port: int) -> None:
        if self._inner.get(_device(port) + _RELAYS):
            self._datapath.relay(port, None)
            self._inner.delete(_device(port) + _RELAYS)

    def _remove(self, port: int) -> None:
        if self._inner.get(port):
            lane = self.made[port]
            self._hook(port).clear(keep_qdisc=bool(lane and lane.shares_qdisc))
        self._drop_relay(port)
        with contextlib.suppress(OSError):  # someone has deleted it already
            self._inner.delete(_device(port))
        del self.made[port]
