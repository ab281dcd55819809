"""The forz bench commands."""

import os
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

import transports
from forz.errors import ForzError
from forz.protocol.declared import METHODS
from forz.text import parse_rate, suggest
from nem.bench import reader, report, table
from nem.bench.table import MAX_ROUTES, Table
from nem.commands import output
from nem.commands.target import Json, finite, wants_json

DEFAULT_ROUTES = 100_000
MAX_FES = 200
MAX_GENERATED = 2_000_000

app = typer.Typer(help="Measure Forz, in a lab of its own.", no_args_is_help=True)
TableFile = Annotated[
    Path | None,
    typer.Option(
        "--table", metavar="FILE", help="A prefix list, 'ip route' output or an MRT dump. Default: generated."
    ),
]
Routes = Annotated[
    int | None,
    typer.Option(
        min=1, max=MAX_ROUTES, metavar="N", help="The first N routes. Default: all of a file, or 100,000."
    ),
]
Runs = Annotated[int, typer.Option(min=1, max=100, metavar="N", help="How often to measure each case.")]
Fes = Annotated[int, typer.Option(min=1, max=MAX_FES, metavar="N", help="How many FEs, at most.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="Where the JSON, the CSV and the plots go.")]
Seconds = Annotated[float, typer.Option(min=0.05, max=60, metavar="S", callback=finite, help="Of each load.")]
Cuts = Annotated[int, typer.Option(min=1, max=10_000, metavar="N", help="How often to cut the link.")]
OUT = Path("forz-bench")


def _choose(what: str, given: Iterable[str] | None, known: Collection[str]) -> list[str]:
    chosen = list(dict.fromkeys(word.strip().lower() for each in given or known for word in each.split(",")))
    for word in chosen:
        if word not in known:
            raise ForzError(f"there is no {what} '{word}'. {suggest(word, known)}")
    return chosen


def _load(file: Path | None, count: int | None) -> Table:
    if file is None:
        if (count or 0) > MAX_GENERATED:
            raise ForzError(
                f"a generated table has at most {MAX_GENERATED:,} routes. Give a file with --table."
            )
        return table.generate(count or DEFAULT_ROUTES)
    routes = reader.read(file)
    if count and count > len(routes.prefixes):
        routes.warnings.append(f"{file} has only {len(routes.prefixes):,} prefixes")
    routes.prefixes = routes.prefixes[:count]
    return routes


def _conduct(
    name: str, routes: Table, runs: int, out: Path, as_json: bool, measure: Callable[[], dict[str, Any]],
    show: Callable[[dict[str, Any]], None],
    charts: Callable[[dict[str, Any]], Iterable[report.Chart | report.Timeline]],
) -> None:  # fmt: skip
    for warning in routes.warnings:
        output.progress(f"forz: warning: {warning}")
    if os.geteuid():
        raise ForzError("a benchmark needs root, to make network namespaces. Run this with sudo.")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ForzError(f"cannot make the directory {out}: {error.strerror}. Check --out.") from None
    about = {
        "benchmark": name,
        "machine": report.machine(),
        "table": routes.name,
        "warnings": routes.warnings,
    }
    result = about | {"routes": len(routes.prefixes), "runs": runs} | measure()
    if as_json:
        output.json_value(result)
    else:
        output.say(report.describe(result))
        show(result)
    report.write(out, result, charts(result))
    output.progress(f"The JSON, the CSV and the plots are in {out}.")


@app.command("transport")
def transport_command(
    context: typer.Context,
    file: TableFile = None,
    routes: Routes = None,
    fes: Fes = 16,
    rate: Annotated[str, typer.Option(metavar="RATE", help="The CE's control link, such as 1G.")] = "100M",
    names: Annotated[
        list[str] | None, typer.Option("--transport", metavar="NAME", help="Default: all.")
    ] = None,
    sweeps: Annotated[
        list[str] | None,
        typer.Option(
            "--sweep", metavar="NAME", help="fes, batch, compression, norm-rate or loss. Default: all."
        ),
    ] = None,
    next_hops: Annotated[int, typer.Option(min=1, max=250, metavar="N", help="Mixed at random.")] = 16,
    runs: Runs = 3,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """Communication alone, to FEs that check what they get and discard it."""
    from nem.bench import transport  # it imports pyroute2, which no other command should wait for

    try:
        bits = parse_rate(rate)
    except ValueError as error:
        raise ForzError(f"{error}. Check --rate.") from None
    chosen = _choose("transport", names, transports.MODULES)
    for name in chosen:
        transports.check(name)
    plan = transport.Plan(chosen, _choose("sweep", sweeps, transport.SWEEPS), fes, bits, next_hops, runs)
    loaded = _load(file, routes)
    _conduct(
        "transport", loaded, runs, out, wants_json(context, as_json),
        lambda: transport.run(loaded, plan), transport.show, transport.charts,
    )  # fmt: skip


@app.command("install")
def install_command(
    context: typer.Context,
    file: TableFile = None,
    routes: Routes = None,
    fes: Fes = 1,
    transport: Annotated[str, typer.Option(metavar="NAME", help="Forz's transport.")] = "tcp",
    systems: Annotated[
        list[str] | None,
        typer.Option("--system", metavar="NAME", help="kernel, forz, bird or frr. Default: all."),
    ] = None,
    runs: Runs = 3,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """Until the routes are installed and acknowledged, beside the bare kernel, BIRD and FRR."""
    from nem.bench import install
    from nem.bench.systems import SYSTEMS

    transports.check(transport)
    chosen = _choose("system", systems, SYSTEMS)
    loaded = _load(file, routes)
    install.drop_reserved(loaded)
    _conduct(
        "install", loaded, runs, out, wants_json(context, as_json),
        lambda: install.run(loaded, chosen, fes, transport, runs), install.show, install.charts,
    )  # fmt: skip


@app.command("forward")
def forward_command(
    context: typer.Context,
    file: TableFile = None,
    routes: Routes = None,
    systems: Annotated[
        list[str] | None,
        typer.Option("--system", metavar="NAME", help="linux, kernel, pcap, bpf or x10. Default: all."),
    ] = None,
    setup: Annotated[
        str,
        typer.Option(metavar="NAME", help="plain, nat, rules (1,000 stateless ones) or set (of 100,000)."),
    ] = "plain",
    seconds: Seconds = 2.0,
    runs: Runs = 3,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """Packets a second, TCP, table load and memory for each kind of FE, beside a plain Linux router."""
    from nem.bench import forward, install, setups

    chosen = _choose("system", systems, forward.SYSTEMS)
    _choose("setup", [setup], setups.NAMES)
    loaded = _load(file, routes)
    install.drop_reserved(loaded)
    _conduct(
        "forward", loaded, runs, out, wants_json(context, as_json),
        lambda: forward.run(loaded, chosen, runs, seconds, setup), forward.show, forward.charts,
    )  # fmt: skip


def _numbers(flag: str, text: str, low: int, high: int) -> list[int]:
    words = text.replace(",", " ").split()
    if not words or not all(
        word.isascii() and word.isdigit() and low <= int(word[:9]) <= high for word in words
    ):
        raise ForzError(f"{flag} takes whole numbers from {low} to {high}, with commas between.")
    return sorted(set(map(int, words)))


@app.command("bgp")
def bgp_command(
    context: typer.Context,
    file: TableFile = None,
    routes: Routes = None,
    methods: Annotated[
        list[str] | None,
        typer.Option("--method", metavar="NAME", help=f"{', '.join(METHODS)}. Default: all."),
    ] = None,
    processes: Annotated[str, typer.Option(metavar="N,...", help="How many bgpds.")] = "1,2,4,8,14",
    packing: Annotated[str, typer.Option(metavar="N,...", help="Routes an UPDATE.")] = "1,5,20",
    runs: Runs = 1,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """A table into several bgpds through the session manager, beside one plain bgpd."""
    from nem.bench import bgp, install

    counts, packings = _numbers("--processes", processes, 1, 32), _numbers("--packing", packing, 1, 200)
    plan = bgp.cases(_choose("method", methods, METHODS), counts, packings)
    loaded = _load(file, routes)
    install.drop_reserved(loaded)
    _conduct(
        "bgp",
        loaded,
        runs,
        out,
        wants_json(context, as_json),
        lambda: bgp.run(loaded, plan, runs),
        bgp.show,
        bgp.charts,
    )


@app.command("bfd")
def bfd_command(
    context: typer.Context,
    interval: Annotated[float, typer.Option(min=3.3, max=1000, metavar="MS", callback=finite)] = 10.0,
    cuts: Cuts = 40,
    sessions: Annotated[int, typer.Option(min=0, max=4000, metavar="N", help="To hold on one FE.")] = 1000,
    seconds: Seconds = 10.0,
    file: TableFile = None,
    routes: Routes = None,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """Time to detection and false flaps beside FRR and BIRD, sessions held, and the latency's error."""
    from nem.bench import bfd, install

    loaded = _load(file, routes)
    install.drop_reserved(loaded)
    _conduct(
        "bfd", loaded, cuts, out, wants_json(context, as_json),
        lambda: bfd.run(loaded, interval, cuts, sessions, seconds), bfd.show, bfd.charts,
    )  # fmt: skip


@app.command("protection")
def protection_command(
    context: typer.Context,
    interval: Annotated[float, typer.Option(min=3.3, max=200, metavar="MS", callback=finite)] = 3.3,
    cuts: Cuts = 30,
    policies: Annotated[
        list[str] | None, typer.Option("--policy", metavar="NAME", help="rate or queue. Default: both.")
    ] = None,
    seconds: Annotated[
        float, typer.Option(min=0.5, max=60, metavar="S", callback=finite, help="Of each fade.")
    ] = 3.5,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """The traffic's gap when an LSP is cut, and balancing off a fading radio by each policy."""
    from nem.bench import protection

    chosen = _choose("policy", policies, ("rate", "queue"))
    _conduct(
        "protection", Table("", [], []), cuts, out, wants_json(context, as_json),
        lambda: protection.run(interval, cuts, chosen, seconds), protection.show, protection.charts,
    )  # fmt: skip
