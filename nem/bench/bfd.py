"""forz bench bfd: a pair of Forz routers beside a pair of FRR's and a pair of BIRD's, judged on the wire.

A failure counts as detected when the first packet that is not Up leaves, which all three send at once.
"""

import contextlib
import random
import time
from collections.abc import Callable, Iterator
from typing import Any

from forz.errors import ForzError
from nem.bench import capture, latency, plots, processes, report, stage, table, traffic
from nem.bench.report import Row
from nem.bench.table import Table
from nem.commands import output
from nem.lab import routing
from nem.lab.lab import Lab
from nem.lab.node import Node, wait_for

_FRR_LEAST, _UP, _STATE_AT = 10, 3, 43
_NEWS: capture.Program = [
    (0x28, 0, 0, 12), (0x15, 0, 6, 0x0800), (0x28, 0, 0, 36), (0x15, 0, 4, 3784),
    (0x30, 0, 0, _STATE_AT), (0x54, 0, 0, 0xF0), (0x15, 1, 0, _UP << 6), (0x06, 0, 0, 128), (0x06, 0, 0, 0),
]  # fmt: skip
"""Control packets, but for those of a session at rest. Each coming up has a poll, and so is seen."""
_ADDRESSES = {n: [f"10.0.1.{n}/24", f"fd00:1::{n}/64"] for n in (1, 2)}


def _router(n: int, sessions: list[Row], **more: object) -> Row:
    ce = {"id": stage.CE_ID, "addresses": {f"fe{n}-p1": _ADDRESSES[n]}} | more
    return {"ce": {f"ce{n}": ce}, "fe": {f"fe{n}": {"id": 1}}, "bfd": sessions}


def _pairs(interval: float, systems: list[str]) -> Lab:
    tables: dict[str, Any] = {"router": {}, "host": {"wire": {}}, "link": []}
    for n in (1, 2):
        peer, whole = f"10.0.1.{3 - n}", round(interval)
        tables["router"][f"r{n}"] = _router(n, [{"peer": peer, "interval_ms": interval}])
        timers = f'interface "*" {{ interval {round(1000 * interval)} us; multiplier 3; }};'
        configs = {
            "frr": f"bfd\n peer {peer}\n  receive-interval {whole}\n  transmit-interval {whole}\n",
            "bird": f"router id 10.0.1.{n}; protocol bfd {{ {timers} neighbor {peer}; }}",
        }
        for name in systems:
            if name in configs:
                tables["host"][f"{name}{n}"] = {"addresses": {"eth0": _ADDRESSES[n]}, name: configs[name]}
            end = f"{name}{n}:eth0" if name in configs else f"fe{n}:p1"
            tables["link"].append({"ends": [end, f"wire:{name}{n}"]})
    return stage.build(tables)


class _Pair:
    def __init__(self, stack: contextlib.ExitStack, node: Node, name: str) -> None:
        self.link = capture.BridgedLink(stack, node, f"{name}1", f"{name}2")
        self.falls: list[float] = []
        """When the first side left Up."""
        self._sockets = [stack.enter_context(capture.listen(node, f"{name}{n}", _NEWS)) for n in (1, 2)]
        self._up = [False, False]

    def is_up(self) -> bool:
        for side, sock in enumerate(self._sockets):
            for when, frame in capture.arrivals(sock):
                was, self._up[side] = self._up[side], frame[_STATE_AT] >> 6 == _UP
                self.falls += [when] if was and not self._up[side] and side == 0 else []
        return all(self._up)


def _await_up(pairs: dict[str, _Pair]) -> None:
    def down() -> list[str]:
        return [name for name, pair in pairs.items() if not pair.is_up()]

    wait_for(lambda: not down(), 60, lambda: f"the session of {' and '.join(down())} did not come up.")


def _detect(pairs: dict[str, _Pair], interval: float, cuts: int) -> dict[str, list[float]]:
    times: dict[str, list[float]] = {name: [] for name in pairs}
    for attempt in range(3 * cuts):  # a cut does not count if a false flap came just before it
        if not (wanted := [name for name in pairs if len(times[name]) < cuts]):
            break
        output.progress(f"Cut {attempt + 1}")
        _await_up(pairs)
        time.sleep(0.3 + 2 * interval)
        for name in wanted:
            pair = pairs[name]
            time.sleep(random.uniform(0, interval))
            if pair.is_up():
                before, start = len(pair.falls), pair.link.cut()
                time.sleep(4 * interval)
                while len(pair.falls) == before and time.time() < start + 5:
                    pair.is_up()
                    time.sleep(interval)
                times[name] += [when - start for when in pair.falls[before:][:1] if when > start]
                pair.link.mend()
    return times


def _flaps(pairs: dict[str, _Pair], during: Callable[[], object]) -> dict[str, int]:
    _await_up(pairs)
    before = {name: len(pair.falls) for name, pair in pairs.items()}
    during()
    _await_up(pairs)
    return {name: len(pair.falls) - before[name] for name, pair in pairs.items()}


def _ask(lab: Lab, **arguments: object) -> list[Row]:
    """Many sessions that come up at once may keep the engine from answering for a while."""
    for _ in range(5):
        with contextlib.suppress(ForzError):
            return list(lab.elements["fe1"].client.stream("bfd", **arguments))
    return list(lab.elements["fe1"].client.stream("bfd", **arguments))


def _compare(routes: Table, interval: float, cuts: int, seconds: float) -> list[Row]:
    systems = ["forz", *["frr"] * (interval >= _FRR_LEAST and interval == round(interval)), "bird"]
    requests = table.requests(routes.prefixes, lambda _, size: stage.gateway(0, size))
    with _pairs(interval, systems).building() as lab, contextlib.ExitStack() as stack:
        pairs = {name: _Pair(stack, lab.hosts["wire"], name) for name in systems}
        lab.start()
        times = _detect(pairs, interval / 1000, cuts)

        def stressed() -> None:
            with processes.stress(seconds + 5):
                time.sleep(seconds)

        def load() -> None:
            for name in systems:
                traffic.write_routes(lab.node("ce1" if name == "forz" else f"{name}1"), requests)
            lab.elements["ce1"].client.call("wait", timeout=280)

        flaps = {}
        for name, action in (("idle", lambda: time.sleep(seconds)), ("stress", stressed), ("table", load)):
            output.progress(f"False flaps: {name}")
            flaps[f"flaps_{name}"] = _flaps(pairs, action)
    return [
        {"system": name, **report.spread("detect", times[name]), "cuts": len(times[name])}
        | {key: counts[name] for key, counts in flaps.items()}
        for name in systems
        if times[name]
    ]


def _hold(count: int, interval: float, seconds: float) -> Row:
    """Multihop sessions over one link, so that they need only one entry in the machine's neighbour table."""
    far = [f"10.64.{n // 250}.{n % 250 + 2}" for n in range(count)]
    common = {"multihop": True, "interval_ms": interval}
    first = _router(1, [{"peer": each, **common} for each in far], routes=["10.64.0.0/16 via 10.0.1.2"])
    second = _router(2, [{"peer": "10.0.1.1", "local": each, **common} for each in far])
    second["ce"]["ce2"]["addresses"]["lo"] = "10.64.0.1/16"
    tables = {"router": {"r1": first, "r2": second}, "link": [{"ends": ["fe1:p1", "fe2:p1"]}]}
    with stage.build(tables).building() as lab:
        lab.start()

        def counted() -> tuple[int, int]:
            rows = _ask(lab)
            at_speed = [
                row for row in rows if row["state"] == "up" and row["interval_ms"] <= interval + 0.001
            ]
            return len(at_speed), sum(row["flaps"] for row in rows)

        deadline = time.monotonic() + 60
        while time.monotonic() < deadline and counted()[0] < count:
            time.sleep(1)
        pid, before = _ask(lab, engine=True)[0]["pid"], counted()[1]
        spent, start = processes.cpu_seconds(pid), time.monotonic()
        time.sleep(seconds)
        share = (processes.cpu_seconds(pid) - spent) / (time.monotonic() - start)
        held, after = counted()
    return {"sessions_held": held, "session_flaps": after - before, "engine_cpu": round(share, 3)}


def run(routes: Table, interval: float, cuts: int, sessions: int, seconds: float) -> Row:
    routing.require({"ping": "iputils-ping"})
    found: Row = {"interval_ms": interval, "duration": seconds, "sessions": sessions}
    with processes.stalls() as stalls:
        rows = _compare(routes, interval, cuts, seconds)
        output.progress(f"Holding {sessions:,} sessions")
        found |= _hold(sessions, interval, seconds) if sessions else {}
    ours = {key: value for key, value in rows[0].items() if key.endswith("_detect_ms")}
    return (
        ours | found | processes.describe_stalls(stalls) | {"latency": latency.run(routes), "results": rows}
    )


def show(result: Row) -> None:
    columns: output.Columns = {
        "SYSTEM": "system",
        **{f"{mark.upper()} ms": f"{mark}_detect_ms" for mark in ("median", "p99", "worst")},
        **{f"FLAPS {when.upper()}": f"flaps_{when}" for when in ("idle", "stress", "table")},
    }
    output.table(columns, result["results"])
    if result["sessions"]:
        output.say(
            "{sessions_held:,} of {sessions:,} sessions held at {interval_ms:g} ms, with "
            "{session_flaps} flaps in {duration:g} s, on {engine_cpu:.0%} of a core.".format_map(result)
        )
    output.say("The machine stalled {stalls} times, for up to {worst_stall_ms:g} ms.".format_map(result))
    errors: output.Columns = {
        "ADDED ms": "delay_ms",
        "CE LOADED": "loaded",
        "LATENCY ms": "latency_ms",
        "HALF OF PING ms": "half_ping_ms",
        "ERROR": lambda row: f"{row['error']:.1%}",
    }
    output.table(errors, result["latency"])


def charts(result: Row) -> Iterator[plots.Chart]:
    points = [("detection", row["system"], row) for row in result["results"]]
    yield plots.Chart("bfd", f"From a silent cut to Down, at 3 x {result['interval_ms']:g} ms", "", points)
