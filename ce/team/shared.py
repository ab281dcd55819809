"""What all the CEs have alike: the settings of every kind of object that is `shared`.

Each is a register, whose owner is the CE that last changed it. The later change wins, and at the same
instant that of the lower id. Registers outlive their owner, since another CE must go on answering.
Objects that share a key, as the rules of one priority do, stand in the order of their stamps.
"""

import time
from collections.abc import Container, Mapping

from msgspec import UNSET

from forz import naming
from forz.linux.table import KernelTable
from forz.mirror import kinds
from forz.mirror.base import Key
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
        self.links = {_index_of(each) for each in self._seen.values()} if known else set()
        self._up: set[int] = set()
        self._ordered: list[list[str]] = []
        self._last = 0

    def look(self, *, touched: Container[int] | None = None) -> bool:
        """Take what has changed in the kernel. True if a register has.

        After writes of our own, `touched` has their links. What those have lost was no operator's wish.
        """
        found: dict[str, bytes] = {}
        groups: dict[Key, list[str]] = {}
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
                if setting.request == request:
                    groups.setdefault(kind.key(request), []).append(setting.name)
                found[setting.name] = setting.request
                defaults |= {setting.name} if setting.is_default else set()
        before = dict(self.registers)
        for key in found | self._seen:
            old, new = self._seen.get(key, b""), found.get(key, b"")
            index = _index_of(old or new)
            if old == new or index not in present or (index and not new and index in (touched or ())):
                continue  # what goes with a link, or with another's change, is no change of ours
            if key in defaults and key not in self._seen and key not in self.registers:
                continue  # it has never been set, however long this CE has known the link
            if index in self.links:
                if key not in self.registers or self.registers[key].value != new:
                    self._stamp(key, new)
            elif key not in self.registers:
                self.registers[key] = Register(_INHERITED, self._ce, new)
        ordered = [names for names in groups.values() if len(names) > 1]
        for names in ordered if touched is None else ():
            if names not in self._ordered and names != self._by_stamp(names):
                for name in names:
                    self._stamp(name, found[name])
        self._seen, self.links, self._ordered = found, present, ordered
        removed = [key for key, each in self.registers.items() if not each.value]
        for key in sorted(removed, key=lambda key: self.registers[key].stamp)[:-_MAX_REMOVED]:
            del self.registers[key]
        return self.registers != before

    def _stamp(self, key: str, value: bytes) -> None:
        earlier = self.registers[key].stamp if key in self.registers else 0
        self._last = max(time.time_ns() // 1000, earlier + 1, self._last + 1)
        self.registers[key] = Register(self._last, self._ce, value)

    def _by_stamp(self, names: list[str]) -> list[str]:
        return sorted(names, key=lambda name: self.registers[name].stamp if name in self.registers else 0)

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
            values = (wanted[key] for key in self._by_stamp(list(wanted)))
            for value in sorted(filter(None, values), key=kinds.rank):
                needs_up = kinds.of(value).needs_link_up(value)
                if _index_of(value) in (self._up if needs_up else self.links):
                    requests.append(value)
            if requests := [each for each in requests if (each[4] == codec.NEWLINK) == about_links]:
                self._kernel.netlink.write(requests)
                changed |= self.look(touched=set(map(_index_of, requests)))
        for names in self._ordered:
            old, new = ([self._seen[name] for name in each] for each in (names, self._by_stamp(names)))
            if old != new:
                self._kernel.netlink.write(kinds.of(old[0]).change(old, new))
                changed |= self.look(touched=())
        return changed
