"""Keeps this CE's configuration like the others', and says where it is not."""

from collections.abc import Awaitable, Callable
from dataclasses import replace

from ce.team import stacked
from ce.team.configuration import Configuration
from ce.team.rulesets import Rulesets
from ce.team.shared import Shared
from ce.team.stored import Stored, StoredRegister
from ce.team.sysctls import Sysctls
from forz.linux.devices import Devices
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.linux.table import KernelTable
from forz.protocol.messages import Register, Roll, Share, Standing
from forz.runtime.views import Row

_MAX_WARNINGS = 5


def _opened(registers: dict[str, StoredRegister]) -> dict[str, Register]:
    return {
        name: Register(each.stamp, each.owner, bytes.fromhex(each.value)) for name, each in registers.items()
    }


def _stored(registers: dict[str, Register]) -> dict[str, StoredRegister]:
    return {
        name: StoredRegister(each.stamp, each.owner, each.value.hex()) for name, each in registers.items()
    }


class Alike:
    """Owns the registers of both sorts, and what each other CE last said of its own."""

    def __init__(
        self,
        ce: int,
        namespace: Namespace,
        stored: Stored,
        ask: Callable[..., Awaitable[list[Row]]],
        wake: Callable[[], None],
        *,
        known: bool,
    ) -> None:
        self.is_stale = True
        """Whether something may have changed here since `sync`."""
        self._wake, devices = wake, Devices(Netlink(namespace))
        self._shared = Shared(
            ce, KernelTable(devices.netlink), _opened(stored.registers | stored.extensions), known=known
        )
        self.rulesets = Rulesets(
            namespace, stored.lineage, (stored.generation, stored.token), ask, self.look_again
        )
        self._sysctls = Sysctls(devices)
        seen = (
            None if stored.seen is None else {name: bytes.fromhex(each) for name, each in stored.seen.items()}
        )
        parts = (stacked.Stacked(devices), self._sysctls, self.rulesets)
        self._rest = Configuration(ce, parts, _opened(stored.configuration), seen)
        self._told: dict[int, Share] = {}

    def look_again(self) -> None:
        self.is_stale = True
        self._wake()

    def poll(self, *, thorough: bool) -> None:
        unfinished = self._rest.is_waiting or self._rest.problems
        if self._sysctls.poll(thorough=thorough) or self.rulesets.has_changed() or unfinished:
            self.look_again()

    def hear(self, peer: int, share: Share) -> bool:
        """True if it is news."""
        before, self._told[peer] = self._told.get(peer), share
        return before is None or replace(before, fes=share.fes, company=share.company) != share

    def forget(self, peer: int) -> None:
        self._told.pop(peer, None)

    def sync(self) -> bool:
        """Take what has changed here and what the others have told, and apply it. True if anything has."""
        self.is_stale, before = False, (self._rest.seen, self._rest.is_waiting)
        changed = self._shared.look() | self._rest.look()
        for share in self._told.values():
            changed |= self._shared.merge(share.registers | (share.extensions or {}))
            changed |= self._rest.merge(share.standing.configuration if share.standing else {})
        changed |= self._shared.apply()
        if self._rest.apply():  # to enslave a port, for one, changes its addresses
            self._shared.look(touched=self._shared.links)
            self._shared.apply()
            changed = True
        return changed or before != (self._rest.seen, self._rest.is_waiting)

    def share(self, leads: bool, fes: list[Roll], causes: list[str]) -> Share:
        standing = Standing(self._rest.registers, self._rest.is_waiting, causes)
        return replace(self._shared.share(leads, fes), standing=standing)

    def is_taken_by(self, peer: int) -> bool:
        """A CE of the first release takes none of it, and `differences` says so."""
        standing = self._told[peer].standing if peer in self._told else None
        if self.is_stale or standing is None:
            return False
        return not standing or (standing.configuration == self._rest.registers and not standing.is_waiting)

    def differences(self, peer: int, causes: list[str]) -> list[str]:
        """What acts on transit here and would not if that CE took over."""
        standing = self._told[peer].standing if peer in self._told else None
        theirs = standing.causes if standing else []
        missing = [each for each in causes if each not in theirs] if standing is not None else []
        return [
            f"it lacks {each}, so it would forward differently if it took over"
            for each in missing[:_MAX_WARNINGS]
        ]

    def agreed_links(self) -> frozenset[int]:
        """The stacked devices with one index on every CE. Routes through them can be offered."""
        if not all(share.standing for share in self._told.values()):
            return frozenset()
        here = {name: value for name, value in (self._rest.seen or {}).items() if name.startswith("device ")}
        wanted = ((value, self._rest.registers.get(name)) for name, value in here.items())
        pairs = (
            (stacked.index_of(value), stacked.index_of(each.value))
            for value, each in wanted
            if each and each.value
        )
        return frozenset(ours for ours, theirs in pairs if ours == theirs)

    def warnings(self) -> list[str]:
        problems = list(self._rest.problems.items())[:_MAX_WARNINGS]
        return [f"cannot make {name} as it is on the other CEs: {why}" for name, why in problems]

    def store(self, stored: Stored) -> Stored:
        core, newer = map(_stored, self._shared.split())
        seen = (
            None if self._rest.seen is None else {name: each.hex() for name, each in self._rest.seen.items()}
        )
        generation, token = self.rulesets.taken
        rest = _stored(self._rest.registers)
        return replace(
            stored,
            registers=core,
            extensions=newer,
            configuration=rest,
            seen=seen,
            generation=generation,
            token=token,
        )
