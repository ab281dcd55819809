"""An FE's side of replication: installs the log in order, takes part in comparisons, and acknowledges."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from msgspec import UNSET

from forz.mirror import kinds
from forz.mirror.effect import Effect
from forz.mirror.gate import Gate
from forz.netlink import codec
from forz.protocol import payload
from forz.protocol.envelope import Type
from forz.protocol.messages import Ack, Begin, Blocks, End, Fetch, Outcome, Port, Probe, Report
from forz.protocol.spots import MAX_SPOTS, SpotCheck
from forz.protocol.treatment import Update
from forz.replication.comparison import Comparison, is_harmless
from forz.replication.detach import detach
from forz.replication.inbox import Inbox
from forz.replication.log import Entry, EntryType
from forz.replication.table import Send, Sink, Treater, digest, look

_HEARTBEAT, _EAGER = 1.0, 0.1
_SLICE_BYTES = 32_000
_ACK_DELAY, _ACK_GAP, _BUSY_ACK_GAP = 0.001, 0.005, 0.02
_HELD_UNDER = "held-under-"
_MAX_ABANDONED = 2
_MAX_RESIDUAL_TRIES = 3
_MAX_BACKOFF = 8.0


class Follower:
    """Owns this FE's place in the log, and its doubt about its table.

    Entries are installed once each, in order. Whatever may have made the table differ leaves a doubt, which
    only a whole comparison that changes nothing can clear. A change with silent effects makes the comparison
    under way begin again, unless it is a new FE's snapshot and a link has only come up or gained an address.
    A doubt about one spot is also cleared by a check of that spot.
    """

    def __init__(
        self,
        fe: int,
        sink: Sink,
        send: Send,
        compared: Callable[[Outcome, Outcome], None],
        treater: Treater | None = None,
    ) -> None:
        """`compared` is told each outcome, and the one before it."""
        self.ce = 0
        self.inbox = Inbox()
        self.report = Report(version=1)
        self._id, self._sink, self._send, self._on_outcome = fe, sink, send, compared
        self._gate, self._treater = Gate(), treater
        self._comparison: Comparison | None = None
        self._detaching: Iterator[None] | None = None
        self._compared = 0
        self._ce_routes = self._surplus = 0

        self._doubt = True
        """Anything may differ, and no comparison has begun since."""
        self._residual: set[int] | None = None
        """What the log kept from every comparison since the last doubt. None stands for everything."""
        self._spots: set[int] = set()
        self._ce_knows_spots = False
        self._compare_at = -math.inf
        self._abandoned = self._residual_tries = self._unsettled = 0

        self._ack = Ack()
        self._ack_at = self._acked = -math.inf
        self._reported = self._probe = 0

    @property
    def routes(self) -> int:
        return max(0, self._ce_routes + self._surplus)

    @property
    def in_doubt(self) -> bool:
        return self._needs_comparing or bool(self._spots)

    @property
    def _needs_comparing(self) -> bool:
        return self._doubt or self._residual is None or bool(self._residual)

    @property
    def in_sync(self) -> bool:
        return not self.in_doubt and self.inbox.installed == self.inbox.known

    def follow(self, ce: int, *, knows_spots: bool = False) -> None:
        """0 for none. The place in the log is kept, in case the same run comes back."""
        self.ce, self._ack_at, self._reported, self._probe = ce, -math.inf, 0, 0
        self._doubt |= bool(self._spots)
        self._ce_knows_spots, self._spots = knows_spots, set()

    def suspect(self, spot: int = 0) -> None:
        """Something changed the table that did not come from the log, at this link or anywhere."""
        if spot and self._ce_knows_spots and len(self._spots | {spot}) <= MAX_SPOTS:
            self._spots.add(spot)
        else:
            self._doubt = True

    def describe(self, ports: list[Port], warnings: list[str]) -> None:
        self._publish(replace(self.report, ports=ports, warnings=warnings))

    def receive(self, kind: int, data: bytes) -> None:
        if kind == Type.LOG:
            self._take(Entry.parse(data))
        elif kind == Type.PROBE:
            probe = payload.decode(Probe, data)
            self._probe = probe.number
            if probe.epoch == self.inbox.epoch:
                self.inbox.known = max(self.inbox.known, probe.sent)
        elif kind == Type.BLOCKS and self._comparison:
            blocks = payload.decode(Blocks, payload.expand(data))
            if blocks.epoch == self.inbox.epoch:
                self._comparison.receive(blocks)
        elif kind == Type.GET_REPORT:
            self._reported = 0

    def step(self, now: float) -> float:
        """Do a few milliseconds of work. Returns when to call again, if nothing arrives sooner."""
        if self._detaching is not None:
            if next(self._detaching, "done") is not None:
                self._detaching = None
            self._acknowledge(now)
            return now
        inbox, budget = self.inbox, _SLICE_BYTES
        while inbox.installed < inbox.received and budget > 0 and self._detaching is None:
            budget -= self._install(now)
        deadline = self._compare(now)
        busy = inbox.installed < inbox.received
        gap = _BUSY_ACK_GAP if busy else _ACK_GAP
        if budget < _SLICE_BYTES and inbox.installed == self._ack.installed + 1 and not busy:
            self._acked = max(self._acked, now - gap + _ACK_DELAY)  # more may follow at once
        if now >= self._acked + gap:
            self._acknowledge(now)
        else:  # in a burst, one acknowledgement does for several entries
            deadline = min(deadline, self._acked + gap)
        if busy:
            return now
        asking = self._compare_at if self._needs_comparing and self._compare_at > now else math.inf
        return min(deadline, asking, max(self._ack_at, self._acked + gap) if self.ce else math.inf)

    def _take(self, entry: Entry) -> None:
        ours = entry.epoch == self.inbox.epoch
        new_begin = entry.kind == EntryType.BEGIN and not (ours and entry.sequence <= self.inbox.received)
        if new_begin and self._id in payload.decode(Begin, payload.expand(entry.compressed)).joining:
            self._compared = self._compared if ours else 0
            self.inbox, self._comparison, self._doubt = Inbox(entry.epoch, entry.sequence), None, True
        if entry.epoch == self.inbox.epoch:
            self.inbox.put(entry)

    def _install(self, now: float) -> int:
        """Install the next entry, and return its size. One that fails is passed over, and leaves a doubt."""
        entry = self.inbox.peek()
        self._ce_routes = entry.routes
        try:
            body = payload.expand(entry.compressed)
            if entry.kind == EntryType.CHANGES:
                self._change(body, entry.effects)
            elif entry.kind == EntryType.EXTENSIONS:
                known = [each for each in codec.split(body) if kinds.is_known(each)]
                self._change(b"".join(known), entry.effects)
            elif entry.kind == EntryType.TREATMENT:
                self._update(payload.decode(Update, body))
            elif entry.kind == EntryType.BEGIN:
                self._begin(payload.decode(Begin, body), now)
            elif entry.kind == EntryType.END and self._comparison:
                self._comparison.end(payload.decode(End, body))
            elif entry.kind == EntryType.SPOT_CHECK:
                self._check(payload.decode(SpotCheck, body))
        except Exception:
            self._abandon(now)
            raise
        finally:
            if self._detaching is None:  # or else this BEGIN comes again afterwards
                self.inbox.done()
        return len(body) + 500

    def _update(self, update: Update) -> None:
        if self._treater:
            self._treater.take(update)
        if update.settings:
            self._sink.configure(update.settings)  # the comparison that follows reports any refusal

    def _change(self, batch: bytes, effects: int) -> None:
        self._gate.check(batch)
        for refusal in self._sink.install(batch, ordered=bool(effects & Effect.ORDERED)):
            # A route that was not there to remove may stand here in another form.
            if not is_harmless(refusal) or codec.kind_of(refusal.request) == codec.DELROUTE:
                self._doubt = True
        if self._comparison:
            self._comparison.touch(self._gate.split(batch), silent=bool(effects & Effect.SILENT))

    def _check(self, check: SpotCheck) -> None:
        if self._id not in check.fes:
            return
        found = None if self._needs_comparing or self._comparison else look(self._sink, check.link)
        self._doubt |= found is None or digest(found) != check.digest
        self._spots.discard(check.link)

    def _begin(self, begin: Begin, now: float) -> None:
        if self._id not in begin.fes:
            if self._comparison and not self._comparison.has_end:  # the CE has broken that dump off
                self._abandon(now)
            return
        ours = self._sink.lineage()
        holding = ours not in ("", begin.lineage) and self._id not in begin.release
        if holding and ours != _HELD_UNDER + begin.lineage:
            self._detaching = self._start_hold(begin.lineage)
            return
        if self._doubt or self._spots:
            self._doubt, self._residual, self._residual_tries, self._spots = False, None, 0, set()
        self._comparison, self._compared = None, begin.number  # counts as tried, should the next line fail
        if self._treater:
            self._treater.begin(begin.update or None, holding=holding)
        self._comparison = Comparison(
            self._sink, begin, self._fetch, holding=holding, blunt=self._unsettled >= 3, first=not ours
        )
        self._compared = begin.number - 1
        if self._treater:
            self._treater.compared()
        if not holding:
            self._sink.set_lineage(begin.lineage)

    def _start_hold(self, lineage: str) -> Iterator[None]:
        """Once only, even across a restart: later routes must follow their own nexthop objects."""
        yield from detach(self._sink)
        self._sink.set_lineage(_HELD_UNDER + lineage)

    def _fetch(self, number: int, blocks: list[int], offsets: list[int]) -> None:
        if self.ce:
            self._send(
                [self.ce], Type.FETCH, payload.encode(Fetch(self.inbox.epoch, number, blocks, offsets))
            )

    def _compare(self, now: float) -> float:
        comparison = self._comparison
        if comparison is None:
            return math.inf
        if comparison.abandoned or (comparison.spoilt and self._abandoned < _MAX_ABANDONED):
            self._abandon(now)  # but not for ever: a link that keeps flapping must not starve repairs
            return math.inf
        try:
            deadline = comparison.step(now)
        except Exception:
            self._abandon(now)
            raise
        if comparison.done:
            self._conclude(comparison, now)
        return deadline

    def _abandon(self, now: float) -> None:
        if self._comparison:
            self._compared = self._comparison.outcome.number
        self._comparison, self._doubt, self._compare_at = None, True, now + 0.05
        self._abandoned += 1

    def _conclude(self, comparison: Comparison, now: float) -> None:
        outcome = comparison.outcome
        self._comparison, self._compared, self._abandoned = None, outcome.number, 0
        self._surplus = comparison.surplus
        self._residual = comparison.touched if self._residual is None else self._residual & comparison.touched
        self._residual_tries += 1
        if self._residual_tries >= _MAX_RESIDUAL_TRIES:  # these never rest; the slow timer will see to them
            self._residual = set()
        # Only a comparison that changes nothing shows that the repairs before it worked.
        previous = self.report.outcome
        stuck = outcome.refused and outcome.differences == previous.differences
        self._doubt |= bool(comparison.repaired and not stuck) or outcome.unsure
        self._unsettled = self._unsettled + 1 if outcome.different and not outcome.holding else 0
        backoff = min(0.02 * 2 ** min(self._unsettled, 10), _MAX_BACKOFF)
        self._compare_at = now + (backoff if comparison.repaired else 0)
        self._publish(replace(self.report, epoch=self.inbox.epoch, outcome=outcome))
        self._on_outcome(outcome, previous)

    def _publish(self, report: Report) -> None:
        if report != self.report:
            self.report = replace(report, version=report.version + 1)

    def _acknowledge(self, now: float) -> None:
        if not self.ce:
            return
        asking = self._needs_comparing and self._comparison is None and now >= self._compare_at
        ack = Ack(
            self._ack.serial, self.inbox.epoch, self.inbox.received, self.inbox.installed, self._compared,
            self.report.version, self.routes, self.in_doubt, asking, self._probe, self.inbox.missing(),
            sorted(self._spots) or UNSET,
        )  # fmt: skip
        opening = self._ack_at == -math.inf  # a transport wants a small message first
        if not opening:
            self._send_report()
        if ack != self._ack or now >= self._ack_at:
            self._ack, self._acked = replace(ack, serial=ack.serial + 1), now
            self._ack_at = now + (_EAGER if self.in_doubt else _HEARTBEAT)
            self._send([self.ce], Type.ACK, payload.encode(self._ack))
        self._send_report()

    def _send_report(self) -> None:
        if self._reported != self.report.version:
            self._reported = self.report.version
            self._send([self.ce], Type.REPORT, payload.compress(payload.encode(self.report)))
