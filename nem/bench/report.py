"""What a benchmark's result holds beside its figures: their samples, and where and how they were taken."""

import contextlib
import importlib.metadata
import os
import platform
import re
import shlex
import statistics
import subprocess
import sys
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from forz import __version__
from nem.commands.output import Columns

Row = dict[str, Any]
_PROGRAMS = {
    "frr": ["/usr/lib/frr/zebra", "--version"],
    "bird": ["bird", "--version"],
    "bird3": ["bird3", "--version"],
    "nftables": ["nft", "--version"],
    "libnorm": ["dpkg-query", "--show", "--showformat=${Version}", "libnorm1"],
}
_PACKAGES = ("msgspec", "pyzmq", "zstandard")
_SETTINGS = (
    "sweep", "job", "system", "transport", "fes", "size", "batch", "compression", "norm_rate", "loss",
    "parity", "method", "processes", "packing", "ports",
)  # fmt: skip
TIME_COLUMNS: Columns = {
    "SECONDS": lambda row: f"{row['seconds']:.3f}",
    "SPREAD": lambda row: f"{row['seconds_min']:.3f} to {row['seconds_max']:.3f}",
}


def case_of(row: Row) -> Row:
    """What a row has measured, as against what it has found."""
    return {key: value for key, value in row.items() if key in _SETTINGS}


def summarise(runs: Sequence[Mapping[str, float]]) -> Row:
    """The median of each figure, the spread of the time, and every sample."""
    times = [run["seconds"] for run in runs]
    medians = {key: round(statistics.median(run[key] for run in runs), 5) for key in runs[0]}
    ends = {"seconds": 0, "seconds_min": round(min(times), 5), "seconds_max": round(max(times), 5)}
    return (
        ends | medians | {"samples": [{key: round(value, 7) for key, value in run.items()} for run in runs]}
    )


def spread(name: str, times: Sequence[float]) -> Row:
    """Of events that took these seconds: the usual columns, and `median_NAME_ms` with its p99 and worst."""
    ordered = sorted(times)
    marks = {
        "median": statistics.median(ordered),
        "p99": ordered[len(ordered) * 99 // 100],
        "worst": ordered[-1],
    }
    in_ms = {f"{mark}_{name}_ms": round(1000 * value, 2) for mark, value in marks.items()}
    return summarise([{"seconds": each} for each in times]) | in_ms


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


def circumstances() -> Row:
    return {
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "command": shlex.join(["forz", *sys.argv[1:]]),
        "versions": _versions(),
    }


def _versions() -> dict[str, str | None]:
    found = {"forz": __version__, "python": platform.python_version(), "linux": platform.release()}
    programs = {name: _version_of(command) for name, command in _PROGRAMS.items()}
    return found | programs | {name: importlib.metadata.version(name) for name in _PACKAGES}


def _version_of(command: list[str]) -> str | None:
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=30)
        if found := re.search(r"\d+\.\d+[\w.+~-]*", done.stdout + done.stderr):
            return found[0]
    return None


def describe(result: Row) -> str:
    return (
        "{routes:,} routes ({table}), "
        * bool(result["routes"])
        + "the median of {runs} runs, on {cores} cores of {cpu} with {memory_gib} GiB, Linux {linux}, "
        "Python {python}"
    ).format_map(result | result["machine"])
