"""forz top: elements, ports, lag and rates, live."""

import contextlib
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
from nem.commands.target import InLab, Socket, connect, finite

app = typer.Typer()

_RATES = {"RX pkt/s": "rx_packets", "RX bit/s": "rx_bytes", "TX pkt/s": "tx_packets", "TX bit/s": "tx_bytes"}
_ELEMENTS: Columns = {**inspection.ELEMENTS, "ROUTES/s": "growth"}
_PORTS: Columns = {
    **{name: inspection.PORTS[name] for name in ("PORT", "STATE", "CARRIER")},
    **_RATES,
    "DROPS/s": "drops",
}
_TROUBLE = ("lost", "incomplete", "failed", "missing", "no ce")


@dataclass
class Sample:
    time: float = 0.0
    status: Row = field(default_factory=dict)
    ports: list[Row] = field(default_factory=list)
    traffic: dict[str, Row] = field(default_factory=dict)

    @staticmethod
    def take(client: Client) -> "Sample":
        status = client.call("status")
        if status["ne"] is None:
            return Sample(time.monotonic(), status)
        ports = list(client.stream("ports"))
        traffic = {row["name"]: row for row in client.stream("traffic")}
        return Sample(time.monotonic(), status, ports, traffic)


def _short(value: float) -> str:
    for unit in ("", "k", "M"):
        if abs(value) < 999.5:
            return f"{value:.3g}{unit}" if unit else f"{value:.0f}"
        value /= 1000
    return f"{value:.3g}G"


def screen(old: Sample, new: Sample) -> list[str]:
    def rate(before: Row, after: Row, *keys: str, signed: bool = False) -> str | None:
        if any(each.get(key) is None for key in keys for each in (before, after)):
            return None
        grown = sum(after[key] - before[key] for key in keys) * (8 if keys[0].endswith("bytes") else 1)
        return _short(grown / (new.time - old.time)) if signed or grown >= 0 else None

    status = new.status
    earlier = {row["name"]: row for row in old.status.get("elements", [])}
    elements = [
        {**row, "growth": rate(earlier.get(row["name"], {}), row, "routes", signed=True)}
        for row in status["elements"]
    ]
    ports = []
    for port in new.ports:
        pair = [each.traffic.get(port["name"], {}) for each in (old, new)]
        rates = {key: rate(pair[0], pair[1], key) for key in _RATES.values()}
        ports.append({**port, **rates, "drops": rate(pair[0], pair[1], "rx_dropped", "tx_dropped")})
    frames = [each.status.get("counters", {}).get("frames", {}) for each in (old, new)]
    own = rate(frames[0], frames[1], "sent", "received") or "-"
    heading = (
        f"{status['name']}  NE {status['ne'] or '-'}  transport {status['transport'] or '-'}  "
        f"{'in sync' if status['in_sync'] else 'NOT IN SYNC'}  own traffic {own} pkt/s"
    )
    warnings = [f"{row['name']}: {each}" for row in elements for each in row["warnings"]]
    tables = ["", *output.lines(_ELEMENTS, elements), "", *output.lines(_PORTS, ports)]
    return [*map(printable, [heading, *warnings]), *tables]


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
            shown.highlight_regex(r"(?m)^(ELEMENT|PORT) .*", "bold")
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
) -> None:
    """Watch elements, ports, lag and rates."""
    client = connect(context, socket)
    first = Sample.take(client)
    if sys.stdout.isatty() and sys.stdin.isatty() and not once:
        _watch(client, first, interval)
        return
    time.sleep(interval)
    print("\n".join(screen(first, Sample.take(client))))
