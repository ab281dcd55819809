"""The forz bench commands."""

import math
import os
import re
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from forz.errors import ForzError
from forz.naming import MAX_PORTS
from forz.plugins import TRANSPORTS
from forz.protocol.declared import METHODS
from forz.text import parse_rate, suggest
from nem.bench import archive, compare, plots, reader, report, table
from nem.bench.table import MAX_ROUTES, Table
from nem.commands import output
from nem.commands.target import Json, finite, wants_json

DEFAULT_ROUTES = 100_000
MAX_FES, MAX_LOSS = 200, 50
MAX_GENERATED, MAX_ALL_PORTS = 2_000_000, 8192

app = typer.Typer(help="Measure Forz, in a lab of its own.", no_args_is_help=True)
TableFile = Annotated[
    Path | None,
    typer.Option("--table", metavar="FILE", help="A list, CSV, saved table or MRT dump. Default: generated."),
]
Routes = Annotated[
    int | None,
    typer.Option(
        min=1, max=MAX_ROUTES, metavar="N", help="The first N routes. Default: all of a file, or 100,000."
    ),
]
Runs = Annotated[int, typer.Option(min=1, max=100, metavar="N", help="How often to measure each case.")]
Fes = Annotated[int, typer.Option(min=1, max=MAX_FES, metavar="N", help="How many FEs, at most.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="Where each run's results, plots and report go.")]
Seconds = Annotated[float, typer.Option(min=0.05, max=60, metavar="S", callback=finite, help="Of each load.")]
Cuts = Annotated[int, typer.Option(min=1, max=10_000, metavar="N", help="How often to cut the link.")]
Sizes = Annotated[
    str | None, typer.Option(metavar="N,...", help="Measure with the first N routes, for each N.")
]
Losses = Annotated[
    str | None,
    typer.Option("--loss", metavar="PERCENT,...", help="Of what the FEs get on the control network."),
]
OUT = Path("forz-bench")


def _choose(what: str, given: Iterable[str] | None, known: Collection[str]) -> list[str]:
    chosen = list(dict.fromkeys(word.strip().lower() for each in given or known for word in each.split(",")))
    chosen = list(known) if chosen == ["all"] else chosen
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


def _sizes(text: str | None) -> list[int]:
    return [] if text is None else _numbers("--sizes", text, 1, MAX_ROUTES)


def _fitting(sizes: list[int], routes: Table) -> list[int]:
    if sizes and sizes[-1] > len(routes.prefixes):
        routes.warnings.append(
            f"the table has only {len(routes.prefixes):,} usable prefixes, so no size is larger"
        )
    return sorted({min(size, len(routes.prefixes)) for size in sizes})


def _losses(text: str) -> list[float]:
    words = text.replace(",", " ").replace("%", " ").split()
    if not words or not all(
        re.fullmatch(r"[0-9]{0,2}\.?[0-9]{1,4}", each) and float(each) <= MAX_LOSS for each in words
    ):
        raise ForzError(f"--loss takes percentages from 0 to {MAX_LOSS}, with commas between.")
    return sorted({int(value) if value.is_integer() else value for value in map(float, words)})


def _transports(names: Iterable[str] | None) -> list[str]:
    chosen = _choose("transport", names, TRANSPORTS)
    for name in chosen:
        TRANSPORTS.load(name)
    return chosen


def _conduct(
    name: str, routes: Table, runs: int, out: Path, as_json: bool, measure: Callable[[], dict[str, Any]],
    show: Callable[[dict[str, Any]], None],
    charts: Callable[[dict[str, Any]], Iterable[plots.Chart | plots.Timeline]],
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
        **report.circumstances(),
    }
    result = about | {"routes": len(routes.prefixes), "runs": runs} | measure()
    if as_json:
        output.json_value(result)
    else:
        output.say(report.describe(result))
        show(result)
    home = archive.write(out, result, charts(result))
    output.progress(f"The report, the JSON, the CSV and the plots are in {home}.")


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
            "--sweep", metavar="NAME", help="fes, batch, compression, norm-rate, loss or size. Default: all."
        ),
    ] = None,
    next_hops: Annotated[int, typer.Option(min=1, max=250, metavar="N", help="Mixed at random.")] = 16,
    sizes: Sizes = None,
    loss: Losses = None,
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
    chosen, counts = _transports(names), _sizes(sizes)
    losses: list[float] = list(transport.LOSSES) if loss is None else _losses(loss)
    asked = ["size"] * bool(counts) + ["loss"] * (loss is not None)
    swept = _choose("sweep", [*(sweeps or []), *asked] or transport.SWEEPS[:-1], transport.SWEEPS)
    loaded = _load(file, routes or max(counts, default=None))
    whole = len(loaded.prefixes)
    counts = _fitting(counts or [max(whole // share, 1) for share in (100, 10, 1)], loaded)
    plan = transport.Plan(chosen, swept, fes, bits, next_hops, runs, losses, counts, whole)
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
    names: Annotated[
        list[str] | None,
        typer.Option("--transport", metavar="NAME", help="Forz's: several, or all. Default: tcp."),
    ] = None,
    sizes: Sizes = None,
    loss: Losses = None,
    recording: Annotated[
        Path | None, typer.Option("--replay", metavar="FILE", help="Play this MRT file of UPDATEs instead.")
    ] = None,
    speed: Annotated[
        float,
        typer.Option(
            min=0, max=1e6, metavar="N", callback=finite, help="Of a replay. 0 is as fast as it goes."
        ),
    ] = 1.0,
    systems: Annotated[
        list[str] | None,
        typer.Option(
            "--system", metavar="NAME", help="kernel, forz, bird, bird3 or frr. Default: all there are."
        ),
    ] = None,
    runs: Annotated[
        int | None,
        typer.Option(min=1, max=100, metavar="N", help="Of each case. Default: 3, or 1 of a replay."),
    ] = None,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """Until the routes are installed and acknowledged, beside the bare kernel, BIRD and FRR."""
    from nem.bench import install
    from nem.bench.systems import SYSTEMS, usual

    wanted, counts = _transports(names or ["tcp"]), _sizes(sizes)
    if recording:
        if systems or sizes or loss:
            raise ForzError("--replay measures Forz alone, so it takes no --system, --sizes or --loss.")
        before = _load(file, routes) if file or routes else Table("none", [])
        _replay(recording, before, wanted, fes, speed, runs or 1, out, wants_json(context, as_json))
        return
    chosen = _choose("system", usual() if systems in (None, ["all"]) else systems, SYSTEMS)
    losses = _losses("0" if loss is None else loss)
    loaded, repeats = _load(file, routes or max(counts, default=None)), runs or 3
    install.drop_reserved(loaded)
    plan = install.cases(chosen, wanted, _fitting(counts or [len(loaded.prefixes)], loaded), losses)
    _conduct(
        "install", loaded, repeats, out, wants_json(context, as_json),
        lambda: {"transport": ",".join(wanted)} | install.run(loaded, plan, fes, repeats),
        install.show, install.charts,
    )  # fmt: skip


def _replay(
    file: Path, before: Table, names: list[str], fes: int, speed: float, runs: int, out: Path, as_json: bool
) -> None:
    from nem.bench import install, replay, updates

    changes, warnings = updates.read(file)
    if speed and changes[-1].time / speed > replay.MAX_SECONDS:
        least = math.ceil(changes[-1].time / replay.MAX_SECONDS)
        raise ForzError(f"{file} would play for over an hour. Give --speed {least} or more.")
    touched = Table(file.name, list({each.prefix for each in changes}), warnings)
    for each in (touched, before) if before.prefixes else (touched,):
        install.drop_reserved(each)
    usable = set(touched.prefixes)
    changes, before.warnings = [each for each in changes if each.prefix in usable], before.warnings + warnings
    _conduct(
        "replay", before, runs, out, as_json,
        lambda: {"recording": file.name} | replay.run(before.prefixes, changes, names, fes, speed, runs),
        replay.show, replay.charts,
    )  # fmt: skip


@app.command("compare")
def compare_command(
    context: typer.Context,
    first: Annotated[Path, typer.Argument(metavar="A", help="A result's JSON file, or its run's directory.")],
    second: Annotated[Path, typer.Argument(metavar="B", help="Another of the same benchmark.")],
    as_json: Json = False,
) -> None:
    """Say which figures of two results differ beyond their noise."""
    (output.json_value if wants_json(context, as_json) else compare.show)(compare.compare(first, second))


@app.command("forward")
def forward_command(
    context: typer.Context,
    file: TableFile = None,
    routes: Routes = None,
    systems: Annotated[
        list[str] | None,
        typer.Option("--system", metavar="NAME", help="linux, a backend or a device. Default: all."),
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


@app.command("scale")
def scale_command(
    context: typer.Context,
    fes: Fes = 16,
    ports: Annotated[str, typer.Option(metavar="N,...", help="On each FE.")] = "8,32",
    seconds: Annotated[
        float, typer.Option(min=0.05, max=600, metavar="S", callback=finite, help="Of the rest.")
    ] = 20.0,
    runs: Runs = 1,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """Time until every port is usable, and the CPU at rest and for one port going down."""
    from nem.bench import scale

    counts = _numbers("--ports", ports, 1, MAX_PORTS)
    if fes * counts[-1] > MAX_ALL_PORTS:
        raise ForzError(f"this measures up to {MAX_ALL_PORTS:,} ports in all. Check --fes and --ports.")
    _conduct(
        "scale", Table("", []), runs, out, wants_json(context, as_json),
        lambda: scale.run(fes, counts, runs, seconds), scale.show, scale.charts,
    )  # fmt: skip


@app.command("convergence")
def convergence_command(
    context: typer.Context,
    file: TableFile = None,
    routes: Routes = None,
    jobs: Annotated[
        list[str] | None, typer.Option("--job", metavar="NAME", help="carrier, flap or bfd. Default: all.")
    ] = None,
    runs: Runs = 3,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """The traffic's gap when a link fails under a table, and the CPU for an unrelated port's flap."""
    from nem.bench import convergence, install

    chosen, loaded = _choose("job", jobs, convergence.JOBS), _load(file, routes)
    install.drop_reserved(loaded)
    loaded.prefixes = [each for each in loaded.prefixes if len(each.address) == 4]
    if not loaded.prefixes:
        raise ForzError("this measures with IPv4 routes, and that table has none.")
    _conduct(
        "convergence", loaded, runs, out, wants_json(context, as_json),
        lambda: convergence.run(loaded, chosen, runs), convergence.show, convergence.charts,
    )  # fmt: skip


@app.command("failover")
def failover_command(
    context: typer.Context,
    file: TableFile = None,
    routes: Routes = None,
    jobs: Annotated[
        list[str] | None,
        typer.Option("--job", metavar="NAME", help="What dies: bgpd, ce, lead or manager. Default: all."),
    ] = None,
    runs: Runs = 1,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """Packets lost, sessions flapped and time until changes flow, when part of a redundant router dies."""
    from nem.bench import failover, install

    chosen, loaded = _choose("job", jobs, failover.JOBS), _load(file, routes)
    install.drop_reserved(loaded, *failover.RESERVED)
    _conduct(
        "failover", loaded, runs, out, wants_json(context, as_json),
        lambda: failover.run(loaded, chosen, runs), failover.show, failover.charts,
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
