"""RFC 4271's state machine for one TCP connection. Does no I/O.

Idle, Connect and Active are the states of a peer that has no connection, so they are not here.
"""

import math
from dataclasses import dataclass

import numpy as np

from fe.bgp import messages
from fe.bgp.messages import (
    HEADER_BYTES,
    HEADER_ERROR,
    KEEPALIVE,
    MARKER,
    MAX_BYTES,
    NOTIFICATION,
    OPEN,
    REFRESH,
    UPDATE,
    Notification,
    Open,
)

OPEN_SENT, OPEN_CONFIRM, ESTABLISHED, CLOSED = "open_sent", "open_confirm", "established", "closed"
_EXPECTED = {OPEN_SENT: (OPEN,), OPEN_CONFIRM: (KEEPALIVE,), ESTABLISHED: (KEEPALIVE, UPDATE, REFRESH)}
"""Beside a NOTIFICATION. In this order they are also RFC 6608's subcodes."""
_LENGTHS = {
    OPEN: (29, MAX_BYTES),
    UPDATE: (23, MAX_BYTES),
    NOTIFICATION: (21, MAX_BYTES),
    KEEPALIVE: (19, 19),
    REFRESH: (23, 23),
}
_OPEN_SECONDS = 240.0
_WORTH_ARRAYS = 8192


@dataclass(frozen=True)
class Progress:
    """The other side's OPEN has come, or it has accepted ours, or the session is established."""


@dataclass(frozen=True)
class Updates:
    data: bytes
    bounds: list[int]
    """Each message goes from one of these to the next."""


@dataclass(frozen=True)
class Refresh:
    family: int


Event = Progress | Updates | Refresh
_NO_OPEN = Open(0, 0, bytes(4), ())


class Session:
    """Its owner says when to send the OPEN, and when to accept the other side's."""

    def __init__(self, now: float, keepalive: float = math.inf) -> None:
        """`keepalive` can make them more frequent than a third of the hold time."""
        self.state, self.ours, self.theirs = OPEN_SENT, _NO_OPEN, _NO_OPEN
        self.is_accepted = False
        """Whether the other side has answered our OPEN with a KEEPALIVE."""
        self.families: tuple[int, ...] = ()
        self.hold = _OPEN_SECONDS
        self.sent: Notification | None = None
        self.received: Notification | None = None
        self._keepalive, self._longest, self._has_confirmed = keepalive, MAX_BYTES, False
        self._unread, self._outbox = b"", list[bytes]()
        self._heard, self._next_keepalive = now, math.inf

    @property
    def has_ours(self) -> bool:
        return self.ours is not _NO_OPEN

    @property
    def has_theirs(self) -> bool:
        return self.theirs is not _NO_OPEN

    @property
    def is_holding(self) -> bool:
        """Whether routes wait for us to accept the session. A plain bgpd would have done so by now."""
        return len(self._unread) >= HEADER_BYTES and self._is_early(self._unread[18])

    def open(self, ours: Open) -> None:
        self.ours = ours
        self._outbox.append(ours.message())
        self._agree()

    def confirm(self, now: float) -> list[Event]:
        """It does nothing before both OPENs are there, or a second time."""
        if self.state != OPEN_CONFIRM or self._has_confirmed:
            return []
        self._has_confirmed, self._heard = True, now
        self.hold = min(self.ours.hold, self.theirs.hold) or math.inf
        self._keep_alive(now)
        return self._establish() if self.is_accepted else []

    def output(self) -> bytes:
        outbox, self._outbox = self._outbox, []
        return b"".join(outbox)

    def next_deadline(self) -> float:
        return math.inf if self.state == CLOSED else min(self._heard + self.hold, self._next_keepalive)

    def expire(self, now: float, *, listening: bool = True) -> None:
        """While we are not `listening`, the peer's silence is our own doing."""
        self._heard = self._heard if listening else now
        if now >= self._heard + self.hold:
            self.close(Notification(messages.HOLD_EXPIRED))
        elif now >= self._next_keepalive and self.state != CLOSED:
            self._keep_alive(now)

    def close(self, notification: Notification | None = None) -> None:
        if self.state != CLOSED and notification:
            self.sent = notification
            self._outbox.append(notification.message())
        self.state = CLOSED

    def receive(self, data: bytes, now: float) -> list[Event]:
        """It stops after an OPEN, so call it again, with nothing, until it returns nothing."""
        data, start = self._unread + data, 0
        events: list[Event] = []
        try:
            while self.state != CLOSED and len(data) - start >= HEADER_BYTES:
                if self.state == ESTABLISHED and (found := _updates(data, start, self._longest)):
                    events.append(Updates(data, found))
                    start, self._heard = found[-1], now
                    continue
                kind, end = _header(data[start : start + HEADER_BYTES], self._longest)
                if self._is_early(kind) or start + end > len(data):
                    break
                body, start, self._heard = data[start + HEADER_BYTES : start + end], start + end, now
                events += self._message(kind, body, now)
                if kind == OPEN:
                    break
        except Notification as error:
            self.close(error)
        self._unread = data[start:]
        return events

    def _message(self, kind: int, body: bytes, now: float) -> list[Event]:
        if kind == NOTIFICATION:
            self.received, self.state = Notification(body[0], body[1], body[2:]), CLOSED
            return []
        state = OPEN_CONFIRM if self.state == OPEN_SENT and self.has_theirs else self.state  # ours is late
        if kind not in _EXPECTED[state]:
            raise Notification(messages.STATE_ERROR, 1 + list(_EXPECTED).index(state), bytes([kind]))
        if kind == OPEN:
            self.theirs = Open.parse(body)
            self._agree()
            return [Progress()]
        if state == OPEN_CONFIRM:
            self.is_accepted = True
            return self._establish() if self._has_confirmed else [Progress()]
        return [Refresh(messages.refresh_family(body))] if kind == REFRESH else []

    def _is_early(self, kind: int) -> bool:
        return self.is_accepted and self.state in (OPEN_SENT, OPEN_CONFIRM) and kind in (UPDATE, REFRESH)

    def _agree(self) -> None:
        if self.has_ours and self.has_theirs and self.state == OPEN_SENT:
            self.families = tuple(each for each in self.ours.families if each in self.theirs.families)
            self.state, self._longest = OPEN_CONFIRM, min(self.ours.longest, self.theirs.longest)

    def _establish(self) -> list[Event]:
        self.state = ESTABLISHED
        return [Progress()]

    def _keep_alive(self, now: float) -> None:
        self._outbox.append(messages.message(KEEPALIVE))
        self._next_keepalive = now + min(self.hold / 3, self._keepalive) if self.hold < math.inf else math.inf


def _header(header: bytes, longest: int) -> tuple[int, int]:
    kind, length = header[18], int.from_bytes(header[16:18])
    if header[:16] != MARKER:
        raise Notification(HEADER_ERROR, 1)
    least, most = _LENGTHS.get(kind, (HEADER_BYTES, MAX_BYTES))
    if not least <= length <= (longest if kind in (UPDATE, NOTIFICATION) else most):
        raise Notification(HEADER_ERROR, 2, header[16:18])
    if kind not in _LENGTHS:
        raise Notification(HEADER_ERROR, 3, header[18:])
    return kind, length


def _updates(data: bytes, start: int, longest: int) -> list[int]:
    """The bounds of the whole and well-framed UPDATEs that start here. A table is a million of them."""
    if len(data) - start > _WORTH_ARRAYS and (bounds := _many_updates(data, start)):
        return bounds
    bounds = [start]
    while start + HEADER_BYTES <= len(data) and data[start + 18] == UPDATE and data.startswith(MARKER, start):
        length = data[start + 16] << 8 | data[start + 17]
        if not 23 <= length <= longest or start + length > len(data):
            break
        bounds.append(start := start + length)
    return bounds if len(bounds) > 1 else []


def _many_updates(data: bytes, start: int) -> list[int]:
    """Finds all that looks like a header, and takes them as long as each begins where the last one ends."""
    octets = np.frombuffer(data, np.uint8)
    found = np.flatnonzero((octets[start + 18 :] == UPDATE) & (octets[start + 15 : -3] == 0xFF)) + start
    words = np.ndarray((len(data) - 7,), "<u8", data, strides=(1,))
    found = found[(words[found] & words[found + 8]) == 2**64 - 1]
    lengths = octets[found + 16].astype(np.int64) << 8 | octets[found + 17]
    ends = found + lengths
    chained = (
        (found == np.concatenate(([start], ends))[:-1])
        & (lengths >= 23)
        & (lengths <= MAX_BYTES)
        & (ends <= len(data))
    )
    count = len(found) if chained.all() else int(chained.argmin())
    return [start, *ends[:count].tolist()] if count > 16 else []
