"""forz export."""

import functools
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import tomli_w
import typer

from forz.errors import ForzError
from forz.protocol import payload
from forz.protocol.keys import read_keys
from forz.protocol.management import Assignment
from forz.text import write_private
from nem.commands import output
from nem.commands.target import InLab, KeyFile, Socket, connect
from nem.files import sealing, writer

app = typer.Typer()

_HEADING = "# A Forz router, for 'forz apply'. FRR, addresses and the firewall have files of their own.\n"


@app.command()
def export(
    context: typer.Context,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Replaced only by a whole export. Default: print it.")
    ] = None,
    key_file: KeyFile = None,
    socket: Socket = None,
    _lab: InLab = None,
) -> None:
    """Print the running router as a router file. Exits 1 if an element does not answer."""
    client = connect(context, socket)
    rows = list(client.stream("export"))
    keys = functools.cache(lambda: read_keys(key_file or Path(client.call("status")["key_file"])))
    found = {each["name"]: (each["role"], payload.convert(Assignment, each["assignment"])) for each in rows}
    declared = next(iter(found.values()))[1].declared
    in_order = sorted(found.items(), key=lambda each: (each[1][0], each[1][1].id))
    elements = {name: (role, replace(each, declared=declared)) for name, (role, each) in in_order}
    text = _HEADING + tomli_w.dumps(writer.tables(elements, lambda secret: sealing.seal(secret, keys())))
    if silent := ", ".join(each["name"] for each in rows if not each["is_whole"]):
        problem = (
            f"only the id and ports of {silent} are known, since it does not answer or is of release 0.1.0"
        )
        if not out:
            sys.stdout.write(f"# INCOMPLETE: {problem}.\n{text}")
        raise ForzError(
            f"{problem}." + f" {out} was not written. Without --out you get the rest." * bool(out)
        )
    if out is None:
        sys.stdout.write(text)
        return
    if out.exists() and not out.is_file():
        raise ForzError(f"{out} is not a file. Check --out.")
    write_private(partial := out.resolve().with_name(f".{out.name}.new"), text)
    partial.replace(out.resolve())
    output.progress(f"Wrote {out}.")
