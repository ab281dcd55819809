"""Turns the CE's treatment into this FE's paths and ruleset.

After the CE's reboot, the old treatment is held like the old routes. The new one takes its place as soon as
it has all that the old one had, or when the hold ends. Until then the old rules stay, and what would go by
the CE is dropped, since the CE has no firewall yet.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from fe.backends.contract import Diverting, Paths, is_real_port
from fe.router.links import helpers
from fe.transit.firewall import Firewall
from forz import state
from forz.errors import explain
from forz.linux import vxlan
from forz.linux.devices import Devices
from forz.linux.srv6 import Srv6
from forz.netlink import codec, links
from forz.netlink.links import Link
from forz.netlink.nftables import Item
from forz.netlink.ruleset import Ruleset
from forz.protocol.treatment import NFTABLES, Bundle, Gap, Span, Treatment, Update
from forz.runtime.disk import Disk

_MAX_REASONS = 10
_HELD = "the CE has rebooted, and what would go by it is dropped until it has {} again or the hold ends"


@dataclass(frozen=True)
class Standing:
    """What is in force. It is stored, so that a restart changes nothing."""

    gaps: list[Gap] = field(default_factory=list)
    exits: list[int] = field(default_factory=list)
    own: list[str] = field(default_factory=list)
    """The reasons for which this FE diverts all its own ports."""
    closed: str = ""
    """Why nothing may go by the CE, if so."""
    reassembles: bool = False
    bundles: list[Bundle] = field(default_factory=list)
    spans: list[Span] = field(default_factory=list)
    shaped: list[int] = field(default_factory=list)

    def causes(self) -> set[str]:
        names = [each.name for each in self.bundles] + [each.name for each in self.spans]
        return {gap.cause for gap in self.gaps if gap.cause} | {f"link {name}" for name in names}

    def joined_with(self, other: "Standing") -> "Standing":
        gaps = self.gaps + [gap for gap in other.gaps if gap not in self.gaps]
        exits, own = sorted({*self.exits, *other.exits}), list(dict.fromkeys(self.own + other.own))
        return Standing(
            gaps, exits, own, self.closed or other.closed, self.reassembles or other.reassembles,
            list({each.name: each for each in self.bundles + other.bundles}.values()),
            list({each.name: each for each in self.spans + other.spans}.values()),
            sorted({*self.shaped, *other.shaped}),
        )  # fmt: skip

    def paths(self) -> Paths:
        certain = [gap for gap in self.gaps if not gap.unless]
        diverted = frozenset(port for gap in certain for port in gap.ports)
        everything = bool(self.own) or any(not gap.ports for gap in certain)
        needs = frozenset(gap.unless for gap in self.gaps if gap.unless)
        return Paths(
            everything, diverted, diverted | frozenset(self.exits), bool(self.closed), needs,
            self.reassembles,
            bundles=tuple(self.bundles), spans=tuple(self.spans), shaped=frozenset(self.shaped),
        )  # fmt: skip


FILE = state.File("paths.json", Standing, version=1)


def _takes_all(paths: Paths, port: Link) -> bool:
    """A bridge or a macvlan, on the CE or on a bond, wants frames for other MAC addresses too."""
    return paths.diverts(port.index) or any(port.index in each.members for each in paths.bundles)


class Treater:
    def __init__(self, disk: Disk, devices: Devices, changed: Callable[[], None]) -> None:
        """`changed` is called whenever `reasons` may have."""
        self._disk, self._devices, self._changed = disk, devices, changed
        self._standing = disk.load(FILE)
        self.paths = self._standing.paths()
        self.firewall = Firewall(devices.netlink.namespace, self.refresh)
        self._backend: Diverting | None = None
        self._treatment: Treatment | None = None
        self._latest = Ruleset()
        self._loaded: Ruleset | None = None
        self._tunnel_source: bytes | None = None
        self._held: Standing | None = None
        self._refusal, self._ce, self._several = "", "", False
        self._drained = self._lingering = frozenset[int]()
        self._is_comparing = False
        self._promiscuous = {link.index for link in self._own_ports() if _takes_all(self.paths, link)}

    def start(self, backend: Diverting) -> None:
        self._backend = backend

    def reasons(self, port: int) -> list[str]:
        standing = self._standing
        found = [
            gap.reason for gap in standing.gaps if not gap.unless and port in (gap.ports or [port])
        ] + standing.own
        return [standing.closed] * bool(found and standing.closed) + found[:_MAX_REASONS]

    @property
    def has_own_gaps(self) -> bool:
        return bool(self._standing.own)

    def follow(self, ce: str, *, several: bool) -> None:
        """The lead's data address. With no CE, frames go on to the last one, whose kernel may be alive."""
        if (ce or self._ce, several) != (self._ce, self._several):
            self._ce, self._several = ce or self._ce, several
            self.refresh()

    def drain(self, drained: frozenset[int], lingering: frozenset[int]) -> None:
        """See `Paths`."""
        self._drained, self._lingering = drained, lingering
        self.refresh()

    def begin(self, update: Update | None, *, holding: bool) -> None:
        self._held = (self._held or self._standing) if holding else None
        self._is_comparing = self._treatment is None
        if update is None:
            update = Update(Treatment(), b"" if self._latest.items else None)
        self.take(update)

    def compared(self) -> None:
        """Only now does the backend know its gaps again, after a restart."""
        if self._is_comparing:
            self._is_comparing = False
            self.refresh()

    def take(self, update: Update) -> None:
        self._treatment = update.treatment or self._treatment
        if update.ruleset is not None:
            self._latest = Ruleset.parse(codec.split(update.ruleset))
        if update.elements:
            requests = [
                each
                for item in map(Item.parse, codec.split(update.elements))
                for each in self._latest.change(item)
            ]
            if self._loaded is self._latest and not self._refusal:
                with contextlib.suppress(OSError):  # then it is loaded whole
                    self.firewall.change(requests)
                    return
            self.firewall.is_stale |= self._loaded is self._latest
        self.refresh()

    def refresh(self) -> None:
        """Links, the backend's gaps or the treatment may have changed."""
        if self._backend is None:
            return
        before, ruleset = self._standing, self._loaded
        wanted = self._wanted(self._backend)
        if self._held and (missing := self._held.causes() - wanted.causes()):
            wanted = replace(self._held.joined_with(wanted), closed=_HELD.format(min(missing)))
        elif self._treatment:
            self._held, ruleset = None, self._latest
        if ruleset is not None and self._backend.can(NFTABLES):
            known = {link.index: link for link in self._devices.all()} if ruleset.items else {}
            if ruleset is not self._loaded or not self.firewall.fits(ruleset, known):
                self._enforce(before.joined_with(wanted))
                self._load(ruleset, known)
        self._enforce(
            replace(wanted, own=list(dict.fromkeys(wanted.own + [self._refusal] * bool(self._refusal))))
        )
        if self._standing != before:
            self._disk.save(FILE, self._standing)
            self._changed()

    def close(self) -> None:
        """When forwarding stops."""
        self._backend = None
        with contextlib.suppress(OSError):
            self.firewall.load(Ruleset(), {})
        self._disk.remove(FILE)

    def _wanted(self, backend: Diverting) -> Standing:
        treatment = self._treatment
        if treatment is None:
            return self._standing
        own = [
            gap.reason for gap in treatment.gaps if gap.unless and not backend.can(gap.unless)
        ] + backend.gaps()
        own += self._standing.own if self._is_comparing else []
        own += self._set_tunnel_source(treatment.tunnel_source)
        return Standing(
            treatment.gaps, treatment.exits, list(dict.fromkeys(own)), "", treatment.reassembles,
            treatment.bundles, treatment.spans, treatment.shaped,
        )  # fmt: skip

    def _set_tunnel_source(self, address: bytes) -> list[str]:
        try:
            if address != self._tunnel_source:
                with contextlib.closing(Srv6(self._devices.netlink.namespace)) as srv6:
                    srv6.set_tunnel_source(address)
                self._tunnel_source = address
        except OSError as error:
            return [f"this FE's kernel refuses the SRv6 tunnel source: {explain(error)}"]
        return []

    def _load(self, ruleset: Ruleset, known: dict[int, Link]) -> None:
        self._loaded, self._refusal = ruleset, ""
        try:
            self.firewall.load(ruleset, known)
        except OSError as error:
            self._refusal = f"this FE's kernel refuses the nftables ruleset: {explain(error)}"

    def _enforce(self, standing: Standing) -> None:
        assert self._backend
        treatment = self._treatment or Treatment()
        paths = replace(
            standing.paths(), several_ces=self._several, drained=self._drained, lingering=self._lingering,
            tentative=frozenset(treatment.tentative), deprecated=frozenset(treatment.deprecated),
        )  # fmt: skip
        if paths.all_diverted or paths.exits or paths.bundles or self._promiscuous:
            self._prepare(paths)
        if paths != self.paths:
            self._backend.set_paths(paths)
        self._standing, self.paths = standing, paths

    def _prepare(self, paths: Paths) -> None:
        for port in self._own_ports():
            with contextlib.suppress(OSError):  # it has just gone, or its backend has yet to wire it
                if _takes_all(paths, port) and not port.flags & links.PROMISC:
                    self._promiscuous.add(port.index)
                    self._devices.change(port.index, {}, links.PROMISC, links.PROMISC)
                elif port.index in self._promiscuous and not _takes_all(paths, port):
                    self._promiscuous.remove(port.index)
                    self._devices.change(port.index, {}, 0, links.PROMISC)
                if self._ce:
                    vxlan.aim(self._devices, min(helpers(port.index, "x")), self._ce, vxlan.CE_PORT)

    def _own_ports(self) -> list[Link]:
        return [link for link in self._devices.all() if is_real_port(link)]
