"""Writes the CE's log: changes as they come, and the BEGIN and END of each comparison."""

from collections.abc import Callable, Iterator

from msgspec import UNSET

from forz.mirror import kinds
from forz.mirror.effect import Effect
from forz.netlink import codec
from forz.netlink.codec import INET, INET6
from forz.protocol import payload
from forz.protocol.messages import Begin, End
from forz.protocol.spots import SpotCheck
from forz.protocol.treatment import Update
from forz.replication import plan
from forz.replication.image import Image, pack_digests
from forz.replication.log import EntryType, Log
from forz.replication.table import Changes, Counts, Source, digest, look

TORN_OBJECTS, TORN_IPV4, TORN_IPV6 = "objects", "ipv4", "ipv6"
_IPV6_ATTEMPTS = 3


class Recorder:
    """`now` is set by the owner before each call, and before each step of a survey."""

    def __init__(self, source: Source, log: Log, lineage: str, observe: Callable[[Changes], None]) -> None:
        self.now = 0.0
        self.routes = 0
        self.objects = 0
        """As of the last survey."""
        self.in_use: set[str] = set()
        """The extensions that an FE must know in order to forward as the CE would."""
        self.treatment: Callable[[bool], Update] | None = None
        """Gives it as it has been logged so far, and if asked to with the whole ruleset."""
        self._source, self._log, self._lineage, self._observe = source, log, lineage, observe
        self._seen = 0
        self._lost = self._gap = False
        """Whether notifications were dropped during this survey, and since the last BEGIN."""

    def record(self) -> bool:
        """Log one slice of changes. True if more are waiting."""
        changes = self._source.changes()
        self.routes += changes.growth
        self._seen |= changes.effects
        self._lost |= bool(changes.effects & Effect.LOST)
        self._gap |= bool(changes.effects & Effect.LOST)
        if self._gap and changes.effects & Effect.OBJECTS:
            # A link must not go down on an FE that missed a nexthop's move off it. BEGIN will bring both.
            changes.requests = b"".join(
                each for each in codec.split(changes.requests) if codec.is_route(each)
            )
        for update in changes.updates:
            self._log.append(EntryType.TREATMENT, 0, self.routes, payload.encode(update), self.now)
        may_be_mixed = changes.effects & Effect.OBJECTS and kinds.EXTENSIONS
        for core, batch in kinds.runs(changes.requests) if may_be_mixed else [(True, changes.requests)]:
            if batch:
                kind = EntryType.CHANGES if core else EntryType.EXTENSIONS
                effects = changes.effects & (Effect.SILENT | Effect.ORDERED)
                self._log.append(kind, effects, self.routes, batch, self.now)
            if not core:
                self.in_use |= {kinds.of(e).name for e in codec.split(batch) if kinds.of(e).is_in_use([e])}
        if changes.requests or changes.effects or changes.updates:
            self._observe(changes)
        return changes.more

    def survey(
        self, number: int, image: Image, enrol: Callable[[], tuple[list[int], list[int], list[int]]]
    ) -> Iterator[None]:
        """Dump the table into `image` between a BEGIN and an END. `enrol` names the FEs that take part.

        A dump is torn if it may lack something that did not change. FEs then remove nothing of that kind.
        """
        yield from self._drain()
        self._seen, self._lost = 0, False
        self._source.barrier()
        dumped = plan.grouped(self._source.objects(), kinds.of)
        self.objects = sum(map(len, dumped.values()))
        core = b"".join(each for kind, found in dumped.items() if kind.core for each in found)
        extensions = {name: b"".join(dumped[kind]) for name, kind in kinds.EXTENSIONS.items()}
        self.in_use = {name for name, kind in kinds.EXTENSIONS.items() if kind.is_in_use(dumped[kind])}
        settings = self._source.settings()
        fes, joining, release = enrol()  # nothing may fail between this and the BEGIN
        self._gap = False
        update = self.treatment(bool(joining)) if self.treatment else UNSET
        begin = Begin(
            number, self._lineage, fes, joining, release, core, settings, extensions or UNSET, update
        )
        self._log.append(EntryType.BEGIN, 0, self.routes, payload.encode(begin), self.now)
        yield from self._drain()
        torn = [TORN_OBJECTS] if self._seen & Effect.OBJECTS else []

        yield from self._source.routes(INET, image)
        for _ in range(_IPV6_ATTEMPTS):
            yield from self._drain()
            self._seen = 0
            image.clear(INET6)
            yield from self._source.routes(INET6, image)
            yield from self._drain()
            if not self._seen & (Effect.IPV6_REMOVED | Effect.SILENT):
                break
        else:
            torn.append(TORN_IPV6)
        if self._lost:  # FEs cannot know what changed meanwhile
            torn = [TORN_OBJECTS, TORN_IPV4, TORN_IPV6]

        self.routes = len(image)
        end = End(number, pack_digests(image.digests()), torn)
        self._log.append(EntryType.END, 0, self.routes, payload.encode(end), self.now)

    def check(self, spot: int, fes: list[int]) -> bool:
        """Log what is at one spot. False if it cannot be looked at.

        A change during the look can only make an FE find a difference, and so ask for a comparison.
        """
        self._source.barrier()
        if (found := look(self._source, spot)) is None:
            return False
        self._source.barrier()
        if self.record():
            return False
        body = payload.encode(SpotCheck(fes, spot, digest(found)))
        self._log.append(EntryType.SPOT_CHECK, 0, self.routes, body, self.now)
        return True

    @property
    def has_lost_count(self) -> bool:
        return isinstance(self._source, Counts) and self._source.has_lost_count()

    def _drain(self) -> Iterator[None]:
        """Log every change that a dump so far can have seen."""
        self._source.barrier()
        while self.record():
            yield
