"""forz lsp."""

from typing import Annotated

import typer

from forz.errors import ForzError
from nem.commands import output
from nem.commands.output import Columns
from nem.commands.services import milliseconds
from nem.commands.target import InLab, Json, Socket, connect, wants_json

app = typer.Typer()

_PATHS: Columns = {
    "NAME": "name",
    "KIND": "kind",
    "ON": lambda row: row["over"] or row["port"],
    "OUT/IN": lambda row: f"{row['send']}/{row['receive']}",
    "STATE": lambda row: ": ".join(filter(None, (row["state"], row.get("defect")))).replace("_", " ") or None,
    "SENT": "sent",
    "RECEIVED": "received",
    "ROUND TRIP ms": milliseconds("round_trip_ms"),
    "JITTER ms": milliseconds("jitter_ms"),
    "LOST": lambda row: None if row["lost_out"] is None else f"{row['lost_out']}/{row['lost_in']}",
    "OVER THRESHOLD": "crossed",
}
_ONE_WAY: Columns = {"OUT ms": milliseconds("delay_out_ms"), "IN ms": milliseconds("delay_in_ms")}
_GROUPS: Columns = {
    "PROTECTION": "name",
    "MODE": lambda row: row["mode"] + " (the far end differs)" * row["mismatch"],
    "STATE": lambda row: f"{row['state'].replace('_', ' ')} ({row['psc_state']})",
    "WORKING": "working",
    "PATH": "protection",
    "CARRIES": "protected",
    "SENDING": "sending",
    "RECEIVING": "receiving",
    "RESTORES IN s": lambda row: row["restore_seconds"] and round(row["restore_seconds"]),
}
_RADIOS: Columns = {
    "RADIO": "name",
    "POLICY": "policy",
    "Mbit/s": lambda row: f"{row['rate_mbps']:g} of {row['nominal_mbps']:g}",
    "SHED": "shed",
    "DROPS": "drops",
    "PROBLEM": "problem",
}


@app.command()
def lsp(
    context: typer.Context,
    command: Annotated[
        str, typer.Argument(help="lockout, force, manual, clear, activate or deactivate. Default: show all.")
    ] = "",
    name: Annotated[str, typer.Argument(help="An LSP, or a protection group.")] = "",
    socket: Socket = None,
    _lab: InLab = None,
    as_json: Json = False,
) -> None:
    """MPLS-TP: paths, their measurements, protection and radios, and the operator's commands."""
    client = connect(context, socket)
    if command:
        if not name:
            raise ForzError("give a command and then a name, as in: forz lsp force NAME")
        list(client.stream("lsp-command", command=command, name=name))
    rows = list(client.stream("lsps"))
    groups, radios = ([row for row in rows if row["kind"] == kind] for kind in ("protection", "radio"))
    paths = [row for row in rows if row["kind"] not in ("protection", "radio")]
    if wants_json(context, as_json):
        output.json_value({"paths": paths, "protection": groups, "radios": radios})
        return
    timed = any(row["delay_out_ms"] is not None for row in paths)
    output.table({**_PATHS, **(_ONE_WAY if timed else {})}, paths)
    for columns, listed in ((_GROUPS, groups), (_RADIOS, radios)):
        if listed:
            output.say("")
            output.table(columns, listed)
