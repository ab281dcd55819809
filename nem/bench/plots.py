"""A benchmark's plots, at a size for print. Each shows the spread, and every sample."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from nem.bench.report import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMATS = ("png", "svg", "pdf")
_INCHES, _DPI = (7.0, 3.4), 300
_STYLE = {"font.size": 9, "axes.titlesize": 10, "pdf.fonttype": 42, "text.parse_math": False}
_COLOURS = ("#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#f0e442", "#0072b2", "#d55e00", "#999999")
_HATCHES = ("", "///", "...", "xxx", "\\\\\\", "+++", "ooo")
"""So that series can be told apart in grey too."""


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


def draw(directory: Path, chart: Chart | Timeline, result: Row) -> None:
    import matplotlib  # slow to import
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type, unused-ignore]
        figure = Figure(figsize=_INCHES, layout="constrained")
        axes = figure.subplots()
        if isinstance(chart, Chart):
            _bars(axes, chart)
        else:
            _lines(axes, chart)
        axes.grid(axis="y", alpha=0.3)
        axes.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
        footer = "{cores} cores of {cpu}, Linux {linux}" + ", {runs} runs" * isinstance(chart, Chart)
        figure.supxlabel(footer.format_map(result | result["machine"]), fontsize=7)
        for form in FORMATS:
            figure.savefig(directory / f"{chart.name}.{form}", dpi=_DPI)


def _lines(axes: "Axes", chart: Timeline) -> None:
    for name, values in chart.series.items():
        axes.plot([n * chart.step for n in range(len(values))], values, label=name, drawstyle="steps-post")
    axes.set(title=chart.title, xlabel="seconds", ylabel=chart.unit)


def _bars(axes: "Axes", chart: Chart) -> None:
    series = list(dict.fromkeys(name for name, _, _ in chart.points))
    places = list(dict.fromkeys(place for _, place, _ in chart.points))
    width = 0.8 / len(series)
    for number, name in enumerate(series):
        rows = [row for each, _, row in chart.points if each == name]
        middles = [
            places.index(place) + (number + 0.5) * width - 0.4
            for each, place, _ in chart.points
            if each == name
        ]
        spread = [[abs(row[end] - row["seconds"]) for row in rows] for end in ("seconds_min", "seconds_max")]
        axes.bar(
            middles, [row["seconds"] for row in rows], width, yerr=spread, label=name, capsize=2,
            color=_COLOURS[number % len(_COLOURS)], hatch=_HATCHES[number % len(_HATCHES)],
            edgecolor="#444444", linewidth=0.4, error_kw={"linewidth": 0.8},
        )  # fmt: skip
        for middle, row in zip(middles, rows, strict=True):
            times = [each["seconds"] for each in row["samples"]]
            axes.plot([middle] * len(times), times, "k.", markersize=2.5)
    axes.set_xticks(range(len(places)), places)
    axes.set(
        title=chart.title, xlabel=chart.axis, ylabel="seconds (median, range and samples)", axisbelow=True
    )
