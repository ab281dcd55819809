"""forz discover, apply and release."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from forz.errors import ForzError
from forz.protocol.management import Announce
from nem.bootstrap import apply as applying
from nem.bootstrap import plan
from nem.bootstrap.channel import Channel
from nem.commands import output
from nem.commands.output import Columns, Row
from nem.commands.target import (
    Control,
    Json,
    KeyFile,
    Socket,
    Timeout,
    await_daemon,
    connect,
    network_of,
    wants_json,
)
from nem.files import router
from nem.files.tomlfile import Section

app = typer.Typer()

ELEMENTS: Columns = {
    "ELEMENT": "name",
    "ROLE": lambda row: row["role"].upper(),
    "STATE": lambda row: row["state"] + ("" if row["managed"] else " (by flags)"),
    "NE": "ne",
    "ID": "id",
    "ADDRESS": "address",
    "PORTS": "ports",
    "INTERFACES": lambda row: [each["name"] for each in row["interfaces"]],
}


def _row(note: Announce) -> Row:
    return {
        "name": note.name,
        "role": note.role,
        "state": note.state,
        "managed": note.managed,
        "ne": note.ne or None,
        "id": note.id or None,
        "version": note.version,
        "address": note.control or None,
        "problem": note.problem or None,
        "ports": sorted(port.partition(":")[2] for port in note.ports if port.startswith(f"{note.name}:")),
        "interfaces": list(map(dataclasses.asdict, note.interfaces)),
    }


def _open(
    context: typer.Context, control: str | None, key_file: Path | None, socket: Path | None = None
) -> contextlib.closing[Channel]:
    return contextlib.closing(Channel(*network_of(context, control, key_file, socket)))


@app.command()
def discover(
    context: typer.Context,
    control: Control = None,
    key_file: KeyFile = None,
    timeout: Timeout = 1.5,
    as_json: Json = False,
) -> None:
    """List the elements on a control network, and the interfaces that each has."""
    with _open(context, control, key_file) as channel:
        answers = channel.survey(timeout)
    output.rows(wants_json(context, as_json), ELEMENTS, map(_row, answers))
    for note in answers:
        if note.problem:
            output.progress(f"{note.name} cannot run: {note.problem}")
    if hint := channel.hint() or ("" if answers else f"No element answered on {channel.network.link.name}."):
        output.progress(hint)


@app.command()
def apply(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="The router file.")],
    control: Control = None,
    key_file: KeyFile = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would change.")] = False,
    timeout: Timeout = 15.0,
    as_json: Json = False,
) -> None:
    """Make the elements the router that a file describes, and wait until they have associated."""
    members = router.read(Section.read(file, "router file"))
    say = output.progress if wants_json(context, as_json) else output.say

    def show(changes: list[plan.Change]) -> None:
        for line in [each.text() for each in changes] or ["Nothing to change."]:
            say(line)

    with _open(context, control, key_file) as channel:
        changes = applying.apply(channel, members, timeout, show, dry_run=dry_run)
    if wants_json(context, as_json):
        output.json_value({"applied": not dry_run, "changes": list(map(dataclasses.asdict, changes))})
    elif not dry_run:
        say(f"NE {plan.ne_of(members)} is associated: {', '.join(members)}.")
    elif changes:
        say("This was a dry run, and nothing was changed.")


@app.command()
def release(
    context: typer.Context,
    name: Annotated[str, typer.Argument(help="An element that NEM has assigned.")],
    control: Control = None,
    key_file: KeyFile = None,
    timeout: Timeout = 15.0,
    socket: Socket = None,
) -> None:
    """Make an element blank again. An FE gives its ports back, and a CE deletes its VIFs."""
    local = None
    with contextlib.suppress(ForzError):
        if control is None and (client := connect(context, socket)).call("status")["name"] == name:
            local = client
    if local:
        list(local.stream("release"))
        await_daemon(local, timeout)
    else:
        with _open(context, control, key_file, socket) as channel:
            applying.release(channel, name, timeout)
    output.say(f"{name} is blank.")
