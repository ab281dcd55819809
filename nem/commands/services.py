"""The commands that look at the router's services."""

import dataclasses
from collections.abc import Callable
from typing import Annotated

import typer

from forz.api import Router
from nem.commands import output
from nem.commands.output import Columns, Row
from nem.commands.target import InLab, Json, Socket, connect, wants_json

app = typer.Typer()

SESSIONS: Columns = {
    "PEER": "peer",
    "AS": "remote_as",
    "STATE": lambda row: row["state"].replace("_", " "),
    "SECONDS": lambda row: round(row["seconds"]),
    **{
        key.upper().replace("_", " "): key
        for key in ("flaps", "received", "announced", "processes", "last_error")
    },
}
SHARES: Columns = {
    "PROCESS": "process",
    "STATE": "state",
    "SHARE": lambda row: f"{row['share']:.1%}",
    "ROUTES": "routes",
    "BACKUPS": "backups",
}
BGP_ROUTES: Columns = {
    "PREFIX": "prefix",
    "PROCESS": "process",
    "RECEIVED": lambda row: [f"{each['peer']} [{each['as_path']}]" for each in row["paths"]],
    "ANNOUNCED TO": "announced_to",
}


@app.command()
def bgp(
    context: typer.Context,
    prefix: Annotated[str, typer.Argument(help="Show the routes that hold this address or prefix.")] = "",
    routes: Annotated[bool, typer.Option("--routes", help="Show the routes of all the processes.")] = False,
    limit: Annotated[int, typer.Option(min=1, max=50_000, metavar="N", help="Of --routes.")] = 1000,
    socket: Socket = None,
    _lab: InLab = None,
    as_json: Json = False,
) -> None:
    """Sharded BGP: the sessions, the shares, and one view of the routes."""
    client, as_json = connect(context, socket, 60), wants_json(context, as_json)
    if prefix or routes:
        output.rows(
            as_json, BGP_ROUTES, found := list(client.stream("bgp-routes", prefix=prefix, limit=limit))
        )
        if len(found) == limit and not prefix:
            output.progress(
                f"These are {limit:,} prefixes, and there may be more. Name one, or raise --limit."
            )
        return
    report = client.call("bgp")
    if as_json:
        output.json_value(report)
        return
    standbys = ", ".join(report.get("standbys", [])) or "none"
    moving = "" if report["settled"] else "; the shares are moving"
    output.say(
        f"Session manager: {report['manager']}; standing by: {standbys}; method: {report['method']}{moving}"
    )
    output.table(SESSIONS, report["sessions"])
    output.table(SHARES, report["shares"])
    for warning in report["warnings"]:
        output.say(warning)


def milliseconds(key: str) -> Callable[[Row], str | None]:
    return lambda row: None if row[key] is None else f"{row[key]:.3f}"


_MEASURES: Columns = {
    "LATENCY ms": milliseconds("latency_ms"),
    "JITTER ms": milliseconds("jitter_ms"),
    "LOSS": lambda row: None if row["loss"] is None else f"{row['loss']:.0%}",
}
BFD: Columns = {
    "PEER": "peer",
    "PORT": "port",
    "KIND": "kind",
    "STATE": lambda row: None if row["kind"] == "echo" else row["state"].replace("_", " "),
    "SECONDS": lambda row: round(row["seconds"]),
    "FLAPS": "flaps",
    "INTERVAL ms": lambda row: f"{row['interval_ms']:g}",
    "DETECTION ms": lambda row: f"{row['detection_ms']:g}",
    **_MEASURES,
}
LINKS: Columns = {
    "PORT": "port",
    "NEIGHBOR": lambda row: row["neighbor"] and row["neighbor"] + " (Forz)" * row["neighbor_is_forz"],
    "ITS PORT": "neighbor_port",
    **_MEASURES,
    "ITS LATENCY ms": milliseconds("neighbor_latency_ms"),
}


@app.command()
def bfd(
    context: typer.Context,
    path: Annotated[str, typer.Option(metavar="PORT,...", help="Add up the links behind these ports.")] = "",
    counters: Annotated[bool, typer.Option("--counters", help="Show each FE's invalid packets.")] = False,
    socket: Socket = None,
    _lab: InLab = None,
    as_json: Json = False,
) -> None:
    """The BFD sessions that the FEs run, with each link's latency, jitter and loss."""
    client, as_json = connect(context, socket), wants_json(context, as_json)
    if path:
        total = dataclasses.asdict(Router(client.path).path(*path.replace(",", " ").split()))
        output.json_value(total) if as_json else output.table(_MEASURES, [total])
    elif counters:
        columns: Columns = {
            "FE": "fe",
            "REAL TIME": "real_time",
            "WORST DELAY ms": "worst_delay_ms",
            "INVALID": lambda row: [
                f"{name.replace('_', ' ')} {n}" for name, n in row["invalid"].items() if n
            ],
        }
        output.rows(as_json, columns, client.stream("bfd", engine=True))
    else:
        output.rows(as_json, BFD, client.stream("bfd"))


@app.command()
def links(context: typer.Context, socket: Socket = None, _lab: InLab = None, as_json: Json = False) -> None:
    """What is at the far end of each port, by LLDP, and the latency to it."""
    output.rows(wants_json(context, as_json), LINKS, connect(context, socket).stream("links"))
