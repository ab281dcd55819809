"""The CE's virtual interfaces: a TAP for each port of each FE.

A new VIF takes its state from the port. From then on the port follows the VIF, except for carrier
and speed.
A VIF outlives the daemon and its FE, and goes only when its port is taken out of the router.
"""

import contextlib
import functools
import os
from dataclasses import replace

from msgspec import UNSET

from ce.kernel.source import KernelSource
from ce.vifs.keeper_client import KeeperClient
from forz import naming
from forz.errors import ForzError
from forz.linux import tap
from forz.linux.ethtool import Ethtool, Speed
from forz.linux.link_cache import LinkCache
from forz.mirror.gate import Gate
from forz.netlink import codec, links
from forz.netlink.codec import BODY, U32
from forz.protocol.messages import Port
from forz.runtime.datapath import Attachment, DataPath
from forz.runtime.failures import Failures

_ADDRESSES = Gate([codec.NEWADDR])
_NEW_MTU = 1500


class Vifs:
    """Owns the TAPs.

    The keeper holds a copy of each descriptor, so that no VIF loses carrier with the daemon.
    """

    def __init__(
        self, devices: LinkCache, source: KernelSource, datapath: DataPath, failures: Failures
    ) -> None:
        self._devices, self._source, self._datapath = devices, source, datapath
        self._namespace = devices.netlink.namespace
        self._taps: dict[int, int] = {}
        self._carriers: dict[int, bool] = {}
        self._speeds: dict[int, Speed] = {}
        self._ethtool = Ethtool(self._namespace)
        self._as_last_seen: dict[int, Port] = {}
        """Each port while it had its VIF.

        Its FE follows a deletion, and then no longer knows its addresses.
        """
        self._keeper = KeeperClient(self._namespace, self._taps.values, failures)

    def adopt(self) -> bool:
        """Take over the VIFs of an earlier run. False if they are gone, or have been without carrier."""
        kept = {tap.name_of(descriptor): descriptor for descriptor in self._keeper.open()}
        unbroken = True
        for link in self._devices.all():
            if not naming.is_port(link.index):
                continue
            if link.kind != "tun":
                raise ForzError(f"{link.name} in the router namespace is an FE's device. Check --netns.")
            if link.name in kept:
                self._serve(link.index, kept.pop(link.name))
            else:
                unbroken = False
                self._attach(link.name, link.index)
        for descriptor in kept.values():
            os.close(descriptor)
        return unbroken and bool(self._taps)

    def owners(self) -> dict[int, str]:
        """The name of each FE that has a VIF, by its id."""
        vifs = (link for link in self._devices.all() if link.index in self._taps)
        return {naming.owner_of(vif.index): vif.altname.partition(":")[0] or vif.name for vif in vifs}

    def has(self, index: int) -> bool:
        return index in self._taps

    def any_deleted(self) -> bool:
        return any(tap.name_of(descriptor) is None for descriptor in self._taps.values())

    def follow(self, fe: int, name: str, ports: list[Port]) -> list[str]:
        """Make an FE's VIFs match its ports. Returns a sentence for each that cannot be made."""
        wanted = {port.index: port for port in ports if naming.owner_of(port.index) == fe}
        known = self._devices.known()
        for index in self._of(fe):
            link = known.get(index)
            if (
                not link
                and index in wanted
                and (old := self._as_last_seen.get(index))
                and old.name == wanted[index].name
            ):
                now = wanted[index]
                wanted[index] = replace(
                    old, carrier=now.carrier, speed=now.speed, half_duplex=now.half_duplex
                )
            if (
                not link
                or index not in wanted
                or link.altname not in ("", naming.altname(name, wanted[index].name))
            ):
                self._remove(index)
        problems = []
        for port in wanted.values():
            try:
                if port.index not in self._taps:
                    self._create(name, port)
                self._set_speed(port)
                if self._carriers.get(port.index) != port.carrier:
                    self._set_carrier(port.index, port.carrier)
                self._as_last_seen[port.index] = port
            except OSError as error:
                vif = naming.port_name(name, port.name)
                problems.append(f"cannot make the VIF {vif} for port {port.name}: {error.strerror}")
        return problems

    def drop_carrier(self, fe: int) -> None:
        for index in self._of(fe):
            with contextlib.suppress(OSError):
                self._set_carrier(index, False)

    def forget(self, fe: int) -> None:
        for index in self._of(fe):
            self._remove(index)

    def _of(self, fe: int) -> list[int]:
        return [index for index in self._taps if naming.owner_of(index) == fe]

    def _set_carrier(self, index: int, on: bool) -> None:
        tap.set_carrier(self._taps[index], on)
        self._devices.settle(index)
        self._carriers[index] = on

    def _set_speed(self, port: Port) -> None:
        """Before the carrier, since FRR reads the speed when a link comes up, or is announced again."""
        if port.speed is UNSET:  # the port is missing, or its FE is of release 0.1.0
            return
        wanted = Speed(port.speed, None if port.half_duplex is UNSET else port.half_duplex)
        if self._speeds.get(port.index) != wanted and self._ethtool.speed(port.index) != wanted:
            self._ethtool.set_speed(port.index, wanted)
            if (link := self._devices.get(port.index)) and link.carrier and port.carrier:
                self._devices.change(port.index, {links.GROUP: U32.pack(link.group)})  # which announces it
        self._speeds[port.index] = wanted

    def _create(self, fe: str, port: Port) -> None:
        name = naming.port_name(fe, port.name)
        addresses = _ADDRESSES.split(port.addresses)
        if self._devices.find(name):
            raise OSError(0, "the CE already has an interface of that name")
        with self._source.at_once(port.index):
            self._attach(name, port.index)
            try:
                self._devices.change(port.index, {links.ADDRESS: port.mac})
                self._set_speed(port)
                self._set_carrier(port.index, port.carrier)
                self._devices.set_altname(links.Link(port.index, name, 0, 0), naming.altname(fe, port.name))
                self._inherit(port)
                self._devices.settle(port.index)
            except OSError:
                self._remove(port.index)
                raise
            self._devices.netlink.write(
                [a for a in addresses if a[BODY + 4 : BODY + 8] == U32.pack(port.index)]
            )

    def _inherit(self, port: Port) -> None:
        """The VIF is visible already, and what someone has set on it since then must stand."""
        settings = {links.GSO_MAX_SIZE: U32.pack(tap.MAX_GSO)}
        if port.mtu != _NEW_MTU:
            settings[links.MTU] = U32.pack(min(port.mtu, tap.MAX_MTU))
        self._devices.change(port.index, settings, links.UP * port.up, links.UP * port.up)

    def _attach(self, name: str, index: int) -> None:
        descriptor = tap.attach(self._namespace, name, index)
        self._keeper.deposit(descriptor)
        self._serve(index, descriptor)

    def _serve(self, index: int, descriptor: int) -> None:
        self._taps[index] = descriptor
        own = os.dup(descriptor)
        self._datapath.attach(index, Attachment((own,), functools.partial(os.write, own)))

    def _remove(self, index: int) -> None:
        self._datapath.detach(index)
        self._as_last_seen.pop(index, None)
        self._carriers.pop(index, None)
        self._speeds.pop(index, None)
        os.close(self._taps.pop(index))
        with contextlib.suppress(OSError):  # the operator has already deleted it
            self._devices.delete(index)
