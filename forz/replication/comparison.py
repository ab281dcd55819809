"""One comparison on an FE, from its BEGIN to the sweep. A snapshot is a comparison that finds much.

What must stay true: nothing that the log has touched since BEGIN is changed here, and nothing is swept
before END has come and every block that differs is in. A kind that the CE does not know is left alone.
"""

import errno
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator

from forz.mirror import kinds
from forz.mirror.base import Key
from forz.mirror.gate import Gate
from forz.netlink import codec, routes
from forz.netlink.codec import INET, INET6
from forz.netlink.links import Link
from forz.netlink.routes import Route
from forz.protocol.messages import Begin, Blocks, End, Finding, Outcome
from forz.replication import plan
from forz.replication.fetcher import Fetcher
from forz.replication.image import FAMILY_BLOCKS, Image, block_of, unpack_digests
from forz.replication.recorder import TORN_IPV4, TORN_IPV6, TORN_OBJECTS
from forz.replication.table import Refusal, Sink

MAX_FINDINGS = 100
MAX_TOUCHED = 700_000
_OBJECTS = Gate(kind.new for kind in kinds.WITH_REQUESTS)
_BUSY, _WAITING = True, False


def is_harmless(refusal: Refusal) -> bool:
    """The kernel had already done what was asked: removals follow from others, on the FE too."""
    if codec.class_of(refusal.request) != codec.kind_of(refusal.request):
        return refusal.errno in (errno.ESRCH, errno.ENOENT, errno.ENODEV, errno.EADDRNOTAVAIL)
    return refusal.errno == errno.EEXIST and codec.is_route(refusal.request)


def _only_adds(changed: list[bytes]) -> bool:
    """Whether changes to objects can have brought routes or next hops, but cannot have taken any."""
    return bool(changed) and all(kinds.of(each).only_adds_routes(each) for each in changed)


class Comparison:
    def __init__(
        self,
        sink: Sink,
        begin: Begin,
        fetch: Callable[[int, list[int], list[int]], None],
        *,
        holding: bool,
        blunt: bool,
        first: bool,
    ) -> None:
        self.outcome = Outcome(begin.number, holding=holding)
        self.lineage = begin.lineage
        self.touched: set[int] = set()
        """Hashes of destinations. Objects are mended at BEGIN, so the log cannot hide one of those."""
        self._touched_objects: set[Key] = set()
        self.disturbed = False
        """The log has had a change with silent effects, so the CE's dump may be out of date."""
        self.spoilt = False
        """It is better begun again. Not so a new FE's snapshot when its ports come up, as they all do."""
        self.abandoned = False
        self.done = False
        self.repaired = 0
        self.surplus = 0
        """Routes here less routes on the CE, once done."""
        self._sink, self._blunt, self._is_first = sink, blunt, first
        self._touched_blocks: set[int] = set()
        self._end: End | None = None
        self._digests: dict[int, bytes] = {}
        self._fetcher = Fetcher(functools.partial(fetch, begin.number))
        self._extra_routes: list[bytes] = []
        self._now = 0.0

        extensions = {
            name: each for name, each in (begin.extensions or {}).items() if name in kinds.EXTENSIONS
        }
        wanted = _OBJECTS.split(b"".join((begin.objects, *extensions.values())))
        had = [each for each in sink.objects() if kinds.of(each).core or kinds.of(each).name in extensions]
        links = (Link.parse(each) for each in had + wanted if each[4] == codec.NEWLINK)
        self._names = {link.index: link.name for link in links}
        found = plan.for_objects(had, wanted)
        self._extra_objects = found.extra
        self._note(found.differences)
        first_links = list(itertools.takewhile(lambda each: kinds.of(each).stage() == "link", found.requests))
        self._repair(first_links)
        for name, reason in sink.configure(begin.settings).items():  # a link may need IPv6 for its addresses
            self.outcome.refused += 1
            self.outcome.refusals.append(Finding(f"sysctl {name}", reason))
        self._repair(found.requests[len(first_links) :])
        self._steps = self._run()

    @property
    def has_end(self) -> bool:
        return self._end is not None

    def touch(self, requests: list[bytes], *, silent: bool) -> None:
        """These came through the log."""
        changed = list(itertools.filterfalse(codec.is_route, requests))
        self.disturbed |= silent
        self.spoilt |= silent and not (self._is_first and _only_adds(changed))
        destinations = {routes.destination(each) for each in requests if codec.is_route(each)}
        self.touched.update(map(hash, destinations))
        self._touched_objects.update(map(kinds.key, changed))
        self._touched_blocks.update(map(block_of, destinations))
        self.abandoned |= len(self.touched) + len(self._touched_objects) > MAX_TOUCHED

    def end(self, end: End) -> None:
        if end.number == self.outcome.number:
            self._digests, self._end = unpack_digests(end.digests), end

    def receive(self, answer: Blocks) -> None:
        if answer.number == self.outcome.number:
            self.abandoned |= answer.gone
            self._fetcher.receive(answer)

    def step(self, now: float) -> float:
        """Do a few milliseconds of work. Returns when to call again, if nothing arrives sooner."""
        self._now = now
        busy = next(self._steps, None)
        self.done = busy is None
        return now if busy else self._fetcher.next_deadline()

    def _run(self) -> Iterator[bool]:
        image, fetcher = Image(), self._fetcher
        for _ in self._sink.routes(INET, image):
            yield _BUSY
        for _ in self._sink.routes(INET6, image):
            pass  # in one go: our own changes would make the kernel lose its place
        faults = self._sink.faults()
        self.outcome.different += len(faults)
        self.outcome.differences += faults[: MAX_FINDINGS - len(self.outcome.differences)]
        ours = image.digests()
        if self._end is None and len(image) < FAMILY_BLOCKS:
            fetcher.want(index for index in range(FAMILY_BLOCKS) if index not in ours)
            while self._end is None:  # with next to nothing here, take what the CE has dumped so far
                yield self._take_block(image, [], early=True)
        while self._end is None:
            yield _WAITING
        differing = [index for index in ours | self._digests if ours.get(index) != self._digests.get(index)]
        fetcher.want(index for index in differing if index in self._digests)
        fetcher.arrived.extend((index, []) for index in differing if index not in self._digests)
        while fetcher.busy:
            yield self._take_block(image, self._end.torn, early=False)
        yield from self._sweep(self._end.torn)
        self.outcome.changing = len(self.touched)
        self.outcome.unsure |= self.disturbed

    def _take_block(self, image: Image, torn: list[str], *, early: bool) -> bool:
        self._fetcher.ask(self._now, early=early)
        if not self._fetcher.arrived:
            return _WAITING
        index, want = self._fetcher.arrived.popleft()
        have, image.blocks[index] = bytes(image.blocks[index]), bytearray()
        self._mend(index, codec.split(have), want, torn)
        return _BUSY

    def _mend(self, index: int, have: list[bytes], want: list[bytes], torn: list[str]) -> None:
        if index in self._touched_blocks:
            have, want = self._untouched(have), self._untouched(want)
        if (TORN_IPV4 if index < FAMILY_BLOCKS else TORN_IPV6) in torn:
            self.outcome.unsure = True
            held = set(map(routes.destination, have))
            have, want = [], [route for route in want if routes.destination(route) not in held]
        if not have:
            named = want[: MAX_FINDINGS - len(self.outcome.differences)]
            self._note((route, plan.MISSING) for route in named)
            self.outcome.different += len(want) - len(named)
            self._repair(want)
            return
        found = plan.for_routes(have, want, blunt=self._blunt)
        self._note(found.differences)
        self._repair(found.requests)
        if found.extra:
            self._extra_routes.append(b"".join(found.extra))

    def _sweep(self, torn: list[str]) -> Iterator[bool]:
        self.outcome.unsure |= bool(self._extra_objects) and TORN_OBJECTS in torn
        while self._extra_routes:
            extra = self._untouched(codec.split(self._extra_routes.pop()))
            learnt = [route for route in extra if route[routes.PROTOCOL_OFFSET] != routes.PROTO_KERNEL]
            if self.outcome.holding:
                self.outcome.stale += len(learnt)
                self.surplus += len(extra)
            else:  # a new address brings its connected route with no word in the log
                self._repair(
                    [Route.parse(each).removal_of_first() for each in (learnt if self.disturbed else extra)]
                )
            yield _BUSY
        if not self.outcome.holding and TORN_OBJECTS not in torn:
            extra = [each for each in self._extra_objects if kinds.key(each) not in self._touched_objects]
            self._repair([kinds.removal(each) for each in extra])

    def _untouched(self, requests: list[bytes]) -> list[bytes]:
        return [each for each in requests if hash(routes.destination(each)) not in self.touched]

    def _repair(self, requests: list[bytes]) -> None:
        refusals = self._sink.repair(requests) if requests else []
        self.repaired += len(requests) - len(refusals)
        for refusal in itertools.filterfalse(is_harmless, refusals):
            self.surplus -= codec.kind_of(refusal.request) == codec.NEWROUTE
            self.outcome.refused += 1
            self._list(self.outcome.refusals, refusal.request, refusal.reason)

    def _note(self, differences: Iterable[tuple[bytes, str]]) -> None:
        for request, problem in differences:
            self.outcome.different += 1
            self._list(self.outcome.differences, request, problem)

    def _list(self, findings: list[Finding], request: bytes, problem: str) -> None:
        if len(findings) < MAX_FINDINGS:
            findings.append(Finding(kinds.line(request, self._names), problem))
