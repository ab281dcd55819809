"""forz bench install --replay: how far the FEs lag behind a recorded stream of BGP UPDATEs.

All peers write to one table, each with a next hop of its own, and the last word counts. Now and then a marker
route follows a batch. The lag runs from when that batch's first change was due until every FE has the marker.
"""

import contextlib
import itertools
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from forz.errors import ForzError
from forz.netlink import codec
from nem.bench import plots, report, stage, table
from nem.bench.report import Row
from nem.bench.systems import MARKER, TIMEOUT, Forz
from nem.bench.table import Prefix
from nem.bench.updates import Change
from nem.bench.watch import Watch
from nem.commands import output

MAX_SECONDS = 3600
_BATCH, _NEXT_HOPS, _POLL, _BINS = 1000, 250, 0.0005, 200
_Batch = tuple[float, list[bytes]]


def _batches(changes: list[Change], held: set[Prefix]) -> list[_Batch]:
    """`held` is the table before, and afterwards. A withdrawal of what is not there is left out."""
    kept = []
    for change in changes:
        if change.peer is not None or change.prefix in held:
            (held.discard if change.peer is None else held.add)(change.prefix)
            kept.append(change)
    new, gone = ([each for each in kept if (each.peer is None) == is_gone] for is_gone in (False, True))
    additions = iter(
        table.requests(
            [each.prefix for each in new],
            lambda n, size: stage.gateway((new[n].peer or 0) % _NEXT_HOPS, size),
        )
    )
    removals = iter(table.requests([each.prefix for each in gone], lambda n, size: b"", kind=codec.DELROUTE))
    found = []
    for when, group in itertools.groupby(kept, lambda each: each.time):
        requests = [next(removals if each.peer is None else additions) for each in group]
        found += [(when, requests[start : start + _BATCH]) for start in range(0, len(requests), _BATCH)]
    return found


def _arrival(fes: list[Watch], is_there: bool) -> float:
    deadline = time.monotonic() + TIMEOUT
    for fe in fes:
        while fe.has(MARKER) != is_there:
            if time.monotonic() > deadline:
                raise ForzError(f"a change had not reached {fe.name} after {TIMEOUT:g} s.")
            time.sleep(_POLL)
    return time.monotonic()


def _play(ce: Watch, fes: list[Watch], batches: list[_Batch], speed: float) -> list[tuple[float, float]]:
    """Each sample's time in the file, and its lag.

    With the speed 0, a batch is due as soon as it can be written.
    """
    markers = [
        table.requests([MARKER], lambda _, size: stage.gateway(0, size), kind=k)
        for k in (codec.NEWROUTE, codec.DELROUTE)
    ]
    samples: list[tuple[float, float, Future[float]]] = []
    with ThreadPoolExecutor(1) as watcher:
        start = time.monotonic()
        for number, (when, requests) in enumerate(batches, 1):
            due = start + when / speed if speed else time.monotonic()
            time.sleep(max(due - time.monotonic(), 0))
            ce.write(requests)
            if not samples or samples[-1][2].done() or number == len(batches):
                if samples:
                    samples[-1][2].result()
                ce.write(markers[len(samples) % 2])
                samples.append((when, due, watcher.submit(_arrival, fes, len(samples) % 2 == 0)))
    return [(when, arrival.result() - due) for when, due, arrival in samples]


def _trial(
    before: list[Prefix], batches: list[_Batch], after: set[Prefix], fes: int, transport: str, speed: float
) -> list[tuple[float, float]]:
    with stage.lab(fes, transport).building() as lab, contextlib.ExitStack() as stack:
        system, ce = Forz(lab, before), lab.elements[stage.CE]
        system.announce()
        ce.client.call("wait", timeout=280)
        source, *watches = (
            stack.enter_context(contextlib.closing(Watch(n))) for n in (ce.router, *system.kernels)
        )
        samples = _play(source, watches, batches, speed)
        ce.client.call("wait", timeout=280)
        for watch in watches:
            if difference := watch.prefixes() - {MARKER} ^ after:
                raise ForzError(
                    f"{watch.name} is wrong about {len(difference)} prefixes, such as {min(difference)}."
                )
        return samples


def run(
    before: list[Prefix], changes: list[Change], transports: list[str], fes: int, speed: float, runs: int
) -> Row:
    after = set(before)
    batches = _batches(changes, after)
    if not batches:
        raise ForzError("that file only withdraws prefixes that the table does not have.")
    samples: dict[str, list[tuple[float, float]]] = {name: [] for name in transports}
    for number, name in itertools.product(range(runs), transports):
        output.progress(f"[run {number + 1}/{runs}] {name}")
        samples[name] += _trial(before, batches, after, fes, name, speed)
    step = max(batches[-1][0] / _BINS, 1.0)
    worst = {name: [0.0] * (int(batches[-1][0] / step) + 1) for name in transports}
    for name, found in samples.items():
        for when, lag in found:
            worst[name][int(when / step)] = max(worst[name][int(when / step)], round(1000 * lag, 2))
    rows = [
        {"transport": name, **report.spread("lag", [lag for _, lag in found])}
        for name, found in samples.items()
    ]
    count = sum(len(requests) for _, requests in batches)
    about = {"fes": fes, "speed": speed, "changes": count, "recorded_seconds": batches[-1][0]}
    return about | {"step": step, "lag_ms": worst, "results": rows}


def show(result: Row) -> None:
    output.say("{changes:,} changes of {recorded_seconds:g} s into {fes} FEs".format_map(result))
    marks: output.Columns = {
        f"{each.upper()} LAG ms": f"{each}_lag_ms" for each in ("median", "p99", "worst")
    }
    output.table(
        {"TRANSPORT": "transport", "SAMPLES": lambda row: len(row["samples"]), **marks}, result["results"]
    )


def charts(result: Row) -> Iterator[plots.Chart | plots.Timeline]:
    yield plots.Chart(
        "replay", "The FEs' lag", "", [(row["transport"], "lag", row) for row in result["results"]]
    )
    yield plots.Timeline(
        "replay-lag", "The worst lag, by the time in the file", "ms", result["step"], result["lag_ms"]
    )
