"""Protection State Coordination (RFC 6378, with RFC 7324): the message and the state machine. No I/O.

Working paths are numbered from 1, the most important first. With only one, this is the standard protocol.
"""

import math
import struct
from typing import NamedTuple

from forz.formats.packets import Malformed

NR, DNR, WTR, MS, SF, FS, LO = 0, 1, 4, 5, 10, 12, 14
REQUESTS = {NR: "NR", DNR: "DNR", WTR: "WTR", MS: "MS", SF: "SF", FS: "FS", LO: "LO"}
UNIDIRECTIONAL, SELECTOR_BRIDGE, PERMANENT_BRIDGE = 1, 2, 3
_VERSION = 1
_MESSAGE = struct.Struct("!4BH2x")


def _table(text: str) -> dict[tuple[str, str], str]:
    inputs, *rows = (line.split() for line in text.strip().split("\n"))
    return {(state, each): cell for state, *cells in rows for each, cell in zip(inputs, cells, strict=True)}


# A cell is the next state, or "." for no change. After each step, the inputs that still stand are applied
# again (RFC 7324, section 6). "back" is WTR or DNR, and "idle" is N unless our own timer runs.
LOCAL = _table("""
          clear  LO       SF-P    FS      SF-W    SF-P-ends  SF-W-ends  MS
N         .      UA:LO:L  UA:P:L  PA:F:L  PF:W:L  .          .          PA:M:L
UA:LO:L   N      .        .       .       .       .          .          .
UA:P:L    .      UA:LO:L  .       PA:F:L  .       N          .          .
UA:LO:R   .      UA:LO:L  .       .       .       .          .          .
UA:P:R    .      UA:LO:L  UA:P:L  PA:F:L  .       .          .          .
PF:W:L    .      UA:LO:L  UA:P:L  PA:F:L  .       .          back       .
PF:W:R    .      UA:LO:L  UA:P:L  PA:F:L  PF:W:L  .          .          .
PA:F:L    N      UA:LO:L  .       .       .       .          .          .
PA:M:L    N      UA:LO:L  UA:P:L  PA:F:L  PF:W:L  .          .          .
PA:F:R    .      UA:LO:L  .       PA:F:L  .       .          .          .
PA:M:R    .      UA:LO:L  UA:P:L  PA:F:L  PF:W:L  .          .          PA:M:L
WTR       .      UA:LO:L  UA:P:L  PA:F:L  PF:W:L  .          .          PA:M:L
DNR       .      UA:LO:L  UA:P:L  PA:F:L  PF:W:L  .          .          PA:M:L
""")
REMOTE = _table("""
          LO       SF-P    FS      SF-W    MS      WTR  DNR  NR    NR-protected
N         UA:LO:R  UA:P:R  PA:F:R  PF:W:R  PA:M:R  .    .    .     .
UA:LO:L   .        .       .       .       .       .    .    .     .
UA:P:L    UA:LO:R  .       PA:F:R  .       .       .    .    .     .
UA:LO:R   .        UA:P:R  PA:F:R  PF:W:R  PA:M:R  N    N    N     N
UA:P:R    UA:LO:R  .       PA:F:R  PF:W:R  PA:M:R  N    N    N     N
PF:W:L    UA:LO:R  UA:P:R  PA:F:R  .       .       .    .    .     .
PF:W:R    UA:LO:R  UA:P:R  PA:F:R  .       PA:M:R  WTR  DNR  N     back
PA:F:L    UA:LO:R  .       .       .       .       .    .    .     .
PA:M:L    UA:LO:R  UA:P:R  PA:F:R  PF:W:R  .       .    .    .     .
PA:F:R    UA:LO:R  UA:P:R  .       PF:W:R  PA:M:R  N    DNR  N     N
PA:M:R    UA:LO:R  UA:P:R  PA:F:R  PF:W:R  .       N    DNR  N     N
WTR       UA:LO:R  UA:P:R  PA:F:R  PF:W:R  PA:M:R  .    .    idle  idle
DNR       UA:LO:R  UA:P:R  PA:F:R  PF:W:R  PA:M:R  .    .    .     .
""")
COMMANDS = {"lockout": "LO", "force": "FS", "manual": "MS", "clear": "clear"}
_OWN_REQUESTS = {"UA:LO:L": LO, "PA:F:L": FS, "PA:M:L": MS}


class Message(NamedTuple):
    request: int
    faulty: int
    """The path that the request is about: a working one's number, or 0 for the protection path."""
    carried: int
    """The working path whose traffic is on the protection path, or 0."""
    bridge: int = SELECTOR_BRIDGE
    revertive: bool = True

    def pack(self) -> bytes:
        first = _VERSION << 6 | self.request << 2 | self.bridge
        return _MESSAGE.pack(first, self.revertive << 7, self.faulty, self.carried, 0)

    @staticmethod
    def parse(data: bytes) -> "Message":
        """TLVs must add up to their stated length, and are skipped. So is an Ethernet frame's padding."""
        if len(data) < _MESSAGE.size:
            raise Malformed
        first, second, faulty, carried, more = _MESSAGE.unpack_from(data)
        if first >> 6 != _VERSION or first >> 2 & 15 not in REQUESTS or not first & 3:
            raise Malformed
        at, end = _MESSAGE.size, _MESSAGE.size + more
        while at + 4 <= end <= len(data) and not data[at + 3] % 4:
            at += 4 + int.from_bytes(data[at + 2 : at + 4])
        if at != end:
            raise Malformed
        return Message(first >> 2 & 15, faulty, carried, first & 3, bool(second >> 7))

    @property
    def input(self) -> str:
        if self.request == SF:
            return "SF-W" if self.faulty else "SF-P"
        return "NR-protected" if self.request == NR and self.carried else REQUESTS[self.request]

    def __str__(self) -> str:
        return f"{REQUESTS[self.request]}({self.faulty},{self.carried})"


class Psc:
    def __init__(self, bridge: int, revertive: bool, wait_to_restore: float) -> None:
        self.own_bridge, self.own_revertive, self.wait_to_restore = bridge, revertive, wait_to_restore
        self.state = "N"
        self.remote: Message | None = None
        self.restore_at = math.inf
        self._failed: set[int] = set()
        self._subject = 1
        self._recovering = False
        """Whether it was this end that went to WTR or DNR, and still has to say so."""

    @property
    def bridge(self) -> int:
        """Of two ends that differ, the one with the permanent bridge gives way."""
        return SELECTOR_BRIDGE if self.remote and self.remote.bridge == SELECTOR_BRIDGE else self.own_bridge

    @property
    def revertive(self) -> bool:
        return self.own_revertive or bool(self.remote and self.remote.revertive)

    @property
    def is_mismatched(self) -> bool:
        return bool(self.remote and self.remote.bridge == UNIDIRECTIONAL)

    @property
    def carried(self) -> int:
        return 0 if self.state.startswith(("N", "UA")) or self.is_mismatched else self._subject

    @property
    def message(self) -> Message:
        if self.state in _OWN_REQUESTS:
            request, faulty = _OWN_REQUESTS[self.state], self.carried
        elif self._failed:
            request, faulty = SF, min(self._failed)
        else:
            request, faulty = {"WTR": WTR, "DNR": DNR}[self.state] if self._recovering else NR, 0
        return Message(request, faulty, self.carried, self.bridge, self.revertive)

    def command(self, name: str, path: int, now: float) -> bool:
        """False if something that ranks higher stands. A command that is overridden later is forgotten."""
        column = COMMANDS[name]
        if LOCAL[self.state, column] == ".":
            stands = REQUESTS[_OWN_REQUESTS.get(self.state, NR)] == column
            return name == "clear" or (stands and self.carried in (0, path))
        self._subject = path
        self._step(LOCAL[self.state, column], now)
        return True

    def signal(self, path: int, failed: bool, now: float) -> None:
        """Of a working path by its number, or with 0 of the protection path."""
        if failed != (path in self._failed):
            self._failed ^= {path}
            self._step(LOCAL[self.state, ("SF-W" if path else "SF-P") + "-ends" * (not failed)], now)

    def receive(self, message: Message, now: float) -> None:
        self.remote = message
        self._step(REMOTE[self.state, message.input], now)

    def expire(self, now: float) -> None:
        if now >= self.restore_at:
            self.restore_at, self._recovering = math.inf, False

    def _step(self, cell: str, now: float) -> None:
        self._enter(cell, now)
        if self._failed:
            self._enter(LOCAL[self.state, "SF-W" if min(self._failed) else "SF-P"], now)
        remote = self.remote
        if remote and remote.request >= MS:
            self._enter(REMOTE[self.state, remote.input], now)
        if self.state == "PF:W:L":
            self._subject = min(self._failed)
            if remote and remote.input == "SF-W" and remote.faulty < self._subject:
                self.state = "PF:W:R"
        if remote and self.state.endswith(":R"):
            self._subject = remote.faulty or 1

    def _enter(self, cell: str, now: float) -> None:
        if cell == "." or (cell == "idle" and self._recovering):
            return
        self.state = {"back": "WTR" if self.revertive else "DNR", "idle": "N"}.get(cell, cell)
        self._recovering = cell == "back"
        self.restore_at = now + self.wait_to_restore if self._recovering and self.revertive else math.inf
