"""What the CEs have alike beyond the mirrored kinds: stacked devices, sysctls and the nftables ruleset.

As in `shared`, each entry is a register, and the later change wins. What is as in a new namespace has no
entry.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

from forz.errors import ForzError, Rejected, explain
from forz.protocol.messages import Register

_INHERITED, _PASSES, _MAX_REMOVED = 1, 3, 10_000
Reach = Callable[[str], bool]


class NotYet(Exception):
    """The entry needs something that is on its way."""


class Part(Protocol):
    prefixes: tuple[str, ...]
    """The first words of its entries' names, in the order in which they are written."""

    def read(self) -> dict[str, bytes]: ...

    def reach(self, name: str, value: bytes) -> Reach:
        """Asked before a write: which other entries, of any part, that write can change."""

    def write(self, name: str, value: bytes) -> None:
        """An empty value undoes it. May raise OSError, ForzError, `Rejected` or `NotYet`."""


def _order(entry: tuple[str, bytes]) -> tuple[object, ...]:
    """A sysctl for all interfaces goes before those that it overwrites. Then come the removals."""
    name, value = entry
    return "/all/" not in name, "/default/" not in name, bool(value), value, name


class Configuration:
    """What a write brings about within its reach is ours. Any other change is an operator's."""

    def __init__(
        self, ce: int, parts: Sequence[Part], registers: dict[str, Register], seen: dict[str, bytes] | None
    ) -> None:
        """`seen` is what this kernel had when the daemon last looked, if it ever has."""
        self.registers, self.seen = registers, seen
        self.problems: dict[str, str] = {}
        self.is_waiting = False
        self._ce, self._parts = ce, parts
        self._written: dict[str, bytes] = {}

    def look(self, is_ours: Reach = lambda name: False) -> bool:
        """Take what has changed here. True if a register has."""
        before, seen, self.seen = dict(self.registers), self.seen, self._read()
        for name in self.seen.keys() | (seen or {}).keys():
            if is_ours(name):
                continue
            value, register = self.seen.get(name, b""), self.registers.get(name)
            if seen is None:
                self.registers.setdefault(name, Register(_INHERITED, self._ce, value))
            elif value != seen.get(name, b"") and value != (register.value if register else b""):
                stamp = max(time.time_ns() // 1000, register.stamp + 1 if register else 0)
                self.registers[name] = Register(stamp, self._ce, value)
        removed = [name for name, each in self.registers.items() if not each.value]
        for name in sorted(removed, key=lambda name: self.registers[name].stamp)[:-_MAX_REMOVED]:
            del self.registers[name]
        return self.registers != before

    def merge(self, theirs: Mapping[str, Register]) -> bool:
        newer = {name: each for name, each in theirs.items() if each.outranks(self.registers.get(name))}
        self.registers |= newer
        return bool(newer)

    def apply(self) -> bool:
        """Call `look` first. True if it has written anything.

        One write can undo another, as "all" does for sysctls, so there are several passes.
        """
        self.problems, self.is_waiting, wrote = {}, False, False
        for _ in range(_PASSES):
            written = [self._write(part, prefix) for part in self._parts for prefix in part.prefixes]
            if not any(written):
                break
            wrote = True
        for name, value in self._written.items():
            if self._due().get(name) == value:
                self.problems[name] = "it comes out differently here"
        return wrote

    def _due(self) -> dict[str, bytes]:
        seen = self.seen or {}
        wanted = dict.fromkeys(seen, b"") | {name: each.value for name, each in self.registers.items()}
        return {name: value for name, value in wanted.items() if value != seen.get(name, b"")}

    def _write(self, part: Part, prefix: str) -> bool:
        due = self._due()
        reaches: dict[str, Reach] = {}
        self._written = {name: value for name, value in self._written.items() if name in due}
        for name, value in sorted(due.items(), key=_order):
            if name.partition(" ")[0] != prefix or self._written.get(name) == value:
                continue
            try:
                reach = part.reach(name, value)
                part.write(name, value)
            except NotYet:
                self.is_waiting = True
            except (OSError, ForzError, Rejected) as error:
                self.problems[name] = explain(error)
            else:
                self._written[name], reaches[name] = value, reach
                self.problems.pop(name, None)
        if reaches:
            self.look(lambda name: name in reaches or any(reach(name) for reach in reaches.values()))
        return bool(reaches)

    def _read(self) -> dict[str, bytes]:
        return {name: value for part in self._parts for name, value in part.read().items()}
