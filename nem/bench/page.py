"""A result as one HTML page, which needs no other file, no script and no network."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

from nem.bench.report import Row, describe

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color:
#222 } img { width: 100%; max-width: 50rem; display: block; margin: 1rem 0 } div { overflow-x: auto;
margin-bottom: 1rem } table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .6rem; border-bottom: 1px solid #ddd; text-align: left; white-space: nowrap } code {
overflow-wrap: anywhere }
"""
_TOLD_ELSEWHERE = ("benchmark", "command", "date", "machine", "versions", "warnings", "results")


def _text(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return "" if value is None else escape(str(value))


def _table(heads: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    lines = ["".join(f'<th scope="col">{escape(each.replace("_", " "))}</th>' for each in heads)]
    lines += ("".join(f"<td>{_text(each)}</td>" for each in row) for row in rows)
    return "<div><table>" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table></div>"


def _of_rows(rows: list[Row]) -> str:
    known = dict.fromkeys(key for row in rows for key in row)
    keys = [key for key in known if any(row.get(key) is not None for row in rows)]
    return _table(keys, (map(row.get, keys) for row in rows))


def render(result: Row, pictures: list[tuple[str, bytes]]) -> str:
    """Each picture is a title and an SVG file."""
    title = f"forz bench {escape(result['benchmark'])}"
    rest = {key: value for key, value in result.items() if key not in _TOLD_ELSEWHERE}
    rows = [
        {key: value for key, value in row.items() if key != "samples"}
        | {"seconds of each run": [each["seconds"] for each in row["samples"][:50]]}
        for row in result["results"]
    ]
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style><h1>{title}</h1>',
        f"<p>{escape(result['date'])}: {escape(describe(result))}.</p>",
        f"<p><code>{escape(result['command'])}</code></p>",
        *(f"<p><strong>Warning:</strong> {escape(each)}</p>" for each in result["warnings"]),
        *(
            f'<img alt="{escape(name)}" src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}">'
            for name, svg in pictures
        ),
        "<h2>Results</h2><p>Each figure is the median of its runs. The JSON file has every sample.</p>",
        _of_rows(rows),
        *(
            f"<h2>{escape(key)}</h2>{_of_rows(value)}"
            for key, value in rest.items()
            if isinstance(value, list) and value
        ),
        "<h2>Settings and summary</h2>",
        _table(("name", "value"), ((key, v) for key, v in rest.items() if not isinstance(v, list | dict))),
        "<h2>Versions</h2>",
        _table(("name", "version"), result["versions"].items()),
    ]
    return "\n".join([*parts, "</html>\n"])
