"""Closes the fabric: says whose frames this element takes, and has them encrypted if that is wanted.

What it sets up lasts through a restart of the daemon, as the forwarding does. So frames are also taken from
some that are not members now: those that an earlier run took, until they have had time to join, and on an FE
the last CEs, whose kernels go on forwarding while their daemons are away.
"""

import asyncio
import contextlib
import socket
import time
from collections.abc import Collection, Iterable
from typing import Any, Protocol

from msgspec import UNSET

from forz import naming
from forz.errors import explain
from forz.linux import guard, vxlan
from forz.linux.devices import Devices
from forz.linux.guard import Guard, Rules
from forz.linux.network import Network
from forz.linux.nftables import Nftables
from forz.netlink import codec
from forz.netlink.links import HELPER_GROUP
from forz.protocol import esp
from forz.protocol.association import Member
from forz.protocol.envelope import Envelope
from forz.protocol.frames import FABRIC_OVERHEAD
from forz.protocol.messages import CE, FE
from forz.runtime import tunnels
from forz.runtime.failures import Failures, Part
from forz.runtime.health import HealthWatch
from forz.runtime.options import ENCRYPTED, OPEN, Options

PORTS = {CE: vxlan.CE_PORT, FE: vxlan.FABRIC_PORT}
_INHERITED_FOR = 300.0
_NO_NFTABLES = "this kernel has no nftables"


def check(mode: str) -> None:
    """Raises ForzError if this machine cannot have such a fabric."""
    if mode == ENCRYPTED:
        tunnels.check()


def overhead(mode: str) -> int:
    """By how much the data network's MTU must exceed the ports'."""
    return FABRIC_OVERHEAD + esp.OVERHEAD * (mode == ENCRYPTED)


class Owner(Protocol):
    """What this needs of its element."""

    options: Options
    outer: Devices
    data: Network
    members: dict[int, Member]
    envelope: Envelope
    health: HealthWatch
    failures: Failures

    def announce(self, **fields: Any) -> None: ...


class Fabric:
    def __init__(self, element: Owner, role: str) -> None:
        """It changes nothing until `open`."""
        check(element.options.fabric)
        self._element, self._role = element, role
        self._guard: Guard | None = None
        self._tunnels: tunnels.Tunnels | None = None
        self._fes: Collection[int] | None = None
        self._written: Rules | None = None
        self._is_unknown = self._is_open = False
        self._inherited: set[str] = set()
        self._inherited_until = time.monotonic() + _INHERITED_FOR
        self._last_ces: set[str] = set()

    def open(self, router: Devices) -> None:
        """An FE of the first release had no guard, but its proxies are aimed at those that it knew."""
        element = self._element
        helpers = (link for link in router.all() if link.group == HELPER_GROUP and link.kind == "vxlan")
        aims = {codec.attributes(link.details).get(vxlan.REMOTE, b"") for link in helpers}
        self._inherited = {socket.inet_ntoa(each) for each in aims if any(each)}
        if kernel := Nftables.if_present(element.outer.netlink.namespace):
            self._guard, self._monitor = Guard(kernel, element.options.name), kernel.monitor(2**20)
            self._monitor.ignore(kernel.port)
            asyncio.get_running_loop().add_reader(self._monitor, self._ruleset_changed)
            taken = self._guard.addresses()
            self._is_unknown = taken is not None
            self._inherited |= taken or set()
        if element.options.fabric != ENCRYPTED:
            tunnels.clear(element.outer, element.options.name)
        self._is_open = True
        self.update()

    def cover(self, fes: Collection[int]) -> None:
        """This element has, or is about to have, VXLAN devices for the ports of these FEs."""
        if fes != self._fes:
            self._fes = fes
            self.update()

    def heard(self) -> None:
        """A member says something new of itself."""
        if self._tunnels:
            self.update()

    def update(self) -> None:
        """After a change of the members, the keys or the options, and about once a second."""
        if not self._is_open:
            return
        members = {n: m for n, m in self._element.members.items() if FE in (self._role, m.profile.role)}
        present = {each.profile.data.host for each in members.values()}
        ces = {each.profile.data.host for each in members.values() if each.profile.role == CE}
        self._last_ces = ces or self._last_ces
        self._inherited -= present
        if (ces or self._role == CE) and time.monotonic() > self._inherited_until:
            self._inherited.clear()
        absent = (self._inherited | self._last_ces) - present
        problems = (self._encrypt(members, absent), self._keep_out(present | absent), self._misfit(members))
        self._element.failures.show(Part.FABRIC, next(filter(None, problems), ""))

    def counts(self) -> dict[str, int]:
        return self._guard.counts() if self._guard else dict.fromkeys(guard.CAUSES, 0)

    def close(self, *, lasts: bool) -> None:
        """It `lasts` if the kernel goes on forwarding."""
        self._is_open = False
        if self._tunnels:
            self._tunnels.close()
        if self._guard:
            asyncio.get_running_loop().remove_reader(self._monitor)
        if not lasts:
            tunnels.clear(self._element.outer, self._element.options.name)
            if self._guard and (self._written or self._is_unknown):
                with contextlib.suppress(OSError):
                    self._guard.write(None)

    def _encrypt(self, members: dict[int, Member], absent: set[str]) -> str:
        element = self._element
        if element.options.fabric != ENCRYPTED:
            if self._tunnels:
                self._tunnels.close()
                self._tunnels = None
                tunnels.clear(element.outer, element.options.name)
                element.announce(esp=UNSET)
            return ""
        self._tunnels = self._tunnels or tunnels.Tunnels(
            element.outer, element.options.name, element.data.address, element.envelope,
            lambda says: element.announce(esp=says),
        )  # fmt: skip
        peers = {
            n: esp.Peer((each.profile.data.host, PORTS[each.profile.role]), each.profile.esp or None)
            for n, each in members.items()
        }
        self._tunnels.follow(peers, {(host, port) for host in absent for port in PORTS.values()})
        return self._tunnels.problem

    def _misfit(self, members: dict[int, Member]) -> str:
        """Only those that encrypt complain, which is enough to name both."""
        since = time.monotonic() - self._element.options.dead_interval
        names = [m.profile.name for m in members.values() if not m.profile.esp and m.joined < since]
        if not (self._tunnels and names):
            return ""
        return (
            f"its fabric is encrypted, and that of {', '.join(names)} is not, so no frame passes. "
            "Give all elements the same fabric setting"
        )

    def _keep_out(self, addresses: set[str]) -> str:
        """Until the role has said what to cover, an earlier run's table stays."""
        element, mode = self._element, self._element.options.fabric
        if self._fes is None:
            return ""
        rules = None
        if self._fes and mode != OPEN:
            vnis = _ranges(self._fes) + [(element.health.prober.vni,) * 2] * bool(element.health.prober.vni)
            rules = Rules(
                PORTS[self._role],
                element.data.link.index,
                frozenset(addresses),
                tuple(vnis),
                mode == ENCRYPTED,
            )
        if rules == self._written and not self._is_unknown:
            return ""
        try:
            if not self._guard:
                raise OSError(_NO_NFTABLES)
            self._guard.write(rules)
        except OSError as error:
            return f"the fabric is not guarded against strangers' frames: {explain(error)}"
        self._written, self._is_unknown = rules, False
        return ""

    def _ruleset_changed(self) -> None:
        notes, lost = self._monitor.read(100_000)
        assert self._guard
        if self._written and (lost or any(self._guard.name in note for note in notes)):
            self._is_unknown = True
            self.update()


def _ranges(fes: Iterable[int]) -> list[tuple[int, int]]:
    """Of the VNIs that these FEs' ports can have."""
    found: list[tuple[int, int]] = []
    for fe in sorted(fes):
        first, last = (naming.vni_of(naming.port_index(fe, n)) for n in (0, naming.MAX_PORTS))
        found.append((found.pop()[0] if found and found[-1][1] + 1 == first else first, last))
    return found
