"""Tables for people and JSON for programs, from the same rows."""

import itertools
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from forz.text import printable

Row = Mapping[str, Any]
Columns = Mapping[str, str | Callable[[Row], object]]
"""Each heading, with a row's key or a function of the row."""

_MEASURED_ROWS = 1000


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        value = ", ".join(map(str, value))
    return "-" if value in (None, "") else printable(str(value))


def lines(columns: Columns, rows: Iterable[Row]) -> Iterator[str]:
    """The widths come from the first rows, so that a whole routing table can stream through."""
    cells = ([_cell(get(row) if callable(get) else row.get(get)) for get in columns.values()] for row in rows)
    first = [list(columns), *itertools.islice(cells, _MEASURED_ROWS)]
    widths = [max(map(len, column)) for column in zip(*first, strict=True)]
    for line in itertools.chain(first, cells):
        yield "  ".join(map(str.ljust, line, widths)).rstrip()


def table(columns: Columns, rows: Iterable[Row]) -> None:
    for line in lines(columns, rows):
        print(line)


def json_value(value: object) -> None:
    print(json.dumps(value, indent=2))


def rows(as_json: bool, columns: Columns, items: Iterable[Row]) -> None:
    if not as_json:
        table(columns, items)
        return
    separator = "[\n "
    for item in items:
        sys.stdout.write(separator + json.dumps(item))
        separator = ",\n "
    print("[]" if separator.startswith("[") else "\n]")


def say(text: str) -> None:
    print(printable(text), flush=True)


def progress(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)
