"""Direct loss and delay measurement (RFC 6374): both ends' halves. Does no I/O. Times are nanoseconds."""

import statistics
import struct
from collections import deque

from fe.oam.latency import Probes
from forz.formats.packets import Malformed

_LOSS, _DELAY = struct.Struct("!BBHB3xI5Q"), struct.Struct("!BBHBB2xI4Q")
_RESPONSE, _BY_CLASS = 0x8, 0x4
_IN_BAND, _SUCCESS, _BAD_VERSION, _BAD_CODE, _BAD_FORMAT = 0x0, 0x1, 0x11, 0x12, 0x13
_NO_RESPONSE = 0x2
_WIDE, _IN_BYTES, _PTP = 0x80, 0x40, 3
_OAM_CLASS = 56
_WINDOW = 10


def _stamp(nanoseconds: int) -> int:
    seconds, rest = divmod(nanoseconds, 10**9)
    return (seconds & 0xFFFFFFFF) << 32 | rest


def _time(stamp: int) -> int:
    return (stamp >> 32) * 10**9 + (stamp & 0xFFFFFFFF)


def _verdict(first: int, code: int) -> int:
    return _BAD_VERSION if first >> 4 else _SUCCESS if code == _IN_BAND else _BAD_CODE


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


class Loss:
    def __init__(self, session: int) -> None:
        self._session = session << 6
        self._last: tuple[int, ...] | None = None
        self._out, self._in = _Tally(), _Tally()

    def query(self, sent: int, now: int) -> bytes:
        return _LOSS.pack(0, _IN_BAND, _LOSS.size, _WIDE | _PTP, self._session, _stamp(now), sent, 0, 0, 0)

    def receive(self, data: bytes, sent: int, received: int) -> bytes:
        """With this end's counters. Returns the response, if one is due."""
        if len(data) < _LOSS.size:
            raise Malformed
        first, code, _, forms, session, origin, *counters = _LOSS.unpack_from(data)
        if not first & _RESPONSE:
            verdict = _BAD_FORMAT if forms & _IN_BYTES or first & _BY_CLASS else _verdict(first, code)
            head = _RESPONSE | first & _BY_CLASS, verdict, _LOSS.size, forms, session, origin
            return b"" if code == _NO_RESPONSE else _LOSS.pack(*head, sent, 0, counters[0], received)
        if (code, session) == (_SUCCESS, self._session):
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


class Delay:
    def __init__(self, session: int) -> None:
        self._session, self._probes = session << 6 | _OAM_CLASS, Probes(_WINDOW)
        self._asked: dict[int, tuple[int, int]] = {}
        """Each recent query's number and the time that it left, by its timestamp."""
        self._one_way: deque[tuple[int, int]] = deque(maxlen=_WINDOW)

    def query(self, now: int) -> bytes:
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
            head = _RESPONSE | first & _BY_CLASS, _verdict(first, code), _DELAY.size, forms & 0xF0 | _PTP
            times = _stamp(now), 0, stamps[0], _stamp(arrival)
            return b"" if code == _NO_RESPONSE else _DELAY.pack(*head, _PTP << 4, session, *times)
        if (code, session, forms & 15) == (_SUCCESS, self._session, _PTP) and stamps[2] in self._asked:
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
