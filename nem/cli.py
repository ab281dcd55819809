"""The forz command."""

import gc
import os
import secrets
import sys
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer.completion import get_completion_script  # type: ignore[attr-defined]

from forz import __version__
from forz.errors import ForzError
from forz.protocol.keys import KEY_BYTES
from forz.text import printable
from nem.bench import commands as bench_commands
from nem.bootstrap import commands as bootstrap_commands
from nem.bootstrap import export
from nem.capture import commands as capture_commands
from nem.commands import drain, examples, inspection, lsps, operation, ports, services, snmp, top, trace
from nem.commands.target import Defaults, InLab, Json, Socket
from nem.doctor import commands as doctor_commands
from nem.lab import commands as lab_commands

app = typer.Typer(
    help="Bootstrap, inspect and operate a Forz router, or build one in a lab.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.add_typer(inspection.app)
app.add_typer(ports.app)
app.add_typer(trace.app)
app.add_typer(capture_commands.app)
app.add_typer(operation.app)
app.add_typer(drain.app)
app.add_typer(services.app)
app.add_typer(lsps.app)
app.add_typer(top.app)
app.add_typer(snmp.app)
app.add_typer(bootstrap_commands.app)
app.add_typer(export.app)
app.add_typer(doctor_commands.app)
app.add_typer(lab_commands.app, name="lab")
app.add_typer(bench_commands.app, name="bench")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"forz {__version__}")
        raise typer.Exit


@app.callback()
def _before(
    context: typer.Context,
    socket: Socket = None,
    _lab: InLab = None,
    as_json: Json = False,
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    context.obj = Defaults(socket, as_json)


@app.command()
def keygen(
    file: Annotated[
        Path | None, typer.Argument(help="A new file, for its owner only. Default: print it.")
    ] = None,
) -> None:
    """Make a key for a router."""
    key = secrets.token_hex(KEY_BYTES) + "\n"
    if file is None:
        sys.stdout.write(key)
        return
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with open(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as created:
            created.write(key)
    except FileExistsError as error:
        raise ForzError(
            f"{error.filename} exists, and a key is never overwritten. Choose another name."
        ) from None


@app.command()
def completion(shell: Annotated[Literal["bash", "zsh", "fish"], typer.Argument()]) -> None:
    """Print a shell's completion script."""
    print(get_completion_script(prog_name="forz", complete_var="_FORZ_COMPLETE", shell=shell))


@app.command()
def demo() -> None:
    """Build a router in a lab, watch it learn routes and forward, and clean up."""
    from nem.lab.demo import run

    run()


examples.attach(app)


def main() -> None:
    gc.freeze()  # what was imported lasts, so neither a collection nor the exit need walk it
    try:
        app(prog_name="forz")
    except ForzError as error:
        sys.exit("forz: " + "\n".join(map(printable, str(error).split("\n"))))
    except OSError as error:
        sys.exit(f"forz: {printable(str(error))}")
