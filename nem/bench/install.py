"""forz bench install: until the routes are in every FE's kernel, and the source knows it."""

import contextlib
import functools
import ipaddress
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from forz.errors import ForzError
from nem.bench import plots, report, stage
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


def drop_reserved(routes: Table, *more: str) -> None:
    reserved = [ipaddress.ip_network(text) for text in (*_RESERVED, *more)]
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


class Case(NamedTuple):
    system: str
    transport: str | None
    size: int
    loss: float


def cases(systems: list[str], transports: list[str], sizes: list[int], losses: list[float]) -> list[Case]:
    """Only Forz has a transport, and the bare kernel no network."""
    return [
        Case(name, transport, size, loss)
        for size in sizes
        for name in systems
        for loss in ([0.0] if name == "kernel" else losses)
        for transport in (transports if name == "forz" else [None])
    ]


def _trial(case: Case, prefixes: list[Prefix], fes: int) -> Iterator[tuple[str, float]]:
    with contextlib.ExitStack() as stack:
        lab = stack.enter_context(stage.lab(fes, case.transport or "tcp", lossy=bool(case.loss)).building())
        system = SYSTEMS[case.system](lab, prefixes)
        for name, element in lab.elements.items():
            if case.loss:  # real frames, so that the loss is true to a wire
                element.machine.run("ip", "link", "set", "ctl0", "gso_max_segs", "1")
            if case.loss and name != stage.CE:
                stage.lose(element.machine, case.loss)
        yield from _Trial(system, prefixes, stack).run()


def run(routes: Table, plan: list[Case], fes: int, runs: int) -> Row:
    routing.require({tool: package for case in plan for tool, package in TOOLS.get(case.system, {}).items()})
    times: dict[tuple[str, Case], list[dict[str, float]]] = {}
    for number in range(runs):
        for case in plan:  # in turn, so that a slow minute of the machine's falls on all alike
            output.progress(
                f"[run {number + 1}/{runs}] {_series(case._asdict())}, {_setting(case._asdict())}"
            )
            for job, seconds in _trial(case, routes.prefixes[: case.size], fes):
                times.setdefault((job, case), []).append({"seconds": seconds})
    rows = [
        {"job": job, **case._asdict(), **report.summarise(times[job, case])}
        for job in JOBS
        for case in plan
        if (job, case) in times
    ]
    return {"fes": fes, "results": rows}


def _series(row: output.Row) -> str:
    return f"{row['system']} {row['transport'] or ''}".strip()


def _setting(row: output.Row) -> str:
    return f"{row['size']:,} routes" + f", {row['loss']:g}% loss" * bool(row["loss"])


def show(result: Row) -> None:
    columns: output.Columns = {"JOB": lambda row: JOBS[row["job"]], "SYSTEM": _series, "SETTING": _setting}
    output.table({**columns, **report.TIME_COLUMNS}, result["results"])


def charts(result: Row) -> Iterator[plots.Chart]:
    rows, into = result["results"], f"into {result['fes']} FE{'s' * (result['fes'] > 1)}"
    size, loss = (
        max(row["size"] for row in rows),
        min((r["loss"] for r in rows if r["system"] != "kernel"), default=0),
    )
    points = [
        (_series(row), JOBS[row["job"]], row) for row in rows if row["size"] == size and row["loss"] <= loss
    ]
    yield plots.Chart("install", f"{size:,} routes {into}" + f", {loss:g}% loss" * bool(loss), "", points)
    live = [row for row in rows if row["job"] == "live"]
    for key, axis, swept in (
        ("size", "routes", [row for row in live if row["loss"] <= loss]),
        ("loss", "packet loss (%)", [row for row in live if row["size"] == size]),
    ):
        if len({row[key] for row in swept}) > 1:
            points = [
                (_series(row), f"{row[key]:,g}" if key == "loss" else f"{row[key]:,}", row) for row in swept
            ]
            yield plots.Chart(f"install-{key}", f"A live burst {into}", axis, points)
