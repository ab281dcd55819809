"""What all the CEs have alike: the settings of every kind of object that is `shared`.

Each is a register, whose owner is the CE that last changed it. The later change wins, and at the same
instant that of the lower id. Registers outlive their owner, since another CE must go on answering.
"""

import time
from collections.abc import Mapping

from msgspec import UNSET

from forz import naming
from forz.linux.table import KernelTable
from forz.mirror import kinds
from forz.mirror.gate import Gate
from forz.netlink import codec
from forz.netlink.links import Link
from forz.protocol.messages import Register, Roll, Share

_INHERITED = 1
"""The stamp of what a CE finds when it first looks, which gives way to any real change."""
_MAX_REMOVED = 10_000
_GATE = Gate(kind.new for kind in kinds.KINDS if kind.shared)


def _index_of(request: bytes) -> int:
    return kinds.of(request).link_of(request)


def _is_allowed(request: bytes) -> bool:
    if not kinds.is_known(request):
        return False
    return _GATE.split(request) == [request] and kinds.of(request).is_setting(request)


class Shared:
    def __init__(self, ce: int, kernel: KernelTable, registers: dict[str, Register], *, known: bool) -> None:
        """If `known`, the kernel was as the registers say when they were stored."""
        self.registers = {
            k: each for k, each in registers.items() if not each.value or kinds.is_known(each.value)
        }
        self._ce, self._kernel = ce, kernel
        self._seen = {key: each.value for key, each in self.registers.items() if each.value}
        self._links = {_index_of(each) for each in self._seen.values()} if known else set()
        self._up: set[int] = set()

    def look(self, *, after_our_changes: bool = False) -> bool:
        """Take what has changed in the kernel. True if a register has."""
        found: dict[str, bytes] = {}
        present, defaults = {0}, set()
        self._up = {0}
        for request in self._kernel.objects():
            kind, index = kinds.of(request), _index_of(request)
            if not kind.shared or not (index in (0, naming.LOOPBACK) or naming.is_port(index)):
                continue
            if kind.new == codec.NEWLINK:
                present.add(index)
                self._up |= {index} if Link.parse(request).up else set()
            for setting in kind.settings(request):
                found[setting.name] = setting.request
                defaults |= {setting.name} if setting.is_default else set()
        before = dict(self.registers)
        for key in found.keys() | self._seen.keys():
            old, new = self._seen.get(key, b""), found.get(key, b"")
            index = _index_of(old or new)
            if old == new or index not in present or (after_our_changes and not new):
                continue  # what goes with a link, or with another's change, is no change of ours
            if key in defaults and key not in self._seen and key not in self.registers:
                continue  # it has never been set, however long this CE has known the link
            if index in self._links:
                earlier = self.registers[key].stamp if key in self.registers else 0
                if key not in self.registers or self.registers[key].value != new:
                    self.registers[key] = Register(max(time.time_ns() // 1000, earlier + 1), self._ce, new)
            elif key not in self.registers:
                self.registers[key] = Register(_INHERITED, self._ce, new)
        self._seen, self._links = found, present
        removed = [key for key, each in self.registers.items() if not each.value]
        for key in sorted(removed, key=lambda key: self.registers[key].stamp)[:-_MAX_REMOVED]:
            del self.registers[key]
        return self.registers != before

    def split(self) -> tuple[dict[str, Register], dict[str, Register]]:
        """Those that every release can read, and the extensions, which would make it reject them all."""
        newer = {
            key: each for key, each in self.registers.items() if each.value and not kinds.of(each.value).core
        }
        return {key: each for key, each in self.registers.items() if key not in newer}, newer

    def share(self, leads: bool, fes: list[Roll]) -> Share:
        core, newer = self.split()
        return Share(core, leads, fes, newer or UNSET)

    def merge(self, theirs: Mapping[str, Register]) -> bool:
        newer = {
            key: each
            for key, each in theirs.items()
            if each.outranks(self.registers.get(key))
            if not each.value or _is_allowed(each.value)
        }
        self.registers |= newer
        return bool(newer)

    def apply(self) -> bool:
        """Make the kernel as the registers say, as far as it can be now. Call `look` first."""
        changed = False
        for about_links in (True, False):  # what needs a link to be up comes second
            wanted = {
                key: each.value
                for key, each in self.registers.items()
                if each.value != self._seen.get(key, b"")
            }
            requests = [kinds.removal(self._seen[key]) for key, value in wanted.items() if not value]
            for value in sorted(filter(None, wanted.values()), key=kinds.rank):
                needs_up = kinds.of(value).needs_link_up(value)
                if _index_of(value) in (self._up if needs_up else self._links):
                    requests.append(value)
            if requests := [each for each in requests if (each[4] == codec.NEWLINK) == about_links]:
                self._kernel.netlink.write(requests)
                changed |= self.look(after_our_changes=True)
        return changed
