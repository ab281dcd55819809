"""The forz lab commands."""

import contextlib
import os
import shutil
import signal
import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from forz.errors import ForzError
from forz.text import parse_rate, suggest
from nem.commands import output
from nem.commands.output import Columns, Row
from nem.commands.target import Json, finite, wants_json
from nem.containers import plan
from nem.files.tomlfile import Section
from nem.lab import graph, record, spec
from nem.lab.node import Node

DEMO = Path(__file__).with_name("demo.toml")
SUMMARY: Columns = {key.upper(): key for key in ("node", "kind", "state", "runs", "interfaces", "addresses")}
LABS: Columns = {key.upper(): key for key in ("name", "state", "stopped", "about")}
_ENDINGS = {"txt": "text", "gv": "dot", "mmd": "mermaid"}

app = typer.Typer(help="Routers, hosts and links in network namespaces.", no_args_is_help=True)
Which = Annotated[str | None, typer.Option("--lab", metavar="NAME", help="Needed only if several are up.")]


def _nodes() -> list[str]:
    with contextlib.suppress(ForzError, OSError):
        return [node for lab in record.running() for node in lab.nodes]
    return []


OneNode = Annotated[str, typer.Argument(help="An element or a host.", autocompletion=_nodes)]


def _read(file: Path | None) -> spec.LabSpec:
    """A bare name that is no file may be that of a shipped lab."""
    shipped = DEMO.with_name(f"{file.name}.toml") if file and len(file.parts) == 1 and file.name else None
    chosen = shipped if file and shipped and shipped.exists() and not file.is_file() else file
    lab = spec.parse(Section.read(chosen or DEMO, "lab file"))
    for warning in lab.warnings:
        output.progress(f"forz: warning: {warning}")
    return lab


def _require_root() -> None:
    if os.geteuid():
        raise ForzError("labs belong to root. Run this with sudo.")


@app.command()
def up(
    file: Annotated[
        Path | None, typer.Argument(help="A lab file, or a name from 'lab list'. Default: the demo.")
    ] = None,
) -> None:
    """Build a lab, and leave it running."""
    from nem.lab.lab import Lab  # it imports pyroute2, which no other command should wait for

    with Lab(_read(file), output.progress, for_people=True).building(keep=True) as lab:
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
    arguments = Node(lab, node).command(words, with_sys=True)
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
def export(
    file: Annotated[Path, typer.Argument(help="A lab file, or a name from 'lab list'.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")],
    form: Annotated[Literal["compose", "containerlab"], typer.Option("--format")] = "compose",
    image: Annotated[
        str, typer.Option(metavar="NAME", help="Run this image. Default: build one, or the image forz.")
    ] = "",
    subnet: Annotated[
        str, typer.Option(metavar="NET", help="For Docker's networks. No two stacks can share it.")
    ] = plan.SUBNET,
    force: Annotated[bool, typer.Option("--force", help="Overwrite files that differ.")] = False,
) -> None:
    """Write a lab as containers."""
    from nem.containers import export  # it imports the YAML library

    planned = plan.Plan(_read(file), plan.pool(subnet))
    for warning in planned.warnings():
        output.progress(f"forz: warning: {warning}")
    files = export.files(planned, form, out, image.strip())
    export.write(files, out, force=force)
    for name in files:
        if not name.endswith("/"):
            output.say(str(out / name))


@app.command("list")
def list_labs(context: typer.Context, as_json: Json = False) -> None:
    """The labs that are up, and the shipped ones."""
    rows: list[Row] = [
        {
            "name": lab.name,
            "state": "up",
            "nodes": [each.name for each in lab.graph.vertices],
            "stopped": [name for name in lab.ids if not lab.is_running(name)],
            "about": None,
        }
        for lab in record.running()
    ]
    for file in sorted(DEMO.parent.glob("*.toml")):
        about = file.read_text().partition("\n")[0].removeprefix("# ")
        nodes = [each.name for each in _read(file).graph().vertices]
        rows.append({"name": file.stem, "state": "shipped", "nodes": nodes, "stopped": [], "about": about})
    output.rows(wants_json(context, as_json), LABS, rows)


def _stop(lab: record.Record, node: str, how: signal.Signals) -> None:
    from nem.lab import control

    if not control.stop(lab, node, how):
        output.progress(f"{node} was not running.")


def _chosen(which: str | None) -> record.Record:
    _require_root()
    return record.find(which)


@app.command()
def stop(node: OneNode, which: Which = None) -> None:
    """Stop an element's daemon, or all that runs on a host."""
    _stop(_chosen(which), node, signal.SIGTERM)


@app.command()
def kill(node: OneNode, which: Which = None) -> None:
    """Like stop, but as a crash would."""
    _stop(_chosen(which), node, signal.SIGKILL)


@app.command()
def start(node: OneNode, which: Which = None) -> None:
    """Start an element's daemon, or a host's FRR, BIRD or radio."""
    from nem.lab import control

    if not control.start(_chosen(which), node):
        output.progress(f"{node} is running already.")


@app.command()
def restart(node: OneNode, which: Which = None) -> None:
    """Stop, and start again."""
    stop(node, which)
    start(node, which)


@app.command()
def replace(node: OneNode, which: Which = None) -> None:
    """Give an FE a new machine, which has the same cables and an empty disk."""
    from nem.lab import control

    control.replace(_chosen(which), node)


@app.command()
def link(
    first: Annotated[str, typer.Argument(metavar="A", help="NODE or NODE:INTERFACE.", autocompletion=_nodes)],
    second: Annotated[
        str, typer.Argument(metavar="B", help="Likewise, or control or data.", autocompletion=_nodes)
    ],
    state: Annotated[
        Literal["down", "up"] | None, typer.Argument(help="Pull the cable, or plug it in.")
    ] = None,
    loss: Annotated[str | None, typer.Option(metavar="PERCENT", help="In each direction. 0 ends it.")] = None,
    rate: Annotated[str | None, typer.Option(metavar="RATE", help="Such as 10M. 0 ends the limit.")] = None,
    delay: Annotated[
        float | None,
        typer.Option(min=0, max=1000, metavar="MS", callback=finite, help="In each direction. 0 ends it."),
    ] = None,
    which: Which = None,
) -> None:
    """Break or mend the link between two nodes."""
    from nem.lab import cables

    if state is None and loss is None and rate is None and delay is None:
        raise typer.BadParameter("give down, up, --loss, --rate or --delay")
    try:
        percent = float((loss or "0").strip().removesuffix("%"))
        if not 0 <= percent <= 100:
            raise ValueError
    except ValueError:
        raise ForzError(f"--loss takes a percentage from 0 to 100, not '{loss}'.") from None
    try:
        bits = parse_rate(rate) if rate and rate.strip() != "0" else 0
    except ValueError as error:
        raise ForzError(f"{error}. Check --rate.") from None
    found = cables.find(_chosen(which), first, second)
    if loss is not None:
        cables.set_loss(found, percent)
    if rate is not None:
        cables.set_rate(found, bits)
    if delay is not None:
        cables.set_delay(found, delay)
    if state:
        cables.set_state(found, up=state == "up")


@app.command()
def save(
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write a whole new lab there.")] = None,
    which: Which = None,
) -> None:
    """Write the nodes' running FRR and nftables configurations to the files that they came from."""
    from nem.lab import control

    lab = _chosen(which)
    for path in control.save_copy(lab, out) if out else control.save_in_place(lab):
        output.say(str(path))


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
