"""Every session's timers, as arrays. Does no I/O.

A session at rest sends the same frame again and again, and receives the same one. So the frame to send lies
ready, and one that equals the last valid one only restarts a timer: neither takes any Python for itself.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fe.oam.sockets import FRAME, Frames
from forz.errors import ForzError

CAPACITY = 8192
_WORDS = 11
"""Of 8 bytes: enough for a control packet over IPv6."""
_VARYING = (18, 19, 24, 25)
"""IPv4's identification and header checksum."""
_YOURS, _FOUR = np.full((256, 2), 70, np.intp), np.arange(4)
"""Where our discriminator is, by the EtherType's first byte and by whether a second label is the last."""
_YOURS[0x08], _YOURS[0x88] = 50, (38, 34)

Rows = NDArray[np.intp]


class Timers:
    def __init__(self) -> None:
        self.outbox = Frames(CAPACITY)
        self.sent, self.received = np.zeros(CAPACITY, np.int64), np.zeros(CAPACITY, np.int64)
        self.rebuilt = np.zeros(CAPACITY, np.bool_)
        """Rows whose frame differs each time."""
        self._next, self._deadline = np.full(CAPACITY, math.inf), np.full(CAPACITY, math.inf)
        self._least, self._spread, self._detection = (
            np.zeros(CAPACITY),
            np.zeros(CAPACITY),
            np.zeros(CAPACITY),
        )
        self._usual, self._mask = (
            np.zeros((CAPACITY, _WORDS), np.uint64),
            np.zeros((CAPACITY, _WORDS), np.uint64),
        )
        self._usual_from = np.zeros(CAPACITY, np.uint32)
        """The link that the usual frame comes by; 0 if there is none."""
        self._discriminators = np.zeros(CAPACITY, np.uint32)
        self._order: tuple[NDArray[np.uint32], Rows] | None = None
        self._free: list[int] = []
        self._used = 0
        self._random = np.random.default_rng()

    def add(self, discriminator: int) -> int:
        if not self._free:
            if self._used == CAPACITY:
                raise ForzError(f"an FE runs up to {CAPACITY:,} BFD sessions and LSP ends.")
            self._free.append(self._used)
            self._used += 1
        row = self._free.pop()
        self.rename(row, discriminator)
        self.sent[row] = self.received[row] = 0
        return row

    def rename(self, row: int, discriminator: int) -> None:
        self._discriminators[row], self._order = discriminator, None

    def remove(self, row: int) -> None:
        self._next[row] = self._deadline[row] = math.inf
        self._usual_from[row] = self._discriminators[row] = 0
        self._free.append(row)
        self._order = None

    def pace(self, row: int, now: float, interval: float, jitter: tuple[float, float]) -> None:
        """With an interval of 0, the row sends nothing."""
        least = interval * jitter[0]
        self._least[row], self._spread[row] = least, interval * jitter[1] - least
        self._next[row] = min(self._next[row], now + least) if interval else math.inf

    def watch(self, row: int, now: float, detection: float) -> None:
        self._detection[row], self._deadline[row] = detection, now + detection if detection else math.inf

    def expect(self, row: int, port: int, frame: bytes) -> None:
        """Frames like this one will need no look. With the port 0, none is like it."""
        self._usual_from[row] = port if len(frame) <= 8 * _WORDS else 0
        if self._usual_from[row]:
            mask = np.zeros(8 * _WORDS, np.uint8)
            mask[: len(frame)] = 0xFF
            mask[list(_VARYING)] = 0 if frame[12] == 0x08 else 0xFF
            self._mask[row] = mask.view(np.uint64)
            self._usual[row] = np.frombuffer(frame.ljust(8 * _WORDS, b"\0"), np.uint64)

    def unusual(self, inbox: Frames, count: int, now: float) -> list[int]:
        """Takes the usual frames among the first `count`, and returns the places of the others."""
        if not self._used:
            return list(range(count))
        if self._order is None:
            order = np.argsort(self._discriminators[: self._used])
            self._order = self._discriminators[order], order
        data = inbox.data[:count]
        starts = _YOURS[data[:, 12], data[:, 20] & 1]
        yours = data[np.arange(count)[:, None], starts[:, None] + _FOUR]
        rows = self._order[1].take(self._order[0].searchsorted(yours.view(">u4")[:, 0]), mode="clip")
        words = data.view(np.uint64).reshape(count, FRAME // 8)[:, :_WORDS]
        odd = ((words ^ self._usual[rows]) & self._mask[rows]).any(axis=1) | (
            self._usual_from[rows] != inbox.names[:count, 1]
        )
        odd |= inbox.lengths[:count] < starts + 16
        usual = rows[~odd]
        self._deadline[usual] = now + self._detection[usual]
        np.add.at(self.received, usual, 1)
        return list(np.flatnonzero(odd).tolist())

    def due(self, now: float, early: float) -> Rows:
        """The rows to send now. Up to `early` seconds of a row's jitter may be given up to join a batch."""
        rows = np.flatnonzero(self._next[: self._used] <= now + early)
        if len(rows):
            spread = self._spread[rows]
            shift = np.minimum(spread / 2, early)
            self._next[rows] = (
                now + self._least[rows] + shift + (spread - shift) * self._random.random(len(rows))
            )
            self.sent[rows] += 1
        return rows

    def expired(self, now: float, most: int) -> list[int]:
        rows = np.flatnonzero(self._deadline[: self._used] <= now)[:most]
        self._deadline[rows] = math.inf
        return list(rows.tolist())

    def next_deadline(self) -> float:
        used = max(self._used, 1)
        return float(min(self._next[:used].min(), self._deadline[:used].min()))
