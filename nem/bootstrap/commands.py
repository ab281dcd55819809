"""forz discover, apply and release."""

import contextlib
import dataclasses
import functools
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Annotated

import typer

from forz.errors import ForzError
from forz.protocol.keys import Keyring, read_keys
from forz.protocol.management import Announce
from forz.runtime.peers import resolve
from forz.text import is_exposed
from nem.bootstrap import apply as applying
from nem.bootstrap import plan
from nem.bootstrap.channel import Channel
from nem.commands import output
from nem.commands.output import Columns, Row
from nem.commands.target import (
    Control,
    Json,
    KeyFile,
    Peers,
    Socket,
    Timeout,
    await_daemon,
    connect,
    key_file_of,
    network_of,
    wants_json,
)
from nem.files import router, sealing
from nem.files.tomlfile import Section
from nem.lab import spec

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
    context: typer.Context,
    control: str | None,
    key_file: Path | None,
    peers: list[str] | None,
    socket: Path | None = None,
) -> contextlib.closing[Channel]:
    where = network_of(context, control, key_file, socket, has_peers=bool(peers))
    return contextlib.closing(Channel(*where, peers or ()))


def _resolvable(names: Iterable[str]) -> Iterator[str]:
    """The file's peers are for the elements, which may know names that this machine does not."""
    for name in names:
        try:
            yield from resolve(name)
        except ForzError as error:
            output.progress(str(error))


def _read(file: Path, keys: Callable[[], Keyring]) -> plan.Router:
    top = Section.read(file, "router file")
    routers = [top, *(top.named("router").values() if spec.is_a_lab(top) else ())]
    in_clear = [sealing.unseal(each, keys) for each in routers]
    if any(in_clear) and is_exposed(file):
        output.progress(f"Others can read the passwords in {file}. Run: chmod 600 {file}")
    if not spec.is_a_lab(top):
        return router.read(top)
    elements = spec.parse(top).elements
    if (count := len({each.router for each in elements.values()})) != 1:
        raise ForzError(
            f"the lab file {file} has {count} routers, and apply takes one. Give it a file of its own."
        )
    output.progress("Of a lab file, only the elements and their ports are applied: no address, FRR or flag.")
    return elements


def _confirm(names: list[str]) -> None:
    print(
        f"This takes {', '.join(names)} out of the running router. Go on? [y/N] ",
        end="",
        file=sys.stderr,
        flush=True,
    )
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise ForzError("nothing was changed.")


@app.command()
def discover(
    context: typer.Context,
    control: Control = None,
    key_file: KeyFile = None,
    peer: Peers = None,
    timeout: Timeout = 1.5,
    as_json: Json = False,
) -> None:
    """List the elements on a control network, and the interfaces that each has."""
    with _open(context, control, key_file, peer) as channel:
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
    file: Annotated[Path, typer.Argument(help="A router file, or a lab file that has one router.")],
    control: Control = None,
    key_file: KeyFile = None,
    peer: Peers = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would change.")] = False,
    yes: Annotated[
        bool,
        typer.Option("--yes", help="On a terminal, do not ask before removing a running element or a port."),
    ] = False,
    timeout: Timeout = 15.0,
    as_json: Json = False,
) -> None:
    """Make the elements the router that a file describes, and wait until they have associated."""
    members = _read(file, functools.cache(lambda: read_keys(key_file or key_file_of(context))))
    peers = dict.fromkeys(
        name for each in members.values() for name in each.settings.get("peers", "").split()
    )
    asks = not yes and os.isatty(0) and os.isatty(2)
    say = output.progress if wants_json(context, as_json) else output.say

    def show(changes: list[plan.Change]) -> None:
        for line in [each.text() for each in changes] or ["Nothing to change."]:
            say(line)

    with _open(context, control, key_file, [*(peer or ()), *_resolvable(peers)]) as channel:
        confirm = _confirm if asks else lambda names: None
        changes = applying.apply(channel, members, timeout, show, dry_run=dry_run, confirm=confirm)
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
    peer: Peers = None,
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
        with _open(context, control, key_file, peer, socket) as channel:
            applying.release(channel, name, timeout)
    output.say(f"{name} is blank.")
