"""forz bench protection: the shipped microwave lab, cut silently many times, and then faded by its radio."""

import contextlib
import dataclasses
import itertools
import random
import time
from collections.abc import Iterator
from typing import Any

from forz.api import Router
from nem.bench import capture, fading, flows, plots, processes, report, stage
from nem.bench.fading import LSPS, NOMINAL
from nem.bench.report import Row
from nem.commands import output
from nem.files.tomlfile import Section
from nem.lab.commands import DEMO
from nem.lab.lab import Lab
from nem.lab.node import wait_for

_PROBE = flows.Flow(LSPS["voice"].dscp, 4e6, 100)
"""A packet every 0.2 ms."""
_LIMIT = 0.05


def _lab(interval: float, policy: str, wait_to_restore: float) -> Lab:
    tables: dict[str, Any] = dict(Section.read(DEMO.with_name("microwave.toml"), "lab file").values)
    del tables["name"], tables["host"]["radio"]["radio"]
    for edge in ("west", "east"):
        for lsp in tables["router"][edge]["mpls"]["lsp"]:
            lsp["interval_ms"] = interval
        for group in tables["router"][edge]["mpls"]["protection"]:
            group["wait_to_restore"] = wait_to_restore
    timers = {"sample_ms": interval * 3.33 / 3.3, "damping": wait_to_restore / 8}
    tables["router"]["transit"]["mpls"]["radio"][0] |= {"policy": policy, **timers}
    return stage.build(tables)


@contextlib.contextmanager
def _running(
    interval: float, policy: str, wait_to_restore: float
) -> Iterator[tuple[Lab, capture.BridgedLink]]:
    with _lab(interval, policy, wait_to_restore).building() as lab, contextlib.ExitStack() as stack:
        link = capture.BridgedLink(stack, lab.hosts["radio"], "near", "far")
        lab.start()
        _await_normal(lab)
        yield lab, link


def _await_normal(lab: Lab) -> None:
    def is_normal() -> bool:
        ends = [Router(lab.elements[name].client.path) for name in ("west", "east")]
        states = {each.state for end in ends for each in end.lsps().values()}
        states |= {each.state for end in ends for each in end.protections().values()}
        time.sleep(0.1)
        return states == {"up", "normal"}

    wait_for(is_normal, 60, lambda: "the LSPs did not come up.")


def _oam_bits(lab: Lab, seconds: float) -> float:
    """A second, towards the radio, while there is no traffic."""
    with capture.listen(lab.hosts["radio"], "near") as sock:
        time.sleep(seconds)
        frames = [frame for _, frame in capture.arrivals(sock) if frame[12:14] == b"\x88\x47"]
    return 8 * sum(max(len(frame), 60) for frame in frames) / seconds


def _cut(interval: float, cuts: int) -> tuple[list[Row], float]:
    rows, dscp, pause = list[Row](), _PROBE.dscp, 0.15 + 0.005 * interval
    with _running(interval, "none", 0.1) as (lab, link):
        oam = _oam_bits(lab, 1.0)
        with flows.running(lab.hosts["h1"], lab.hosts["h2"], fading.SINK, [_PROBE], 60 + 10 * cuts) as sink:
            wait_for(lambda: sink.between(dscp), 20, lambda: "no traffic arrives.")
            for _ in range(3 * cuts):
                if len(rows) == cuts:
                    break
                output.progress(f"Cut {len(rows) + 1}")
                _await_normal(lab)
                sink.between(dscp)
                sink.arrivals.clear()
                time.sleep(0.05 + random.uniform(0, interval / 1000))
                start = link.cut()
                time.sleep(pause)
                times = [when for when, _ in sink.between(dscp, start - 0.02)] + [time.time()]
                link.mend()
                gap, since = max(((b - a, a) for a, b in itertools.pairwise(times)), default=(pause, start))
                if lost := sink.lost(dscp, start - 0.02) or (gap > pause / 2):  # or a false flap came first
                    rows.append({"gap": gap, "since": since, "lost": lost})
    return rows, oam


def _stalled(stalls: list[tuple[float, float]], start: float, end: float) -> float:
    return round(1000 * max((b - a for a, b in stalls if a < end and b > start), default=0), 1)


def run(interval: float, cuts: int, policies: list[str], seconds: float) -> Row:
    steps, rates = [], {}
    with processes.stalls() as stalls:
        gaps, oam = _cut(interval, cuts)
        for policy in policies:
            with _running(interval, policy, seconds / 4) as (lab, _):
                played, rates[policy] = fading.play(lab, policy, seconds)
            steps += played
    wait_for(lambda: gaps, 0, lambda: "no cut could be measured: the LSPs kept flapping. Raise --interval.")
    slow = [
        {
            "gap_ms": round(1000 * each["gap"], 2),
            "stall_ms": _stalled(stalls, each["since"], each["since"] + each["gap"]),
        }
        for each in gaps
        if each["gap"] >= _LIMIT
    ]
    marks = report.spread("gap", [each["gap"] for each in gaps])
    lost = sorted(each["lost"] for each in gaps)
    return {
        "interval_ms": interval,
        "cuts": len(gaps),
        **{key: value for key, value in marks.items() if key.endswith("_gap_ms")},
        "packets_per_second": round(_PROBE.bits / 8 / _PROBE.size),
        "median_lost": lost[len(lost) // 2],
        "worst_lost": lost[-1],
        "slow_cuts": slow,
        "oam_kbps": round(oam / 1000, 1),
        "oam_share": round(oam / NOMINAL / 1e6, 5),
        **processes.describe_stalls(stalls),
        "scenario": [
            {key: value for key, value in dataclasses.asdict(each).items() if key not in ("start", "end")}
            | {"stall_ms": _stalled(stalls, each.start, each.end)}
            for each in steps
        ],
        "rates": rates,
        "results": [marks | {"cuts": len(gaps)}],
    }


def show(result: Row) -> None:
    for line in (
        "{cuts} silent cuts at 3 x {interval_ms:g} ms: a median gap of {median_gap_ms:g} ms, and at worst "
        "{worst_gap_ms:g} ms.",
        "Of {packets_per_second:,} packets a second, a cut lost {median_lost}, and at worst {worst_lost}.",
        "The OAM of two LSPs takes {oam_kbps:g} kbit/s, which is {oam_share:.2%} of the link.",
        "The machine stalled {stalls} times, for up to {worst_stall_ms:g} ms.",
    ):
        output.say(line.format_map(result))
    for each in result["slow_cuts"]:
        output.say("A gap of {gap_ms:g} ms came with a stall of {stall_ms:g} ms.".format_map(each))
    columns: output.Columns = {
        "POLICY": "policy",
        "Mbit/s": lambda row: f"{row['from_mbps']} to {row['to_mbps']}",
        "ON PROTECTION": "protected",
        "BALANCE ms": "balance_ms",
        "LOST BY THOSE THAT STAY": "lost_staying",
        "BY THE OTHERS": "lost_moving",
        "STALL ms": "stall_ms",
    }
    output.table(columns, result["scenario"])


def charts(result: Row) -> Iterator[plots.Chart | plots.Timeline]:
    title = f"The gap after a silent cut, at 3 x {result['interval_ms']:g} ms"
    yield plots.Chart("protection", title, "", [("gap", "1:1", result["results"][0])])
    for policy, series in result["rates"].items():
        yield plots.Timeline(f"protection-{policy}", f"The policy '{policy}'", "Mbit/s", fading.BIN, series)
