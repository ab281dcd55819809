"""The memory that the label switch counts in and the engine steers it by, with a row for every label.

Protection and balancing take one store here, and so need neither the daemon nor a system call.
mpls.c has the same layout.
"""

import mmap
import os

from forz.protocol.mpls import LABELS

SENT, RECEIVED, BYTES, _CONTROL = range(4)
"""The first two count data packets. `BYTES` is all that was sent, OAM too."""
SIZE = LABELS * 4 * 8
VIA, BOTH, DEAF, WITHHELD, BLOCKED = LABELS - 1, LABELS, LABELS << 1, LABELS << 2, LABELS << 3
"""A path's traffic leaves by the label in `VIA` instead, or with `BOTH` as well. `DEAF` discards the data
that it receives, and `WITHHELD` its continuity checks. `BLOCKED` is `DEAF` while it is misconnected."""
DROPS = ("unknown_label", "expired", "too_big", "malformed", "withheld")
"""Counted in the rows of the reserved labels."""


def allocate() -> int:
    descriptor = os.memfd_create("forz-labels")
    os.ftruncate(descriptor, SIZE)
    return descriptor


class Live:
    def __init__(self, descriptor: int) -> None:
        self._words = memoryview(mmap.mmap(descriptor, SIZE)).cast("Q")

    def get(self, label: int, column: int = _CONTROL) -> int:
        return self._words[4 * label + column]

    def count(self, label: int, column: int, amount: int = 1) -> None:
        self._words[4 * label + column] += amount

    def steer(self, label: int, mask: int, value: int) -> None:
        self._words[4 * label + _CONTROL] = self.get(label) & ~mask | value

    def carrier(self, label: int) -> int:
        """The path that is selected for this one's traffic."""
        control = self.get(label)
        return label if control & (BOTH | DEAF) == BOTH else control & VIA or label

    def drop(self, cause: str) -> None:
        self._words[DROPS.index(cause)] += 1

    def drops(self) -> dict[str, int]:
        return dict(zip(DROPS, self._words, strict=False))
