"""forz capture."""

import base64
import contextlib
import itertools
import math
import os
import secrets
import select
import signal
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import typer

from forz.client import Client
from forz.errors import ForzError, Rejected
from forz.protocol import services
from forz.protocol.capture import MAX_LENGTH, MAX_RATE, Reading
from forz.text import suggest
from nem.capture import pcapng
from nem.capture.filters import compile_filter
from nem.capture.merge import Merger
from nem.commands import output
from nem.commands.output import Row
from nem.commands.target import InLab, Socket, connect, finite

app = typer.Typer()
_TURN, _WITHOUT_A_DAEMON = 0.05, 30.0


def _split(words: list[str], ports: list[Row]) -> tuple[list[Row], list[str]]:
    """The ports that the first words name, and the other words."""
    known = {"any": ports} | {n: [e] for e in ports for n in (e["name"], f"{e['fe']}:{e['port']}")}
    named = list(itertools.takewhile(known.__contains__, words))
    if not ports:
        raise ForzError("the router has no port.")
    if not named:
        names = ["any", *(each["name"] for each in ports)]
        raise ForzError(f"the router has no port {words[0]}. {suggest(words[0], names)}")
    return list({each["index"]: each for word in named for each in known[word]}.values()), words[len(named) :]


@dataclass
class _Run:
    client: Client
    arguments: dict[str, object]
    merger: Merger = field(default_factory=Merger)
    turn: int = 0
    failing_since: float = math.inf

    def read(self, *, last: bool = False) -> None:
        """A CE that restarts meanwhile costs no frame, since the FEs keep them."""
        asked = time.time_ns()
        try:
            rows = list(self.client.stream("capture", turn=self.turn, last=last, **self.arguments))
            readings, answered = services.from_rows(Reading, rows), time.time_ns()
            if not self.turn and all(each.error for each in readings):
                raise ForzError(" ".join(f"{each.fe} cannot capture: {each.error}" for each in readings))
            for note in (n for each in readings for n in self.merger.take(each, asked, answered)):
                output.progress(note)
        except (ForzError, Rejected) as error:
            self.failing_since = min(self.failing_since, time.monotonic())
            if not self.turn or time.monotonic() > self.failing_since + _WITHOUT_A_DAEMON:
                raise ForzError(str(error)) from None
        else:
            self.turn, self.failing_since = self.turn + 1, math.inf


@contextlib.contextmanager
def _signals() -> Iterator[list[int]]:
    """They only ask for the end, so that the file is whole."""
    heard: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

    def hear(number: int, _: object) -> None:
        heard.append(number)
        signal.signal(number, signal.SIG_DFL)

    before = {each: signal.signal(each, hear) for each in numbers}
    try:
        yield heard
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _copy(run: _Run, ports: list[Row], out: int, count: float, seconds: float, stops: list[int]) -> int:
    """Returns how many frames were written."""
    places, written = {each["index"]: place for place, each in enumerate(ports)}, 0
    end, reader = time.monotonic() + seconds, select.poll()
    reader.register(out, 0)
    with contextlib.suppress(BrokenPipeError), open(out, "wb") as file:
        file.write(pcapng.start([each["name"] for each in ports]))
        is_last = False
        while not is_last and written < count:
            file.flush()
            is_last = bool(reader.poll(1000 * _TURN) or stops) or time.monotonic() > end
            run.read()
            for frame in run.merger.due(None if is_last else time.time_ns()):
                if frame.port in places and written < count:
                    file.write(pcapng.packet(places[frame.port], frame))
                    written += 1
    return written


@app.command()
def capture(
    context: typer.Context,
    words: Annotated[
        list[str],
        typer.Argument(metavar="PORT... [FILTER]", help="Ports, or any; then a filter of tcpdump's."),
    ],
    count: Annotated[
        int | None, typer.Option("--count", "-c", min=1, metavar="N", help="End after this many frames.")
    ] = None,
    duration: Annotated[
        float,
        typer.Option(min=0, metavar="S", callback=finite, show_default=False, help="End after this long."),
    ] = math.inf,
    out: Annotated[
        Path | None, typer.Option("--out", "-w", metavar="FILE", help="Default: standard output.")
    ] = None,
    rate: Annotated[
        int, typer.Option(min=1, max=MAX_RATE, metavar="N", help="The most frames a second from each FE.")
    ] = 5000,
    snaplen: Annotated[
        int, typer.Option("--snaplen", "-s", min=14, max=MAX_LENGTH, metavar="BYTES", help="Of each frame.")
    ] = MAX_LENGTH,
    socket: Socket = None,
    _lab: InLab = None,
) -> None:
    """Capture frames on the real ports, as one pcapng stream."""
    client, to_file = connect(context, socket), out and str(out) != "-"
    known = list(client.stream("ports"))
    ports, rest = _split(words, known)
    try:
        program = base64.b64encode(compile_filter(" ".join(rest), snaplen)).decode()
    except ForzError as error:
        guess = suggest(rest[0], (each["name"] for each in known)) if rest else ""
        hint = f" Nor is {rest[0]} a port. {guess}" if guess.startswith("Did") else ""
        raise ForzError(f"{error}{hint}") from None
    if not to_file and os.isatty(1):
        raise ForzError("a capture is not text. Add --out FILE, or: | tshark -r -")
    indexes = " ".join(str(each["index"]) for each in ports)
    run = _Run(client, {"name": secrets.token_hex(8), "ports": indexes, "program": program, "rate": rate})
    with _signals() as stops:
        run.read()
        try:
            file = (
                os.open(out, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600) if out and to_file else os.dup(1)
            )
            output.progress(f"Capturing on {', '.join(words[: len(words) - len(rest)])}.")
            written = _copy(run, ports, file, count or math.inf, duration, stops)
            missed = run.merger.missed(with_unread=written != count)
        finally:
            with contextlib.suppress(ForzError):
                run.read(last=True)
    where = ", ".join(f"{n:,} on {fe}" for fe, n in missed.items())
    advice = f" ({where}). Narrow the filter, raise --rate, or lower --snaplen" * bool(missed)
    output.progress(f"{written:,} frames captured, and {sum(missed.values()):,} missed{advice}.")
    raise typer.Exit(130 * (signal.SIGINT in stops))
