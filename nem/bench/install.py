"""forz bench install: until the routes are in every FE's kernel, and the source knows it."""

import contextlib
import functools
import ipaddress
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from forz.errors import ForzError
from nem.bench import report, stage
from nem.bench.report import Row
from nem.bench.systems import MARKER, SYSTEMS, TIMEOUT, TOOLS, System
from nem.bench.table import Prefix, Table
from nem.bench.watch import Watch, sample_of
from nem.commands import output
from nem.lab import routing

JOBS = {
    "live": "live burst",
    "single": "one change under load",
    "join": "late joiner",
    "withdraw": "mass withdrawal",
}
_POLL = 0.005
_FREEING_RATE = 150_000
_RESERVED = (
    "10.0.1.0/24", "172.30.0.0/15", "fd00:1::/64", "fd00:30::/64", str(MARKER),  # the lab's own
    "0.0.0.0/8", "127.0.0.0/8", "224.0.0.0/3", "::/96", "fe80::/10", "ff00::/8",  # no BGP speaker takes these
)  # fmt: skip


def drop_reserved(routes: Table) -> None:
    reserved = [ipaddress.ip_network(text) for text in _RESERVED]
    first_bytes = {0, *range(224, 256), *(network.network_address.packed[0] for network in reserved)}

    def usable(prefix: Prefix) -> bool:
        if prefix.address[0] not in first_bytes:
            return True
        start = ipaddress.ip_address(prefix.address)
        return not any(start in network and prefix.length >= network.prefixlen for network in reserved)

    kept = list(filter(usable, routes.prefixes))
    if len(kept) < len(routes.prefixes):
        routes.warnings.append(f"{len(routes.prefixes) - len(kept)} prefixes are reserved, and are left out")
    if not kept:
        raise ForzError("all the prefixes of that table are reserved, or are the lab's own.")
    routes.prefixes = kept


class _Trial:
    """One system, taken through the four jobs."""

    def __init__(self, system: System, prefixes: list[Prefix], stack: contextlib.ExitStack) -> None:
        self._system, self._prefixes, self._sample = system, prefixes, sample_of(prefixes)
        self._watches = [stack.enter_context(contextlib.closing(Watch(node))) for node in system.kernels]
        self._empty = {watch: watch.count() for watch in self._watches}
        self._threads = stack.enter_context(ThreadPoolExecutor(2))
        self._stopped = threading.Event()
        stack.callback(self._stopped.set)

    def run(self) -> Iterator[tuple[str, float]]:
        single = self._threads.submit(self._single)
        yield "live", self._timed(self._system.announce, full=True)
        yield "single", single.result()
        if self._system.leave():
            self._until(lambda: not any(watch.prefixes() for watch in self._watches))
            self._rest()
            start = self._system.join()
            yield "join", self._timed(lambda: None, full=True, start=start)
        self._rest()
        yield "withdraw", self._timed(self._system.withdraw, full=False)

    def _rest(self) -> None:
        """The kernel frees a table in the background, and an FE checks one that it has just loaded."""
        time.sleep(len(self._prefixes) / _FREEING_RATE)

    def _single(self) -> float:
        with contextlib.ExitStack() as stack:
            watches = [stack.enter_context(contextlib.closing(Watch(node))) for node in self._system.kernels]
            self._until(lambda: not self._sample or any(map(watches[0].has, self._sample[:20])))
            start = time.monotonic()
            self._system.announce_marker()
            for watch in watches:
                self._until(functools.partial(watch.has, MARKER), 0.001)
            return time.monotonic() - start

    def _timed(self, action: Callable[[], None], *, full: bool, start: float = 0.0) -> float:
        start = start or time.monotonic()
        acting = self._threads.submit(action)
        count = 1 + len(self._prefixes) * full
        for watch in self._watches:
            self._await(watch, full, self._empty[watch] + count)
        self._until(self._system.is_acknowledged)
        seconds = time.monotonic() - start
        acting.result()
        wanted = {MARKER, *self._prefixes} if full else {MARKER}
        for watch in self._watches:
            if difference := watch.prefixes() ^ wanted:
                raise ForzError(
                    f"{watch.name} is wrong about {len(difference)} prefixes, such as {min(difference)}."
                )
        return seconds

    def _await(self, watch: Watch, full: bool, count: int) -> None:
        """Counting walks the whole table, so it starts only when a sample says that the end is near."""
        pending = list(self._sample)

        def sample_done() -> bool:
            while pending and watch.has(pending[-1]) == full:
                pending.pop()
            return not pending

        self._until(sample_done)
        self._until(lambda: watch.count() == count)

    def _until(self, done: Callable[[], bool], pause: float = _POLL) -> None:
        deadline = time.monotonic() + TIMEOUT
        while not done():
            if time.monotonic() > deadline or self._stopped.wait(pause):
                raise ForzError(f"the routes had not all arrived after {TIMEOUT:g} s.")
            self._system.nudge()


def run(routes: Table, systems: list[str], fes: int, transport: str, runs: int) -> Row:
    routing.require({tool: package for name in systems for tool, package in TOOLS.get(name, {}).items()})
    times: dict[tuple[str, str], list[dict[str, float]]] = {}
    for number in range(runs):
        for name in systems:  # in turn, so that a slow minute of the machine's falls on all alike
            output.progress(f"[run {number + 1}/{runs}] {name}")
            with contextlib.ExitStack() as stack:
                lab = stack.enter_context(stage.lab(fes, transport).building())
                for job, seconds in _Trial(SYSTEMS[name](lab, routes.prefixes), routes.prefixes, stack).run():
                    times.setdefault((job, name), []).append({"seconds": seconds})
    rows = [
        {"job": job, "system": name, **report.summarise(times[job, name])}
        for job in JOBS
        for name in systems
        if (job, name) in times
    ]
    return {"fes": fes, "transport": transport, "results": rows}


def show(result: Row) -> None:
    columns: output.Columns = {"JOB": lambda row: JOBS[row["job"]], "SYSTEM": "system", **report.TIME_COLUMNS}
    output.table(columns, result["results"])


def charts(result: Row) -> Iterator[report.Chart]:
    title = f"{result['routes']:,} routes into {result['fes']} FE{'s' * (result['fes'] > 1)}"
    yield report.Chart(
        "install", title, "", [(row["system"], JOBS[row["job"]], row) for row in result["results"]]
    )
