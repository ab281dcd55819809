"""Writes a result. Each run has a directory of its own, and links in --out lead to the latest run's files."""

import csv
import itertools
import json
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

from nem.bench import page, plots
from nem.bench.report import Row, case_of

_ENDINGS = (".json", ".csv", ".html", *(f".{form}" for form in plots.FORMATS))


def write(out: Path, result: Row, charts: Iterable[plots.Chart | plots.Timeline]) -> Path:
    name, charts = result["benchmark"], list(charts)
    home = _new_directory(out, name, datetime.fromisoformat(result["date"]))
    (home / f"{name}.json").write_text(json.dumps(result, indent=2) + "\n")
    shared = {key: result[key] for key in ("table", "routes", "runs")} | result["machine"]
    rows = [{key: value for key, value in row.items() if key != "samples"} for row in result["results"]]
    _write_csv(home / f"{name}.csv", [row | shared for row in rows])
    samples = [
        case_of(row) | {"run": number} | sample
        for row in result["results"]
        for number, sample in enumerate(row["samples"], 1)
    ]
    _write_csv(home / f"{name}-samples.csv", samples)
    _clear(out, name)
    try:
        for chart in charts:
            plots.draw(home, chart, result)
        pictures = [(chart.title, (home / f"{chart.name}.svg").read_bytes()) for chart in charts]
        (home / f"{name}.html").write_text(page.render(result, pictures), "utf-8", "replace")
    finally:
        for file in home.iterdir():
            if not (out / file.name).exists():
                (out / file.name).symlink_to(file.relative_to(out))
    return home


def _new_directory(out: Path, name: str, when: datetime) -> Path:
    stem = f"{name}-{when:%Y%m%d-%H%M%S}"
    for number in itertools.count(1):
        try:
            (home := out / (stem if number == 1 else f"{stem}-{number}")).mkdir()
        except FileExistsError:
            continue
        break
    return home


def _clear(out: Path, name: str) -> None:
    """Release 0.1.0 wrote its files straight into --out. They move into a directory, as those of any run."""
    ours = [
        each
        for each in out.iterdir()
        if each.suffix in _ENDINGS and (each.stem == name or each.stem.startswith(f"{name}-"))
    ]
    for link in (
        each for each in ours if each.is_symlink() and each.readlink().parent.name.startswith(f"{name}-")
    ):
        link.unlink()
    older = [each for each in ours if each.is_file() and (each.stem == name or each.suffix == ".png")]
    if older:
        home = _new_directory(out, name, datetime.fromtimestamp(older[0].stat().st_mtime, UTC))
        for file in older:
            file.rename(home / file.name)


def _write_csv(path: Path, rows: list[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)


def _inert(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@") else value
