"""A benchmark's result as JSON, CSV and plots, with the machine that it ran on."""

import csv
import json
import os
import platform
import re
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from forz import __version__
from nem.commands.output import Columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Row = dict[str, Any]
TIME_COLUMNS: Columns = {
    "SECONDS": lambda row: f"{row['seconds']:.3f}",
    "SPREAD": lambda row: f"{row['seconds_min']:.3f} to {row['seconds_max']:.3f}",
}


@dataclass(frozen=True)
class Chart:
    name: str
    title: str
    axis: str
    points: list[tuple[str, str, Row]]
    """Each is a series, a place on the axis, and a row with times."""


@dataclass(frozen=True)
class Timeline:
    name: str
    title: str
    unit: str
    step: float
    series: dict[str, list[float]]
    """A value every `step` seconds."""


def summarise(runs: Sequence[Mapping[str, float]]) -> Row:
    """The median of each figure, and the spread of the time."""
    times = [run["seconds"] for run in runs]
    medians = {key: round(statistics.median(run[key] for run in runs), 5) for key in runs[0]}
    return {"seconds": 0, "seconds_min": round(min(times), 5), "seconds_max": round(max(times), 5)} | medians


def spread(name: str, times: Sequence[float]) -> Row:
    """Of events that took these seconds: the usual columns, and `median_NAME_ms` with its p99 and worst."""
    ordered = sorted(times)
    marks = {
        "median": statistics.median(ordered),
        "p99": ordered[len(ordered) * 99 // 100],
        "worst": ordered[-1],
    }
    in_ms = {f"{mark}_{name}_ms": round(1000 * value, 2) for mark, value in marks.items()}
    return summarise([{"seconds": each} for each in ordered]) | in_ms


def machine() -> Row:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.M)
    return {
        "cpu": model[1] if model else platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
        "memory_gib": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30),
        "linux": platform.release(),
        "python": platform.python_version(),
        "forz": __version__,
    }


def describe(result: Row) -> str:
    return (
        "{routes:,} routes ({table}), "
        * bool(result["routes"])
        + "the median of {runs} runs, on {cores} cores of {cpu} with {memory_gib} GiB, Linux {linux}, "
        "Python {python}"
    ).format_map(result | result["machine"])


def write(directory: Path, result: Row, charts: Iterable[Chart | Timeline]) -> None:
    name = result["benchmark"]
    (directory / f"{name}.json").write_text(json.dumps(result, indent=2) + "\n")
    shared = {key: result[key] for key in ("table", "routes", "runs")} | result["machine"]
    rows = [{key: _inert(value) for key, value in (row | shared).items()} for row in result["results"]]
    with (directory / f"{name}.csv").open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    for chart in charts:
        _plot(directory / f"{chart.name}.png", chart, result)


def _inert(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@") else value


def _plot(path: Path, chart: Chart | Timeline, result: Row) -> None:
    from matplotlib.figure import Figure  # slow to import

    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    if isinstance(chart, Chart):
        _bars(axes, chart)
    else:
        _lines(axes, chart)
    axes.grid(axis="y", alpha=0.3)
    footer = "{cores} cores of {cpu}, Linux {linux}" + ", {runs} runs" * isinstance(chart, Chart)
    figure.supxlabel(footer.format_map(result | result["machine"]), fontsize=7, parse_math=False)
    figure.savefig(path, dpi=90, metadata={"Software": None})


def _lines(axes: "Axes", chart: Timeline) -> None:
    for name, values in chart.series.items():
        axes.plot([n * chart.step for n in range(len(values))], values, label=name, drawstyle="steps-post")
    axes.set(title=chart.title, xlabel="seconds", ylabel=chart.unit)
    axes.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))


def _bars(axes: "Axes", chart: Chart) -> None:
    series = list(dict.fromkeys(name for name, _, _ in chart.points))
    places = list(dict.fromkeys(place for _, place, _ in chart.points))
    width = 0.8 / len(series)
    for number, name in enumerate(series):
        own = [(places.index(place), row) for each, place, row in chart.points if each == name]
        spread = [
            [row["seconds"] - row["seconds_min"] for _, row in own],
            [row["seconds_max"] - row["seconds"] for _, row in own],
        ]
        lefts = [place + (number + 0.5) * width - 0.4 for place, _ in own]
        axes.bar(lefts, [row["seconds"] for _, row in own], width, yerr=spread, label=name, capsize=2)
    axes.set_xticks(range(len(places)), places)
    axes.set(title=chart.title, xlabel=chart.axis, ylabel="seconds (median, least and most)", axisbelow=True)
    axes.legend()
