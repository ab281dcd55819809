"""The published scenario: LSPs of 50 and 30 Mbit/s on a radio at 140, 70 and 30, judged on arrival."""

import contextlib
import time
from dataclasses import dataclass
from typing import NamedTuple

from nem.bench import capture, flows, traffic
from nem.commands import output
from nem.lab.lab import Lab
from nem.lab.radio import Radio

NOMINAL, SINK, BIN = 140, "10.0.2.2", 0.1
SCHEDULE = (70, 140, 30, 140, 70, 30, 140)
"""One moves; both move together; they move one after the other. Each time they return."""
_SIZE, _OAM = 1400, 0.15e6
_DATA: capture.Program = [
    (0x28, 0, 0, 12), (0x15, 0, 3, 0x8847), (0x30, 0, 0, 16), (0x45, 0, 1, 1),
    (0x06, 0, 0, 18), (0x06, 0, 0, 0),
]  # fmt: skip
"""Frames with one label, and so no GAL."""


class _Lsp(NamedTuple):
    mbps: int
    dscp: int
    labels: dict[str, int]
    """As they arrive on the east's ports."""


LSPS = {"bulk": _Lsp(50, 0, {"work": 202, "spare": 302}), "voice": _Lsp(30, 46, {"work": 201, "spare": 301})}


@dataclass
class Step:
    policy: str
    from_mbps: int
    to_mbps: int
    protected: list[str]
    """At its end."""
    balance_ms: float | None
    """From the notification until the last LSP that moves has a packet on its protection path."""
    lost_staying: int
    lost_moving: int
    start: float
    end: float


def play(lab: Lab, policy: str, seconds: float) -> tuple[list[Step], dict[str, list[float]]]:
    """Each rate lasts `seconds`, and a rise twice that. Also returns each path's rate in every `BIN`."""
    seen: dict[int, list[float]] = {label: [] for lsp in LSPS.values() for label in lsp.labels.values()}
    load = [flows.Flow(lsp.dscp, lsp.mbps * 1e6 - _OAM, _SIZE) for lsp in LSPS.values()]
    with contextlib.ExitStack() as stack:
        ports = [
            stack.enter_context(capture.listen(lab.node("east"), f"east-{n}", _DATA))
            for n in ("work", "spare")
        ]
        devices = stack.enter_context(traffic.devices_of(lab.hosts["radio"]))
        radio = stack.enter_context(contextlib.closing(Radio(devices, "near", "far", NOMINAL)))
        sink = stack.enter_context(
            flows.running(lab.hosts["h1"], lab.hosts["h2"], SINK, load, 30 + 20 * seconds)
        )

        def watch(duration: float) -> None:
            end = time.monotonic() + duration
            while time.monotonic() < end:
                time.sleep(0.1)
                radio.tell()
                sink.read()
                for when, frame in (each for port in ports for each in capture.arrivals(port)):
                    seen[int.from_bytes(frame[14:17]) >> 4].append(when)

        changes = [(time.time(), NOMINAL)]
        watch(max(seconds, 2))
        for rate in SCHEDULE:
            output.progress(f"The policy {policy}: {rate} Mbit/s")
            changes.append((radio.set_rate(rate), rate))
            watch(seconds * (2 if rate == NOMINAL else 1))
        changes.append((time.time(), NOMINAL))
        watch(0.2)
        spans = zip(changes, changes[1:], changes[2:], strict=False)
        steps = [_judge(policy, before[1], *now, after[0], seen, sink) for before, now, after in spans]
    return steps, _rates(seen, changes)


def _judge(
    policy: str,
    before: int,
    start: float,
    rate: int,
    end: float,
    seen: dict[int, list[float]],
    sink: flows.Sink,
) -> Step:
    def arrivals(name: str, path: str, first: float, last: float) -> list[float]:
        return [when for when in seen[LSPS[name].labels[path]] if first <= when < last]

    were = [name for name in LSPS if arrivals(name, "spare", start - BIN, start)]
    protected = [name for name in LSPS if arrivals(name, "spare", end - BIN, end)]
    moved = [arrivals(name, "spare", start, end)[0] for name in protected if name not in were]
    lost = {name: sink.lost(lsp.dscp, start, end) for name, lsp in LSPS.items()}
    staying = sum(lost[name] for name in LSPS if (name in were) == (name in protected))
    balance = round(1000 * (max(moved) - start), 2) if moved else None
    return Step(policy, before, rate, protected, balance, staying, sum(lost.values()) - staying, start, end)


def _rates(seen: dict[int, list[float]], changes: list[tuple[float, int]]) -> dict[str, list[float]]:
    start = changes[0][0]
    count = int((changes[-1][0] - start) / BIN)
    series = {"radio": [float([r for at, r in changes if at <= start + n * BIN][-1]) for n in range(count)]}
    for path, title in (("work", "on the radio"), ("spare", "on protection")):
        for name, lsp in LSPS.items():
            bins = [0] * count
            for place in (int((when - start) / BIN) for when in seen[lsp.labels[path]]):
                bins[min(max(place, 0), count - 1)] += place < count
            series[f"{name} ({lsp.mbps}) {title}"] = [round(each * _SIZE * 8 / BIN / 1e6, 2) for each in bins]
    return series
