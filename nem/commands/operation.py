"""The commands that check a router, or tell it something."""

from typing import Annotated

import typer

from nem.commands import output
from nem.commands.inspection import show_detours, show_refusals
from nem.commands.output import Row
from nem.commands.target import InLab, Json, Socket, Timeout, await_daemon, connect, wants_json

app = typer.Typer()
hold = typer.Typer(help="The routes that FEs keep after a CE's reboot.", no_args_is_help=True)
app.add_typer(hold, name="hold")

_SLACK = 10.0
_VERDICTS = {
    "agrees": "agrees with the CE",
    "left": "has left, and is not compared",
    "lost": "was lost without BYE, and may still forward with an old table",
    "expected": "has not joined since the CE started",
    "upgrading": "forwards with no daemon, and cannot be compared",
    "no_answer": "did not finish its comparison in time",
}


def show_verdicts(result: Row) -> None:
    for fe in result["fes"]:
        verdict = _VERDICTS.get(fe["verdict"], f"differs from the CE in {fe['different']} places")
        changing = f" ({fe['changing']} changed meanwhile, and were skipped)" if fe["changing"] else ""
        output.say(f"{fe['name']} {verdict}{changing}")
        for difference in fe["differences"]:
            output.say(f"  {difference['problem']}: {difference['object']}")
        if (unlisted := fe["different"] - len(fe["differences"])) > 0:
            output.say(f"  and {unlisted} more")
        show_refusals(fe)
    show_detours(result)
    if not any(fe["verdict"] != "left" for fe in result["fes"]):
        output.say("The router has no FE to compare.")
    elif result["agree"]:
        output.say(f"Every FE holds the CE's {result['routes']:,} routes.")


@app.command()
def verify(
    context: typer.Context,
    timeout: Timeout = 120.0,
    socket: Socket = None,
    _lab: InLab = None,
    as_json: Json = False,
) -> None:
    """Compare what each FE holds with the CE's kernel. Exits 1 unless all agree."""
    result = connect(context, socket, timeout + _SLACK).call("verify", timeout=timeout)
    (output.json_value if wants_json(context, as_json) else show_verdicts)(result)
    raise typer.Exit(0 if result["agree"] else 1)


@app.command()
def wait(
    context: typer.Context,
    timeout: Timeout = 60.0,
    socket: Socket = None,
    _lab: InLab = None,
    as_json: Json = False,
) -> None:
    """Return once all that the CE holds is installed on every FE. Exits 1 if it is not."""
    result = connect(context, socket, timeout + _SLACK).call("wait", timeout=timeout)
    if wants_json(context, as_json):
        output.json_value(result)
    elif not result["installed"]:
        for fe in result["behind"]:
            output.say(f"{fe['name']} does not have it all: it is {fe['state'].replace('_', ' ')}")
            show_refusals(fe)
        if not result["behind"]:
            output.say("The router has no FE.")
    raise typer.Exit(0 if result["installed"] else 1)


@hold.command("end")
def end_hold(
    context: typer.Context, socket: Socket = None, _lab: InLab = None, as_json: Json = False
) -> None:
    """Have the FEs remove their stale routes now."""
    result = connect(context, socket).call("end-hold")
    if wants_json(context, as_json):
        output.json_value(result)
    else:
        released = ", ".join(result["released"])
        output.say(f"Ended the hold on {released}." if released else "No FE holds stale routes.")


@app.command()
def forget(
    context: typer.Context,
    name: Annotated[str, typer.Argument(help="An FE, a CE or a service that is gone.")],
    socket: Socket = None,
    _lab: InLab = None,
) -> None:
    """Stop missing an element or a service. An FE's VIFs and their configuration go with it."""
    connect(context, socket).call("forget", name=name)


@app.command()
def stop(
    context: typer.Context,
    keep_forwarding: Annotated[
        bool, typer.Option("--keep-forwarding", help="An FE keeps its ports and forwards on, for an upgrade.")
    ] = False,
    socket: Socket = None,
    _lab: InLab = None,
) -> None:
    """Stop the daemon, and return when it has ended."""
    for _ in connect(context, socket).stream("stop", keep_forwarding=keep_forwarding):
        pass


@app.command()
def restart(
    context: typer.Context, timeout: Timeout = 30.0, socket: Socket = None, _lab: InLab = None
) -> None:
    """Start the daemon afresh from what is installed now, with no transit packet lost."""
    client = connect(context, socket)
    list(client.stream("restart"))
    await_daemon(client, timeout)
