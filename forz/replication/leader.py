"""The CE's side of replication: knows where each FE stands, and decides when to compare."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field

from forz.errors import malformed
from forz.mirror.effect import Effect
from forz.protocol import payload
from forz.protocol.envelope import Type
from forz.protocol.messages import Ack, Block, Blocks, Fetch, Report
from forz.protocol.treatment import Update
from forz.replication.cursor import Cursor
from forz.replication.delivery import Delivery
from forz.replication.hold import Hold, HoldRule
from forz.replication.image import BLOCKS, Image
from forz.replication.recorder import Recorder
from forz.replication.table import Changes, Source

MAX_FETCH = 64
_MAX_IMAGES, _IMAGE_GRACE = 3, 0.5
_CALM, _ROUTINE_CALM = 0.1, 2.0
_PATIENCE, _ROUTINE_PATIENCE = 6.0, 120.0
_SNAPSHOT_IN_DUMPS = 6
_SECONDS_A_ROUTE, _ROUTES_AN_OBJECT = 2e-6, 100


@dataclass(frozen=True)
class Policy:
    hold: HoldRule = field(default_factory=HoldRule)
    compare_interval: float = 10.0
    small: int = 10_000
    """In routes. A router of up to this size is compared whole after any silent change: that costs little."""


class Leader:
    """Owns the log, a cursor for each FE, and the dumps that they compare with.

    A comparison follows a change with silent effects, an overflow, an FE's request, or the timer. The timer
    waits for a pause in the changes, for up to two minutes. While a snapshot runs, other comparisons
    wait for up to 6 s, and a dump that is in no hurry is broken off, though never twice in a row.
    Urgent comparisons neither wait nor give way.
    In a large router, a change to one link takes only a check of that spot. If routes may have gone with the
    link, the CE counts them again by a dump in which no FE takes part.
    At most three dumps are kept: for a fourth, the FEs that use the oldest start again with the new one.

    The log is never trimmed past what an FE has yet to install, unless that FE then gets a new snapshot.
    """

    def __init__(
        self,
        source: Source,
        lineage: str,
        delivery: Delivery,
        policy: Policy,
        treatment: Callable[[bool], Update] | None = None,
    ) -> None:
        self.delivery, self.log = delivery, delivery.log
        self.cursors: dict[int, Cursor] = {}
        self.number = 0
        """Of the latest comparison."""
        self.inherits = False
        """Whether the source has all that an earlier CE had, so that FEs need hold nothing of that one's."""
        self.may_compare: Callable[[], bool] = lambda: True
        """Not while the source may lack routes that the FEs rightly have."""
        self.on_changes: Callable[[Changes], None] = lambda changes: None
        self.on_report: Callable[[int, Report, Report], None] = lambda fe, report, previous: None
        self.on_event: Callable[[str, int], None] = lambda kind, fe: None
        """The kind is "snapshot", "hold" or "release"."""
        self._send, self._interval = delivery.send, policy.compare_interval
        self._recorder = Recorder(source, self.log, lineage, self._changed)
        self._recorder.treatment = treatment
        self._hold = Hold(policy.hold)
        self._images: dict[int, Image] = {}
        self._survey: Iterator[None] | None = None
        self._can_give_way = False
        self._surveyed = self._last_change = -math.inf
        self._cost = 0.0
        self._small = policy.small
        self._uncounted = math.inf
        """Since when the routes have needed counting; infinity if they do not."""

    @property
    def routes(self) -> int:
        return self._recorder.routes

    @property
    def extensions_in_use(self) -> set[str]:
        return self._recorder.in_use

    def add(self, fe: int, *, knows_spots: bool = False) -> None:
        self.cursors[fe] = Cursor(knows_spots=knows_spots)

    def remove(self, fe: int) -> None:
        self.cursors.pop(fe, None)

    def compare(self, now: float, *, urgent: bool = False) -> None:
        for cursor in self.cursors.values():
            cursor.due = min(cursor.due, now)
            cursor.urgent |= urgent

    def end_hold(self, now: float) -> list[int]:
        """Let the FEs sweep the routes that they hold from an earlier CE. Returns their ids."""
        holding = [
            fe for fe, each in self.cursors.items() if each.report.outcome.holding and not each.release
        ]
        for fe in holding:
            cursor = self.cursors[fe]
            cursor.release, cursor.due, cursor.urgent = True, min(cursor.due, now), True
            self.on_event("release", fe)
        return holding

    def is_current(self, fe: int) -> bool:
        """Whether an FE has nothing left to compare, and we have its latest report."""
        cursor = self.cursors[fe]
        checking = cursor.spots or cursor.installed < cursor.checked or self._uncounted < math.inf
        busy = checking or not cursor.is_settled or cursor.ack.doubt
        return not busy and cursor.report.version >= cursor.ack.report

    def receive(self, fe: int, kind: int, data: bytes, now: float) -> None:
        cursor = self.cursors.get(fe)
        if cursor is None:
            return
        if kind == Type.ACK:
            self._acknowledged(fe, cursor, payload.decode(Ack, data), now)
        elif kind == Type.REPORT:
            self._reported(fe, cursor, payload.decode(Report, payload.expand(data)), now)
        elif kind == Type.FETCH:
            self._serve(fe, payload.decode(Fetch, data))

    def record(self, now: float) -> bool:
        """Log and send one slice of the kernel's changes. True if more are waiting."""
        self._recorder.now = now
        more = self._recorder.record()
        self._pump(now)
        return more

    def step(self, now: float) -> float:
        """Do a few milliseconds of the other work. Returns when to call again, if nothing happens sooner."""
        self._recorder.now = now
        self._check_hold(now)
        if self._survey is not None and self._can_give_way and not all(each.start for each in self._ready()):
            self._break_off(now, sits_out=self.number + 1)
        if self._survey is None and self._next_check() <= now:
            self._check_a_spot(now)
        if self._survey is None and self._next_survey() <= now:
            self._survey = self._run_survey(now)
        try:
            if self._survey is not None and next(self._survey, "done") is not None:
                self._survey = None
        except Exception:
            self._break_off(now, sits_out=0)  # or the FEs would wait for its END for ever
            raise
        self._pump(now)
        in_use = {cursor.comparing for cursor in self.cursors.values()} | {self.number if self._survey else 0}
        self._images = {number: image for number, image in self._images.items() if number in in_use}
        self.log.trim(min((c.installed for c in self.cursors.values() if c.start), default=self.log.head))
        if self._survey is not None:
            return now
        return min(now + 1.0, self._next_survey(), self._next_check(), self.delivery.next_deadline())

    def _changed(self, changes: Changes) -> None:
        now = self._last_change = self._recorder.now
        if changes.effects & (Effect.UNSURE | Effect.LOST):
            self.compare(now, urgent=bool(changes.effects & Effect.LOST))
        elif changes.effects & Effect.SILENT:
            is_known = self._survey is None and self._uncounted == math.inf
            for cursor in self.cursors.values():
                self._suspect(cursor, changes.spots if is_known else (), now)
        if changes.effects & Effect.LOST:  # a comparison under way can no longer tell what has changed
            for cursor in self.cursors.values():
                cursor.comparing = 0
        self.on_changes(changes)

    def _suspect(self, cursor: Cursor, spots: Collection[int], now: float) -> None:
        size = self._recorder.routes + _ROUTES_AN_OBJECT * self._recorder.objects
        if size <= self._small or not cursor.take(spots, now):
            cursor.due = min(cursor.due, now)

    def _to_check(self) -> dict[int, Cursor]:
        return {fe: each for fe, each in self.cursors.items() if each.spots and each.is_settled}

    def _next_check(self) -> float:
        moments = (self._lull(each, each.spotted + _CALM, _CALM) for each in self._to_check().values())
        return min(moments, default=math.inf)

    def _check_a_spot(self, now: float) -> None:
        cursors = self._to_check()
        spot = min(spot for each in cursors.values() for spot in each.spots)
        cursors = {fe: each for fe, each in cursors.items() if spot in each.spots}
        for cursor in cursors.values():
            cursor.spots.discard(spot)
        is_logged = False
        try:
            is_logged = self._recorder.check(spot, list(cursors))
        finally:
            for cursor in cursors.values():
                cursor.checked = self.log.head
                cursor.due = cursor.due if is_logged else min(cursor.due, now)
        if self._recorder.has_lost_count:
            self._uncounted = min(self._uncounted, now)

    def _ready(self) -> list[Cursor]:
        """An FE first has to report its ports, so that the CE has their VIFs."""
        return [each for each in self.cursors.values() if each.report.version and not each.comparing]

    def _break_off(self, now: float, sits_out: int) -> None:
        """A dump that has failed, or one that is in no hurry when a new FE's snapshot is to begin."""
        self._survey, self._uncounted = None, min(self._uncounted, now)
        self._images.pop(self.number, None)
        for cursor in self.cursors.values():
            if cursor.comparing == self.number:
                cursor.comparing, cursor.due, cursor.sits_out = 0, min(cursor.due, now), sits_out

    def _next_survey(self) -> float:
        """A comparison leaves time for other work, unless an FE or the operator is waiting for it."""
        if not self.may_compare():
            return math.inf
        ready = self._ready()
        room = max((each.enrolled + _IMAGE_GRACE for each in self._in_the_way()), default=-math.inf)
        if any(cursor.urgent for cursor in ready):
            return room
        moments = (self._lull(each, each.due, _CALM) for each in ready)
        routines = (
            self._lull(each, self._routine(each), _ROUTINE_CALM, routine=not each.report.outcome.holding)
            for each in ready
        )
        count = max(self._uncounted, min(self._last_change + _CALM, self._uncounted + _PATIENCE))
        wanted = min((*moments, *routines, count))
        return max(wanted, self._surveyed + self._cost, room, self._after_snapshots(ready))

    def _after_snapshots(self, ready: list[Cursor]) -> float:
        """A dump slows down the snapshots under way, so it gives them the time that they should take."""
        began = [each.enrolled for each in self.cursors.values() if each.in_snapshot]
        due = min((each.due for each in ready), default=math.inf)
        return min(max(began, default=-math.inf) + _SNAPSHOT_IN_DUMPS * self._cost, due + _PATIENCE)

    def _in_the_way(self) -> list[Cursor]:
        """Those that compare with the image that another dump would push out."""
        oldest = min(self._images) if len(self._images) >= _MAX_IMAGES else None
        return [each for each in self.cursors.values() if each.comparing == oldest]

    def _lull(self, cursor: Cursor, due: float, calm: float, *, routine: bool = False) -> float:
        """Wait until the changes have paused and the FE has caught up, but not for ever."""
        lull = self._last_change + calm if cursor.installed == self.log.head else math.inf
        return max(due, min(lull, due + (_ROUTINE_PATIENCE if routine else _PATIENCE) + 3 * self._cost))

    def _routine(self, cursor: Cursor) -> float:
        """On a slow timer, which a large router stretches so that comparing takes under 1% of the time."""
        if cursor.report.outcome.holding and self._last_change > cursor.enrolled:
            return cursor.enrolled + max(1.0, 10 * self._cost)  # keep the count of stale routes current
        objects = self._recorder.objects * _ROUTES_AN_OBJECT * _SECONDS_A_ROUTE
        return cursor.enrolled + max(self._interval, 300 * (self._cost + objects))

    def _run_survey(self, started: float) -> Iterator[None]:
        if not any(cursor.urgent for cursor in self._ready()):
            for cursor in self._ready():  # one that is half way to its routine shares this dump
                if 2 * started >= cursor.enrolled + self._routine(cursor):
                    cursor.due = min(cursor.due, started)
        self.number, self._can_give_way = self.number + 1, False
        for cursor in self._in_the_way():  # with a dump of their own, they would push out the next, for ever
            cursor.comparing, cursor.due = 0, min(cursor.due, started)
        if len(self._images) >= _MAX_IMAGES:
            del self._images[min(self._images)]
        image = self._images[self.number] = Image()
        yield from self._recorder.survey(self.number, image, self._enrol)
        for other in self._images.values():
            image.share(other)
        self._surveyed = self._recorder.now
        self._cost = min(self._surveyed - started, len(image) * _SECONDS_A_ROUTE)  # a stall is not a cost
        for cursor in self.cursors.values() if self._uncounted < math.inf else ():
            cursor.checked = self.log.head  # the new count is in that entry
        self._uncounted = math.inf

    def _enrol(self) -> tuple[list[int], list[int], list[int]]:
        fes, joining = [], []
        self._can_give_way = True
        for fe, cursor in self.cursors.items():
            if cursor.due == math.inf or cursor.comparing or not cursor.report.version:
                continue
            if cursor.sits_out == self.number and not cursor.urgent:
                continue
            fes.append(fe)
            self._can_give_way &= not (cursor.urgent or cursor.sits_out)
            cursor.comparing, cursor.due, cursor.urgent = self.number, math.inf, False
            cursor.enrolled, cursor.sits_out, cursor.spots = self._recorder.now, 0, set()
            if not cursor.start:
                joining.append(fe)
                cursor.start = self.log.head + 1
                cursor.sent = cursor.received = cursor.installed = self.log.head
        return fes, joining, [fe for fe in fes if self.cursors[fe].release]

    def _pump(self, now: float) -> None:
        oldest = self.log.oldest
        for fe in [fe for fe, each in self.cursors.items() if each.start and each.received + 1 < oldest]:
            self._start_over(fe)
        self.delivery.pump({fe: cursor for fe, cursor in self.cursors.items() if cursor.start}, now)

    def _start_over(self, fe: int) -> None:
        old = self.cursors[fe]
        self.cursors[fe] = Cursor(
            ack=old.ack,
            report=old.report,
            release=old.release,
            knows_spots=old.knows_spots,
            hearing=old.hearing,
        )
        self.on_event("snapshot", fe)

    def _acknowledged(self, fe: int, cursor: Cursor, ack: Ack, now: float) -> None:
        if ack.serial <= cursor.ack.serial:
            return
        if cursor.start:
            self.delivery.acknowledged(cursor, ack, now)
        cursor.ack = ack
        if ack.report > cursor.report.version and now - cursor.asked_for_report >= 0.1:
            cursor.asked_for_report = now
            self._send([fe], Type.GET_REPORT, b"")
        if ack.epoch != self.log.epoch:
            if cursor.received >= cursor.start > 0:  # it has followed another CE since
                self._start_over(fe)
        elif cursor.start and ack.compared >= cursor.comparing:
            cursor.comparing = 0
            if ack.compare:
                cursor.due = min(cursor.due, now)
            elif ack.spots and ack.installed >= cursor.checked:
                self._suspect(cursor, ack.spots, now)

    def _reported(self, fe: int, cursor: Cursor, report: Report, now: float) -> None:
        if report.version <= cursor.report.version:
            return
        previous, cursor.report = cursor.report, report
        if report.epoch != self.log.epoch:  # what it found under another CE means nothing here
            cursor.report = Report(report.version, report.epoch, report.ports, report.warnings)
        if not cursor.report.outcome.holding:
            cursor.release = False
        elif not previous.outcome.holding:
            self._hold.start(now, self.routes)
            self.on_event("hold", fe)
        self.on_report(fe, cursor.report, previous)

    def _check_hold(self, now: float) -> None:
        stale = [each.report.outcome.stale for each in self.cursors.values() if each.report.outcome.holding]
        if stale and (self.inherits or self._hold.settled(now, self.routes, max(stale))):
            self.end_hold(now)

    def _serve(self, fe: int, fetch: Fetch) -> None:
        if len(fetch.blocks) > MAX_FETCH or max(fetch.blocks, default=0) >= BLOCKS:
            raise malformed("a FETCH for too many blocks, or for one that does not exist")
        image = self._images.get(fetch.number) if fetch.epoch == self.log.epoch else None
        wanted = zip(fetch.blocks, fetch.offsets, strict=True)
        found = (
            [] if image is None else [Block(n, start, bytes(image.blocks[n][start:])) for n, start in wanted]
        )
        partial = self._survey is not None and fetch.number == self.number
        answer = Blocks(fetch.epoch, fetch.number, found, gone=image is None, partial=partial)
        self._send([fe], Type.BLOCKS, payload.compress(payload.encode(answer)))
