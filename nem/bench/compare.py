"""forz bench compare: which figures of two results differ by more than their runs do among themselves.

A figure differs if Welch's t-test says so at 99%, and by at least 2%. The level is high since a result has
many figures, of which one in twenty would pass at 95% by chance.
"""

import json
import math
import statistics
from pathlib import Path

from forz.errors import ForzError
from forz.text import read_text
from nem.bench.report import Row, case_of
from nem.commands import output

_MAX_BYTES, _LEAST = 64 * 2**20, 0.02
_CRITICAL = {
    1: 63.66,
    2: 9.925,
    3: 5.841,
    4: 4.604,
    5: 4.032,
    6: 3.707,
    8: 3.355,
    10: 3.169,
    15: 2.947,
    30: 2.75,
}
"""Student's t, two-sided at 99%, by degrees of freedom."""
_CIRCUMSTANCES = ("table", "routes", "fes", "link_rate", "next_hops", "setup", "interval_ms", "speed")
DIFFERS, NOISE, TOO_FEW = "differs", "within_noise", "too_few_runs"
Samples = dict[str, dict[str, list[float]]]
"""By case and by figure."""


def _read(path: Path) -> tuple[Row, Samples]:
    if path.is_dir():
        found = sorted(path.glob("*.json"))
        if len(found) != 1:
            raise ForzError(f"{path} holds {len(found)} results. Name one JSON file, or one run's directory.")
        path = found[0]
    try:
        result = json.loads(read_text(path, "result", _MAX_BYTES))
        about = {"benchmark": str(result["benchmark"])} | {key: result.get(key) for key in _CIRCUMSTANCES}
        return about | result["machine"] | result.get("versions", {}), {
            _name(result, row): _samples(row, result["runs"]) for row in result["results"]
        }
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError, OverflowError):
        raise ForzError(f"{path} is not the JSON that forz bench writes.") from None


def _name(result: Row, row: Row) -> str:
    """Whatever has its default is left out, so that a result of release 0.1.0 has the same names."""
    case = case_of(row)
    if row.get("job") and row["system"] == "forz":
        case.setdefault("transport", result["transport"])
    kept = {k: v for k, v in case.items() if v not in (None, 0) and (k, v) != ("size", result["routes"])}
    return " ".join(v if isinstance(v, str) else f"{k}={v:g}" for k, v in kept.items())


def _samples(row: Row, runs: int) -> dict[str, list[float]]:
    """Release 0.1.0 kept only the least, the median and the most, which is all there was of three runs."""
    if "samples" not in row:
        return {"seconds": [float(row[key]) for key in ("seconds", "seconds_min", "seconds_max")[:runs]]}
    found = {key: [float(each[key]) for each in row["samples"]] for key in row["samples"][0]}
    if not all(math.isfinite(value) for values in found.values() for value in values):
        raise ValueError
    return found


def verdict(a: list[float], b: list[float]) -> str:
    if min(len(a), len(b)) < 2:
        return TOO_FEW
    means = statistics.fmean(a), statistics.fmean(b)
    errors = [statistics.variance(each) / len(each) for each in (a, b)]
    if abs(means[1] - means[0]) <= _LEAST * abs(means[0]):
        return NOISE
    if not any(errors):
        return DIFFERS
    freedom = sum(errors) ** 2 / (errors[0] ** 2 / (len(a) - 1) + errors[1] ** 2 / (len(b) - 1))
    critical = min(value for least, value in _CRITICAL.items() if least <= max(round(freedom), 1))
    return DIFFERS if abs(means[1] - means[0]) > critical * math.sqrt(sum(errors)) else NOISE


def compare(first: Path, second: Path) -> Row:
    (about_a, a), (about_b, b) = _read(first), _read(second)
    if about_a["benchmark"] != about_b["benchmark"]:
        raise ForzError(
            f"{first} is of bench {about_a['benchmark']}, and {second} of bench {about_b['benchmark']}."
        )
    figures = []
    for case in (each for each in a if each in b):
        for figure in (each for each in a[case] if each in b[case]):
            before, after = (statistics.median(each[case][figure]) for each in (a, b))
            change = round(after / before - 1, 4) if before else None
            found = verdict(a[case][figure], b[case][figure])
            figures.append(
                {"case": case, "figure": figure, "a": before, "b": after, "change": change, "verdict": found}
            )
    return {
        "benchmark": about_a["benchmark"],
        "circumstances": {k: [v, about_b[k]] for k, v in about_a.items() if about_b.get(k, v) != v},
        "figures": figures,
        "only_in_a": [each for each in a if each not in b],
        "only_in_b": [each for each in b if each not in a],
    }


def show(found: Row) -> None:
    for name, (a, b) in found["circumstances"].items():
        output.say(f"They differ in {name}: {a}, and {b}.")
    verdicts = [each["verdict"] for each in found["figures"]]
    columns: output.Columns = {
        "CASE": "case",
        "FIGURE": "figure",
        "A": lambda row: f"{row['a']:.5g}",
        "B": lambda row: f"{row['b']:.5g}",
        "CHANGE": lambda row: None if row["change"] is None else f"{row['change']:+.0%}",
    }
    if DIFFERS in verdicts:
        output.table(columns, [each for each in found["figures"] if each["verdict"] == DIFFERS])
    output.say(f"{verdicts.count(DIFFERS)} of {len(verdicts)} figures differ beyond the noise.")
    if TOO_FEW in verdicts:
        output.say(f"{verdicts.count(TOO_FEW)} have one run only, so their noise is unknown. Use --runs 5.")
    for side in "ab":
        if cases := found[f"only_in_{side}"]:
            output.say(f"Only in {side.upper()}: {', '.join(cases)}")
