"""The commands that look at a router."""

import json
from typing import Annotated

import typer

from forz.netlink.describe import hops_text
from nem.commands import output
from nem.commands.output import Columns, Row
from nem.commands.target import InLab, Json, Socket, connect, wants_json

app = typer.Typer()


def _lag(element: Row) -> str | None:
    if not element["lag"]:
        return None if element["lag"] is None else "0"
    return f"{element['lag']}" + (f" ({element['lag_seconds']:.1f} s)" if element["lag_seconds"] else "")


def _target(route: Row) -> str:
    return hops_text(route["nexthops"]) if route["type"] == "unicast" else route["type"]


def _prefix(route: Row) -> str:
    selectors = (route["from"] and f"from {route['from']}", route["tos"] and f"tos {route['tos']:#x}")
    return " ".join(filter(None, (route["prefix"], *selectors)))


ELEMENTS: Columns = {
    "ELEMENT": "name",
    "ID": "id",
    "ROLE": lambda element: element["role"].upper(),
    "STATE": lambda element: element["state"].replace("_", " "),
    "ADDRESS": "address",
    "ROUTES": "routes",
    "STALE": "stale",
    "LAG": _lag,
    "ERRORS": "refused",
}
ROUTES: Columns = {
    "PREFIX": _prefix,
    "TABLE": "table",
    "PROTOCOL": "protocol",
    "METRIC": "metric",
    "TO": _target,
}
NEIGHBORS: Columns = {"ADDRESS": "address", "PORT": "port", "MAC": "mac", "STATE": "state"}
_COUNTERS = {
    "rejected": "Rejected messages",
    "fabric": "Refused fabric frames",
    "policed": "Policed packets",
    "packets": "Packets",
}


def show_refusals(element: Row) -> None:
    for error in element["errors"]:
        output.say(f"{element['name']} cannot take {error['object']}: {error['problem']}")
    if (unlisted := (element["refused"] or 0) - len(element["errors"])) > 0:
        output.say(f"{element['name']} cannot take {unlisted} more")


def show_detours(report: Row) -> None:
    for each in report.get("detours", []):
        what = f"{each['via']} on {each['port']}" if each["via"] else each["port"]
        output.say(f"BFD is down, so the FEs keep {what} out of multipath routes")


def show_status(report: Row) -> None:
    output.table(ELEMENTS, report["elements"])
    for element in report["elements"]:
        show_refusals(element)
        if name := element.get("drained") and element["name"]:
            output.say(f"{name} is drained. To use it again: forz undrain {name}")
        for warning in element["warnings"]:
            output.say(f"{element['name']}: {warning}")
    if len({tuple(element["keys"]) for element in report["elements"] if element["keys"]}) > 1:
        for element in report["elements"]:
            output.say(f"{element['name']} has the keys: {', '.join(element['keys']) or 'unknown'}")
    show_detours(report)
    counters = report["counters"]
    for name, title in _COUNTERS.items():
        if counts := [f"{key.replace('_', ' ')} {n}" for key, n in counters.get(name, {}).items() if n]:
            output.say(f"{title}: {', '.join(counts)}")
    if device := report.get("device"):
        output.say(
            "Device {name}: {routes:,} routes, and {left_out:,} left to the slow path".format_map(device)
        )
    if overflows := counters.get("netlink_overflows"):
        output.say(f"Netlink overflows: {overflows}")


@app.command()
def status(
    context: typer.Context,
    check: Annotated[
        bool, typer.Option("--check", help="Exit 1 unless all is installed, and packets flow.")
    ] = False,
    socket: Socket = None,
    _lab: InLab = None,
    as_json: Json = False,
) -> None:
    """Each element's state, route count, lag and errors."""
    report = connect(context, socket).call("status")
    (output.json_value if wants_json(context, as_json) else show_status)(report)
    raise typer.Exit(check and not report["in_sync"])


@app.command()
def ruleset(context: typer.Context, socket: Socket = None, _lab: InLab = None, as_json: Json = False) -> None:
    """The nftables ruleset, with its counters summed over the CE and the FEs."""
    found = connect(context, socket).call("ruleset")
    if wants_json(context, as_json):
        output.json_value(found)
    else:
        for line in found["text"].splitlines():
            output.say(line.expandtabs(4))


@app.command()
def routes(
    context: typer.Context,
    address: Annotated[str, typer.Argument(help="Show only each table's longest match for this.")] = "",
    socket: Socket = None,
    _lab: InLab = None,
    as_json: Json = False,
) -> None:
    """The routes that this element holds."""
    output.rows(
        wants_json(context, as_json), ROUTES, connect(context, socket).stream("routes", address=address)
    )


@app.command()
def neighbors(
    context: typer.Context, socket: Socket = None, _lab: InLab = None, as_json: Json = False
) -> None:
    """The hosts behind the ports, as the FEs know them."""
    output.rows(wants_json(context, as_json), NEIGHBORS, connect(context, socket).stream("neighbors"))


@app.command()
def events(
    context: typer.Context,
    recent: Annotated[
        int, typer.Option(min=0, metavar="N", help="Start with up to this many past events.")
    ] = 0,
    socket: Socket = None,
    _lab: InLab = None,
    as_json: Json = False,
) -> None:
    """Follow what happens, until Ctrl-C."""
    for event in connect(context, socket, None).stream("events", recent=recent):
        plain = f"{event['time']}  {event['event']:<9}  {event['text']}"
        output.say(json.dumps(event) if wants_json(context, as_json) else plain)
