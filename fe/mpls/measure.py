"""Direct loss and delay measurement (RFC 6374): both ends' halves. Does no I/O. Times are nanoseconds."""

import statistics
import struct
from collections import deque

from fe.oam.latency import Probes
from forz.formats.packets import Malformed

_LOSS, _DELAY = struct.Struct("!BBHB3xI5Q"), struct.Struct("!BBHBB2xI4Q")
_RESPONSE, _BY_CLASS = 0x8, 0x4
_IN_BAND, _SUCCESS, _DATA_RESET, _FIRST_ERROR = 0x0, 0x1, 0x4, 0x10
_BAD_VERSION, _BAD_CODE, _BAD_FORMAT, _BAD_TLV, _BAD_INTERVAL, _BAD_MESSAGE = (
    0x11,
    0x12,
    0x13,
    0x17,
    0x18,
    0x1C,
)
_PADDING, _INTERVAL, _FIRST_OPTIONAL = 0, 2, 128
_LEAST_INTERVAL_MS, _AFTER_AN_ERROR = 10, 60 * 10**9
_NO_RESPONSE = 0x2
_WIDE, _IN_BYTES, _PTP = 0x80, 0x40, 3
_OAM_CLASS = 56
_WINDOW = 10


def _stamp(nanoseconds: int) -> int:
    seconds, rest = divmod(nanoseconds, 10**9)
    return (seconds & 0xFFFFFFFF) << 32 | rest


def _time(stamp: int) -> int:
    return (stamp >> 32) * 10**9 + (stamp & 0xFFFFFFFF)


def _objects(data: bytes, start: int) -> tuple[int, bytes]:
    """The verdict on a message's TLVs, and those that a response to it has."""
    length, answer = int.from_bytes(data[2:4]), b""
    if not start <= length <= len(data):
        return _BAD_MESSAGE, b""
    while start < length:
        kind, end = data[start], start + 2 + int.from_bytes(data[start + 1 : start + 2])
        if end > length or (kind == _INTERVAL and end != start + 6):
            return _BAD_MESSAGE, b""
        if kind == _PADDING:
            answer += data[start:end]
        elif kind == _INTERVAL:  # 0 asks for the least
            asked, least = (
                int.from_bytes(data[start + 2 : end]),
                bytes([kind, 4]) + _LEAST_INTERVAL_MS.to_bytes(4),
            )
            if 0 < asked < _LEAST_INTERVAL_MS:
                return _BAD_INTERVAL, least
            answer += data[start:end] if asked else least
        elif kind < _FIRST_OPTIONAL:
            return _BAD_TLV, b""
        start = end
    return _SUCCESS, answer


def _verdict(data: bytes, size: int) -> tuple[int, bytes]:
    """On a query, and the response's TLVs."""
    if data[0] >> 4 or data[1] != _IN_BAND:
        return _BAD_VERSION if data[0] >> 4 else _BAD_CODE, b""
    return _objects(data, size)


class _Querier:
    """An error ends the session. Another begins a minute later."""

    def __init__(self, session: int) -> None:
        self.error, self._session, self._asked_at = 0, session, 0

    def _may_ask(self, now: int) -> bool:
        if self.error and now < self._asked_at + _AFTER_AN_ERROR:
            return False
        self._asked_at = now
        return True

    def _accepts(self, data: bytes, size: int) -> bool:
        """Whether a response is ours, and has figures."""
        if int.from_bytes(data[8:12]) != self._session or data[0] >> 4:
            return False
        is_invalid = _objects(data, size)[0] not in (_SUCCESS, _BAD_INTERVAL)
        self.error = data[1] if data[1] >= _FIRST_ERROR else _BAD_MESSAGE * is_invalid
        return data[1] == _SUCCESS and not self.error


class _Tally:
    """One direction's packets.

    The two ends cannot read their counters at the same point of the traffic, so a packet on its way looks
    lost, or gained, for one reading. The median of three readings drops that, and keeps any real loss.
    """

    def __init__(self) -> None:
        self._readings: deque[tuple[int, int]] = deque(maxlen=3)
        self._confirmed: deque[tuple[int, int]] = deque(maxlen=_WINDOW + 1)
        """Both hold the packets sent so far, and how many of them are missing."""
        self._missing_at_first = 0

    def add(self, sent: int, arrived: int) -> None:
        """Since the last reading."""
        total, missing = self._readings[-1] if self._readings else (0, 0)
        self._readings.append((total + sent, missing + sent - arrived))
        if len(self._readings) == 3:
            missing = statistics.median_low(each for _, each in self._readings)
            if not self._confirmed:
                self._missing_at_first = missing
            self._confirmed.append((total, missing))

    @property
    def lost(self) -> int | None:
        """Since measuring began."""
        return max(self._confirmed[-1][1] - self._missing_at_first, 0) if len(self._confirmed) > 1 else None

    @property
    def share(self) -> float:
        """Of the packets sent lately."""
        sent, lost = (new - old for new, old in zip(self._confirmed[-1], self._confirmed[0], strict=True))
        return min(max(lost / sent, 0), 1) if sent else 0


class Loss(_Querier):
    def __init__(self, session: int) -> None:
        super().__init__(session << 6)
        self._last: tuple[int, ...] | None = None
        self._out, self._in = _Tally(), _Tally()

    def query(self, sent: int, now: int) -> bytes:
        if not self._may_ask(now):
            return b""
        return _LOSS.pack(0, _IN_BAND, _LOSS.size, _WIDE | _PTP, self._session, _stamp(now), sent, 0, 0, 0)

    def receive(self, data: bytes, sent: int, received: int) -> bytes:
        """With this end's counters. Returns the response, if one is due."""
        if len(data) < _LOSS.size:
            raise Malformed
        first, code, _, forms, session, origin, *counters = _LOSS.unpack_from(data)
        if not first & _RESPONSE:
            verdict, objects = _verdict(data, _LOSS.size)
            if verdict == _SUCCESS and (forms & _IN_BYTES or first & _BY_CLASS):
                verdict = _BAD_FORMAT
            head = (
                _RESPONSE | first & _BY_CLASS,
                verdict,
                _LOSS.size + len(objects),
                forms & 0xCF,
                session,
                origin,
            )
            own = (each % 2 ** (64 if forms & _WIDE else 32) for each in (sent, 0, counters[0], received))
            return b"" if code == _NO_RESPONSE else _LOSS.pack(*head, *own) + objects
        if (code, session) == (_DATA_RESET, self._session):
            self._last = None
        if self._accepts(data, _LOSS.size):
            self._take((counters[2], counters[3], counters[0], received), 64 if forms & _WIDE else 32)
        return b""

    def summary(self) -> dict[str, float | None]:
        share = None if self._out.lost is None else round(max(self._out.share, self._in.share), 6)
        return {"lost_out": self._out.lost, "lost_in": self._in.lost, "loss": share}

    def _take(self, counters: tuple[int, ...], bits: int) -> None:
        last, self._last = self._last or counters, counters
        steps = [(a - b) % 2**bits for a, b in zip(counters, last, strict=True)]
        if max(steps) < 2 ** (bits - 1):  # or else one end has restarted
            self._out.add(*steps[:2])
            self._in.add(*steps[2:])


class Delay(_Querier):
    def __init__(self, session: int) -> None:
        super().__init__(session << 6 | _OAM_CLASS)
        self._probes = Probes(_WINDOW)
        self._asked: dict[int, tuple[int, int]] = {}
        """Each recent query's number and the time that it left, by its timestamp."""
        self._one_way: deque[tuple[int, int]] = deque(maxlen=_WINDOW)

    def query(self, now: int) -> bytes:
        if not self._may_ask(now):
            return b""
        self._asked[_stamp(now)] = self._probes.start(now), now
        if len(self._asked) > 1000:
            del self._asked[next(iter(self._asked))]
        return _DELAY.pack(
            _BY_CLASS, _IN_BAND, _DELAY.size, _PTP << 4, 0, self._session, _stamp(now), 0, 0, 0
        )

    def left(self, data: bytes, when: int) -> None:
        """The kernel's time for a message that this end sent."""
        if (stamp := int.from_bytes(data[12:20])) in self._asked:
            self._asked[stamp] = self._asked[stamp][0], when
            self._probes.left(*self._asked[stamp])

    def receive(self, data: bytes, arrival: int, now: int) -> bytes:
        """Returns the response, if one is due."""
        if len(data) < _DELAY.size:
            raise Malformed
        first, code, _, forms, _, session, *stamps = _DELAY.unpack_from(data)
        if not first & _RESPONSE:
            verdict, objects = _verdict(data, _DELAY.size)
            head = _RESPONSE | _BY_CLASS, verdict, _DELAY.size + len(objects), forms & 0xF0 | _PTP
            times = _stamp(now), 0, stamps[0], _stamp(arrival)
            return b"" if code == _NO_RESPONSE else _DELAY.pack(*head, _PTP << 4, session, *times) + objects
        if self._accepts(data, _DELAY.size) and forms & 15 == _PTP and stamps[2] in self._asked:
            number, left = self._asked.pop(stamps[2])
            there, answered = _time(stamps[3]), _time(stamps[0])
            self._probes.back(number, arrival - (answered - there))
            self._one_way.append((there - left, arrival - answered))
        return b""

    def summary(self, now: int, *, synchronised: bool) -> dict[str, float | None]:
        halves = self._probes.summary(now)
        whole = {key: value and round(2 * value, 6) for key, value in halves.items()}
        known = synchronised and halves["latency_ms"] is not None
        ways = [round(statistics.median(each) / 1e6, 6) for each in zip(*self._one_way, strict=True)]
        return {
            "round_trip_ms": whole["latency_ms"],
            "jitter_ms": whole["jitter_ms"],
            "delay_out_ms": ways[0] if known else None,
            "delay_in_ms": ways[1] if known else None,
        }
