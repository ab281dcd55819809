"""Attaches the engine to the ports: always in tc, and in XDP too where the card allows.

Many cards reset their link whenever they gain or lose an XDP program. So a driver is asked before it is
tried, a refusal stands until the port's MTU changes, and a change of carrier never moves a program.
"""

import contextlib
from collections.abc import Mapping

from fe.backends.ixp.api import Port
from fe.backends.ixp.bpf import libbpf
from forz.linux import xdp
from forz.linux.devices import Devices
from forz.linux.ethtool import VLAN_STRIPPING, Ethtool
from forz.netlink.links import Link

TC, XDP = "tc", "xdp"
_NO_XDP = ("veth",)
"""Its XDP breaks TCP unless the peer's offloads are off."""


class Hooks:
    def __init__(self, devices: Devices, loaded: libbpf.Object) -> None:
        self.kinds: dict[int, str] = {}
        """The best hook of each port that receives."""
        self.has_labels = False
        """XDP would route a packet before the label switch had seen it."""
        self.has_routes = False
        """Until then it may yet get labels, and a port that is up is not disturbed for nothing."""
        self._devices, self._namespace = devices, devices.netlink.namespace
        self._tc, self._xdp = loaded.program("forz_tc"), loaded.program("forz_xdp")
        self._ethtool = Ethtool(self._namespace)
        self._seen: dict[int, tuple[bool, int, bool, bool]] = {}
        self._refused: dict[int, tuple[int, str]] = {}
        """The MTU that each port had then, and a warning."""

    def follow(self, ports: Mapping[int, Port]) -> None:
        receiving = {index: port for index, port in ports.items() if port.receives}
        self.kinds = {index: kind for index, kind in self.kinds.items() if index in receiving}
        self._refused = {index: each for index, each in self._refused.items() if index in ports}
        before, self._seen = self._seen, {}
        for index, port in receiving.items():
            state = port.sends, port.mtu, self.has_labels, self.has_routes
            is_news = state != before.get(index)
            if is_news or self.kinds.get(index) == XDP:
                if not (link := self._devices.get(index)):
                    continue
                if is_news:  # it may be a new link at the old index
                    self._tc.attach(self._namespace, index)
                self.kinds[index] = self._choose(link)
            self._seen[index] = state

    def warnings(self) -> list[str]:
        return [warning for index, (_, warning) in self._refused.items() if index in self.kinds]

    def mend(self) -> None:
        """Someone may have taken a port's qdisc away."""
        for index in self.kinds:
            with contextlib.suppress(OSError):
                self._tc.attach(self._namespace, index)

    def close(self) -> None:
        for index in self.kinds:
            libbpf.detach(self._namespace, index)
            xdp.detach(self._devices, index)
        self._ethtool.close()

    def _choose(self, link: Link) -> str:
        if link.index in self._refused and self._refused[link.index][0] == link.mtu:
            return TC
        self._refused.pop(link.index, None)
        is_ours = bool(link.xdp) and self.kinds.get(link.index) == XDP
        is_due = (
            not self.has_labels and link.kind not in _NO_XDP and (self.has_routes or link.xdp or not link.up)
        )
        if is_due and (is_ours or xdp.can_redirect(self._devices, link.index)):
            try:
                self._attach(link, is_ours=is_ours)
            except OSError as error:
                warning = f"{link.name} forwards in tc, which is slower than XDP: {error.strerror}"
                self._refused[link.index] = link.mtu, warning
            else:
                return XDP
        if link.xdp or link.index in self._refused:
            xdp.detach(self._devices, link.index)
        return TC

    def _attach(self, link: Link, *, is_ours: bool) -> None:
        """XDP cannot see a tag that the card has stripped, and would route the frame as if it had none."""
        if not self._ethtool.switch_off(link.index, VLAN_STRIPPING):
            raise OSError(0, "its card cannot stop stripping VLAN tags")
        if is_ours:
            return
        try:
            xdp.attach(self._devices, link.index, self._xdp.descriptor)
        except OSError as error:
            raise OSError(0, f"with the MTU {link.mtu}, its driver says: {error.strerror}") from None
        if not xdp.takes_redirected(self._devices, link.index):
            raise OSError(0, "its driver cannot send what XDP redirects")
