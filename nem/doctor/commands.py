"""forz doctor."""

import dataclasses
from typing import Annotated

import typer

from forz.errors import ForzError
from nem.commands import output
from nem.commands.output import Columns
from nem.commands.target import Control, Json, KeyFile, Peers, network_of, wants_json
from nem.doctor import machine, network
from nem.doctor.check import FAILED, SKIPPED, Check

app = typer.Typer()
CHECKS: Columns = {key.upper(): key for key in ("check", "result", "detail")}


@app.command()
def doctor(
    context: typer.Context,
    control: Control = None,
    data: Annotated[
        str | None, typer.Option(metavar="IF", help="The data network. Default: the daemon's, or --control.")
    ] = None,
    key_file: KeyFile = None,
    peer: Peers = None,
    port_mtu: Annotated[int, typer.Option(min=68, max=65000, metavar="N", help="The ports' MTU.")] = 1500,
    as_json: Json = False,
) -> None:
    """Check this machine and its networks, and say how to mend each fault. Exits 1 if one is fatal."""
    try:
        interface, key = network_of(context, control, key_file, has_peers=bool(peer))
    except ForzError as error:
        checks = [
            *machine.checks(),
            Check("multicast", SKIPPED, f"to check the key and the networks: {error}"),
        ]
    else:
        checks = [*machine.checks(), *network.checks(interface, data, key, peer or [], port_mtu)]
    output.rows(wants_json(context, as_json), CHECKS, map(dataclasses.asdict, checks))
    for check in checks:
        if check.remedy and not wants_json(context, as_json):
            output.say(f"To mend {check.check}: {check.remedy}")
    raise typer.Exit(any(check.result == FAILED for check in checks))
