"""forz top: elements, ports, lag and rates, live."""

import contextlib
import functools
import os
import select
import sys
import termios
import time
import tty
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated

import typer

from forz.client import Client
from forz.errors import ForzError
from forz.text import printable
from nem.commands import inspection, output
from nem.commands.output import Columns, Row
from nem.commands.ports import PORTS, counted_ports
from nem.commands.target import InLab, Json, Socket, connect, finite, wants_json

app = typer.Typer()

_RATES = {
    "rx_packets_per_second": ("RX pkt/s", "rx_packets"),
    "rx_bits_per_second": ("RX bit/s", "rx_bytes"),
    "tx_packets_per_second": ("TX pkt/s", "tx_packets"),
    "tx_bits_per_second": ("TX bit/s", "tx_bytes"),
    "drops_per_second": ("DROPS/s", "rx_dropped", "tx_dropped"),
}
_TROUBLE = ("lost", "incomplete", "failed", "missing", "no ce")


@dataclass
class Sample:
    time: float = 0.0
    status: Row = field(default_factory=dict)
    ports: list[Row] = field(default_factory=list)
    fabric: list[Row] = field(default_factory=list)

    @staticmethod
    def take(client: Client) -> "Sample":
        sample = Sample(0.0, client.call("status"))
        if sample.status["ne"] is not None:
            sample.ports = counted_ports(client)
            with contextlib.suppress(ForzError):  # the daemon is of release 0.1.0
                sample.fabric = list(client.stream("fabric"))
        sample.time = time.monotonic()
        return sample


def rates(old: Sample, new: Sample) -> Row:
    """What --json prints. A rate is null unless both samples have its count."""

    def rate(before: Row, after: Row, *keys: str, signed: bool = False) -> float | None:
        if any(each.get(key) is None for key in keys for each in (before, after)):
            return None
        grown = sum(after[key] - before[key] for key in keys) * (8 if keys[0].endswith("bytes") else 1)
        return float(round(grown / (new.time - old.time), 1)) if signed or grown >= 0 else None

    def with_rates(before: list[Row], after: list[Row], key: str) -> list[Row]:
        earlier = {row[key]: row for row in before}
        return [
            {
                **row,
                **{name: rate(earlier.get(row[key], {}), row, *keys) for name, (_, *keys) in _RATES.items()},
            }
            for row in after
        ]

    earlier = {row["name"]: row for row in old.status.get("elements", [])}
    before, after = (each.status.get("counters", {}).get("frames", {}) for each in (old, new))
    return {
        **{key: new.status[key] for key in ("name", "ne", "transport", "in_sync")},
        "own_packets_per_second": rate(before, after, "sent", "received"),
        "elements": [
            {**row, "routes_per_second": rate(earlier.get(row["name"], {}), row, "routes", signed=True)}
            for row in new.status["elements"]
        ],
        "ports": with_rates(old.ports, new.ports, "name"),
        "fabric": with_rates(old.fabric, new.fabric, "element"),
    }


def _short(key: str, row: Row) -> str:
    if (value := row[key]) is None:
        return "-"
    for unit in ("", "k", "M"):
        if abs(value) < 999.5:
            return f"{value:.3g}{unit}" if unit else f"{value:.0f}"
        value /= 1000
    return f"{value:.3g}G"


def screen(old: Sample, new: Sample) -> list[str]:
    found = rates(old, new)
    heading = (
        f"{found['name']}  NE {found['ne'] or '-'}  transport {found['transport'] or '-'}  "
        f"{'in sync' if found['in_sync'] else 'NOT IN SYNC'}  "
        f"own traffic {_short('own_packets_per_second', found)} pkt/s"
    )
    warnings = [f"{row['name']}: {each}" for row in found["elements"] for each in row["warnings"]]
    traffic: Columns = {title: functools.partial(_short, key) for key, (title, *_) in _RATES.items()}
    tables: dict[str, Columns] = {
        "elements": {**inspection.ELEMENTS, "ROUTES/s": functools.partial(_short, "routes_per_second")},
        "fabric": {"FABRIC": "{element}:{interface}".format_map, **traffic},
        "ports": {**{name: PORTS[name] for name in ("PORT", "STATE", "CARRIER")}, **traffic},
    }
    lines = [line for key, columns in tables.items() for line in ("", *output.lines(columns, found[key]))]
    return [*map(printable, [heading, *warnings]), *lines]


@contextlib.contextmanager
def _single_keys() -> Iterator[None]:
    saved = termios.tcgetattr(sys.stdin)
    try:
        tty.setcbreak(sys.stdin)
        yield
    finally:
        termios.tcsetattr(sys.stdin, termios.TCSADRAIN, saved)


def _watch(client: Client, old: Sample, interval: float) -> None:
    from rich.live import Live
    from rich.text import Text

    lines, first = screen(Sample(), old), 0
    with _single_keys(), Live(screen=True, auto_refresh=False) as live:
        while True:
            room = max(1, live.console.height - 1)
            first = max(0, min(first, len(lines) - room))
            shown = Text("\n".join([*lines[first : first + room], "q quits, j and k scroll"]), no_wrap=True)
            shown.highlight_regex(r"(?m)^(ELEMENT|FABRIC|PORT) .*", "bold")
            shown.highlight_regex(rf"NOT IN SYNC|  ({'|'.join(_TROUBLE)})  ", "red")
            live.update(shown, refresh=True)
            if select.select([sys.stdin], [], [], interval)[0]:
                key = os.read(sys.stdin.fileno(), 1)
                if key in (b"q", b"Q", b""):
                    return
                first += {b"j": room // 2, b"k": -room // 2}.get(key, 0)
                continue
            try:
                new = Sample.take(client)
                lines, old = screen(old, new), new
            except ForzError as error:  # it may be restarting
                lines = [printable(str(error))]


@app.command()
def top(
    context: typer.Context,
    interval: Annotated[
        float, typer.Option(min=0.1, max=3600, metavar="S", callback=finite, help="Between samples.")
    ] = 1.0,
    once: Annotated[bool, typer.Option("--once", help="Print one screen, as with no terminal.")] = False,
    socket: Socket = None,
    _lab: InLab = None,
    as_json: Json = False,
) -> None:
    """Watch elements, ports, lag and rates. With --json it prints one sample."""
    client = connect(context, socket)
    first, as_json = Sample.take(client), wants_json(context, as_json)
    if sys.stdout.isatty() and sys.stdin.isatty() and not (once or as_json):
        _watch(client, first, interval)
        return
    time.sleep(interval)
    if as_json:
        output.json_value(rates(first, Sample.take(client)))
    else:
        print("\n".join(screen(first, Sample.take(client))))
