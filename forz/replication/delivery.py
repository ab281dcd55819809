"""Gets the log to each FE, paced by its acknowledgements, and repairs what is lost on the way.

With multicast, an entry goes out once, when the fastest FE is ready for it. So no FE holds up another:
one that is slow finds it in its buffer, or asks for it later. One that multicast does not reach is served
apart, as if there were none.

An FE that is slow to acknowledge gets a PROBE, which travels behind the entries. What it still lacks
when it has seen that probe was lost, so nothing is sent again merely because it is late.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from forz.errors import malformed
from forz.protocol import payload
from forz.protocol.envelope import Type
from forz.protocol.messages import Ack, Probe
from forz.protocol.transport import Traits
from forz.replication.hearing import Hearing
from forz.replication.log import Log
from forz.replication.table import Send

IN_FLIGHT = 128 * 2**10
"""Bytes sent to an FE and not yet received."""
BACKLOG = 4 * 2**20
"""Bytes sent to an FE and not yet installed."""
_MAX_MULTICAST_REPAIRS = 12
_RECENT = 2.0
_MAX_PROBE_GAP, _MIN_TRIAL_GAP = 1.0, 0.3


@dataclass
class Position:
    """Where one FE stands in the log."""

    start: int = 0
    """The BEGIN at which it joined; 0 while it waits for one."""
    sent: int = 0
    received: int = 0
    installed: int = 0
    missing: list[int] = field(default_factory=list)
    probe_seen: int = 0
    probe_before_repair: int = -1
    hearing: Hearing = field(default_factory=Hearing)


class Delivery:
    def __init__(self, log: Log, send: Send, publish: Send, traits: Traits) -> None:
        self.resent = 0
        self.log, self.send, self._publish, self._traits = log, send, publish, traits
        self._published = 0
        self._probe = 0
        self._probe_at, self._probe_gap = math.inf, traits.patience
        self._trial_at, self._trial_gap = math.inf, max(_MIN_TRIAL_GAP, 10 * traits.patience)

    def next_deadline(self) -> float:
        return min(self._probe_at, self._trial_at)

    def acknowledged(self, position: Position, ack: Ack, now: float) -> None:
        placed = ack.epoch == self.log.epoch and ack.received >= position.start
        if placed and ack.received > self.log.head:
            raise malformed("an acknowledgement of entries that were never written")
        position.probe_seen = ack.probe
        position.hearing.has_seen(ack.probe, is_level=position.sent >= self._published)
        position.missing = ack.missing if placed else [position.start]
        if placed and ack.received > position.received:
            position.received, position.sent = ack.received, max(position.sent, ack.received)
            position.hearing.has_progressed()
            self._expect_acknowledgement(now)
        if placed:
            position.installed = max(position.installed, min(ack.installed, position.received))

    def pump(self, positions: Mapping[int, Position], now: float) -> None:
        """Each position must have started, and the log must still have what it has not received."""
        self._repair(positions, now)
        if self._traits.multicast:
            self._multicast({fe: each for fe, each in positions.items() if not each.hearing.is_deaf}, now)
            self._unicast(
                {fe: each for fe, each in positions.items() if each.hearing.is_deaf}, self.send, now
            )
        else:
            self._unicast(positions, self._publish, now)
        if now >= self._probe_at:
            self._ask(positions, now)
        if self._traits.multicast:
            self._try_hearing(positions, now)

    def _reach(self, position: Position) -> int:
        """The last entry that this FE is ready for."""
        log, sequence = self.log, position.sent
        if sequence == log.head:
            return sequence
        room = max(
            log.bytes_after(position.received) - IN_FLIGHT, log.bytes_after(position.installed) - BACKLOG
        )
        while sequence < log.head and log.bytes_after(sequence) > room:
            sequence += 1
        return sequence

    def _unicast(self, positions: Mapping[int, Position], send: Send, now: float) -> None:
        wanted: dict[int, list[int]] = defaultdict(list)
        for fe, position in positions.items():
            first, position.sent = position.sent + 1, self._reach(position)
            for sequence in range(first, position.sent + 1):
                wanted[sequence].append(fe)
        for sequence in sorted(wanted):
            self._first_send(send, wanted[sequence], sequence, now)

    def _multicast(self, positions: Mapping[int, Position], now: float) -> None:
        if not positions or self._published == self.log.head:
            return
        first = max(self._published, min(position.sent for position in positions.values())) + 1
        self._published = max(map(self._reach, positions.values()))
        for position in positions.values():
            position.sent = self._published
        for sequence in range(first, self._published + 1):
            self._first_send(self._publish, list(positions), sequence, now)

    def _first_send(self, send: Send, fes: list[int], sequence: int, now: float) -> None:
        entry = self.log[sequence]
        entry.probe = self._probe
        send(fes, Type.LOG, entry.data)
        if self._probe_at > now + self._traits.patience:
            self._expect_acknowledgement(now)

    def _repair(self, positions: Mapping[int, Position], now: float) -> None:
        for fe, position in positions.items():
            if not position.missing or position.probe_seen <= position.probe_before_repair:
                continue
            missing, position.missing, room = position.missing, [], IN_FLIGHT
            for sequence in missing:
                if room <= 0 or not position.received < sequence <= position.sent:
                    continue
                entry = self.log[sequence]
                if position.probe_seen <= entry.probe:
                    continue  # it may yet arrive, perhaps because another FE asked
                room -= len(entry.data)
                self.resent += 1
                position.probe_before_repair = self._probe
                if (
                    self._traits.multicast
                    and not position.hearing.is_deaf
                    and entry.repairs < _MAX_MULTICAST_REPAIRS
                    and now - entry.written < _RECENT
                ):
                    entry.repairs, entry.probe = entry.repairs + 1, self._probe
                    self._publish([fe], Type.LOG, entry.data)
                else:  # old news, or too large to get through whole
                    self.send([fe], Type.LOG, entry.data)
                self._expect_acknowledgement(now)

    def _expect_acknowledgement(self, now: float) -> None:
        """While something is known to be missing, the progress of other FEs must not put off the probe."""
        self._probe_gap = self._traits.patience
        self._probe_at = min(self._probe_at, now + self._probe_gap)

    def _ask(self, positions: Mapping[int, Position], now: float) -> None:
        behind: dict[tuple[bool, int], list[int]] = defaultdict(list)
        for fe, position in positions.items():
            if position.received < position.sent:
                behind[position.hearing.is_deaf, position.sent].append(fe)
                position.hearing.is_awaited(now + self._trial_gap)
        self._probe += 2
        for (is_deaf, sent), fes in behind.items():
            self._send_probe(fes, sent, apart=is_deaf)
        self._probe_at = now + self._probe_gap if behind else math.inf
        self._probe_gap = min(2 * self._probe_gap, _MAX_PROBE_GAP)

    def _try_hearing(self, positions: Mapping[int, Position], now: float) -> None:
        """These probes say nothing of what was sent, since the first overtakes the multicast."""
        if due := [fe for fe, each in positions.items() if now >= each.hearing.due]:
            self._probe += 2
            for fe in due:
                positions[fe].hearing.put_on_trial(self._probe - 1, now, self._trial_gap)
            self._send_probe(due, 0, apart=True)
            self._send_probe(due, 0, apart=False)
        self._trial_at = min((each.hearing.due for each in positions.values()), default=math.inf)

    def _send_probe(self, fes: list[int], sent: int, *, apart: bool) -> None:
        probe = Probe(self.log.epoch, sent, self._probe - apart)
        (self.send if apart else self._publish)(fes, Type.PROBE, payload.encode(probe))
