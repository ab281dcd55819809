"""forz lab up, exec, graph and down."""

import contextlib
import os
import shutil
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from forz.errors import ForzError
from forz.text import suggest
from nem.commands import output
from nem.commands.output import Columns
from nem.files.tomlfile import Section
from nem.lab import graph, record, spec
from nem.lab.node import Node

DEMO = Path(__file__).with_name("demo.toml")
SUMMARY: Columns = {key.upper(): key for key in ("node", "kind", "state", "runs", "interfaces", "addresses")}
_ENDINGS = {"txt": "text", "gv": "dot", "mmd": "mermaid"}

app = typer.Typer(help="Routers, hosts and links in network namespaces.", no_args_is_help=True)
Which = Annotated[str | None, typer.Option("--lab", metavar="NAME", help="Needed only if several are up.")]


def _nodes() -> list[str]:
    with contextlib.suppress(ForzError, OSError):
        return [node for lab in record.running() for node in lab.nodes]
    return []


def _read(file: Path | None) -> spec.LabSpec:
    """A bare name that is no file may be that of a shipped lab."""
    shipped = DEMO.with_name(f"{file.name}.toml") if file and len(file.parts) == 1 and file.name else None
    chosen = shipped if file and shipped and shipped.exists() and not file.is_file() else file
    return spec.parse(Section.read(chosen or DEMO, "lab file"))


def _require_root() -> None:
    if os.geteuid():
        raise ForzError("labs belong to root. Run this with sudo.")


@app.command()
def up(
    file: Annotated[Path | None, typer.Argument(help="A lab file, or microwave. Default: the demo.")] = None,
) -> None:
    """Build a lab, and leave it running."""
    from nem.lab.lab import Lab  # it imports pyroute2, which no other command should wait for

    with Lab(_read(file), output.progress).building(keep=True) as lab:
        lab.start()
        output.table(SUMMARY, lab.summary())
    output.progress(
        f"Logs are in {lab.record.directory}. Go on with 'forz lab exec NODE COMMAND' or 'forz lab down'."
    )


@app.command("exec", context_settings={"allow_interspersed_args": False})
def execute(
    node: Annotated[
        str, typer.Argument(help="A host, an element's router, or ELEMENT:machine.", autocompletion=_nodes)
    ],
    command: Annotated[list[str] | None, typer.Argument(help="Default: a shell.")] = None,
    which: Which = None,
) -> None:
    """Run a command in a node. vtysh, birdc and forz there talk to that node's daemons."""
    _require_root()
    lab = record.find(which)
    if node not in lab.nodes:
        raise ForzError(f"the lab {lab.name} has no node {node}. {suggest(node, lab.nodes)}")
    words = (command[1:] if command and command[0] == "--" else command) or [os.environ.get("SHELL", "sh")]
    os.environ["PATH"] = os.pathsep.join(
        [os.environ.get("PATH", os.defpath), str(Path(sys.argv[0]).absolute().parent)]
    )
    if not shutil.which(words[0]):
        raise ForzError(f"there is no command {words[0]}.")
    sockets = [lab.socket(name) for name in (node.partition(":")[0], *lab.leads)]
    if socket := next(filter(Path.exists, sockets), None):
        os.environ["FORZ_SOCKET"] = str(socket)
    for number in (
        signal.SIGPIPE,
        signal.SIGXFSZ,
    ):  # Python ignores these, and the command would inherit that
        signal.signal(number, signal.SIG_DFL)
    arguments = Node(lab, node).command(words)
    os.execvp(arguments[0], arguments)


@app.command("graph")
def draw(
    file: Annotated[Path | None, typer.Argument(help="A lab file. Default: the lab that is up.")] = None,
    form: Annotated[
        str | None,
        typer.Option("--format", help=f"{', '.join(graph.FORMATS)}. Default: by --out's ending, or text."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: print it.")] = None,
    which: Which = None,
) -> None:
    """Draw a lab's topology."""
    ending = out.suffix[1:].lower() if out else ""
    form = (form or _ENDINGS.get(ending, ending) or "text").lower()
    if form not in graph.FORMATS:
        raise ForzError(f"there is no format {form}. {suggest(form, graph.FORMATS)}")
    if file:
        drawn = _read(file).graph()
    elif which or record.running():
        drawn = record.find(which).graph
    else:
        output.progress("No lab is up. This is the one that 'forz lab up' builds.")
        drawn = _read(None).graph()
    (out.write_bytes if out else sys.stdout.buffer.write)(graph.draw(drawn, form))


@app.command()
def down(which: Which = None) -> None:
    """End a lab's processes, and remove all that it made."""
    _require_root()
    if which is None and not record.running():
        output.progress("No lab is up.")
        return
    lab = record.find(which)
    lab.take_down()
    output.progress(f"The lab {lab.name} is down.")
