"""forz ports: the ports, and what the FEs have counted on them."""

import contextlib
from typing import Annotated

import typer

from forz.client import Client
from forz.errors import ForzError
from forz.linux.devices import TRAFFIC
from nem.commands import output
from nem.commands.output import Columns, Row
from nem.commands.target import InLab, Json, Socket, connect, wants_json

app = typer.Typer()

_COUNTED = (*TRAFFIC, "carrier_changes", "speed_mbps")
_COUNTS: Columns = {
    "Mbit/s": "speed_mbps",
    **{key.upper().replace("_", " "): key for key in sorted(TRAFFIC, key=lambda key: key[:2])},
    "CARRIER CHANGES": "carrier_changes",
}
PORTS: Columns = {
    "PORT": "name",
    "FE": "fe",
    "STATE": lambda port: "missing" if not port["present"] else "up" if port["up"] else "down",
    "CARRIER": "carrier",
    "MTU": "mtu",
    "MAC": "mac",
    "PATH": "path",
    "RX PACKETS": "rx_packets",
    "TX PACKETS": "tx_packets",
    "ADDRESSES": "addresses",
}
QUEUES: Columns = {
    "PORT": "port",
    "ON": lambda row: row["fe"] or "the CE",
    "QUEUE": lambda row: f"{row['type']} {row['kind']} {row['handle']}",
    **{key.upper(): key for key in ("parent", "packets", "bytes", "drops", "overlimits")},
    "WAITING": "queued_packets",
}
_MAX_UPPERS = 8
_ONLY_ITS_OWN = (
    "These are the real ports' counts. 'ip -s link' on the CE has only what the CE itself handled."
)


def counted_ports(client: Client) -> list[Row]:
    """The counts of an FE that does not answer are null."""
    found, traffic = list(client.stream("ports")), {}
    with contextlib.suppress(ForzError):  # the lead is away
        traffic = {row["name"]: row for row in client.stream("traffic")}
    return [port | dict.fromkeys(_COUNTED) | traffic.get(port["name"], {}) for port in found]


def _remarks(found: list[Row]) -> None:
    reasons: dict[str, list[str]] = {}
    for port in found:
        uppers = port.get("uppers", [])
        more = f" and {len(uppers) - _MAX_UPPERS:,} more" * (len(uppers) > _MAX_UPPERS)
        facts = [f"belongs to {port.get('master')}"] * bool(port.get("master"))
        if facts := facts + [f"carries {', '.join(uppers[:_MAX_UPPERS])}{more}"] * bool(uppers):
            output.say(f"{port['name']} {', and '.join(facts)}")
        for reason in port.get("reasons", []):
            reasons.setdefault(reason, []).append(port["name"])
    for reason, names in reasons.items():
        output.say(f"{'All ports' if len(names) == len(found) > 1 else ', '.join(names)} by the CE: {reason}")


@app.command()
def ports(
    context: typer.Context,
    counters: Annotated[bool, typer.Option("--counters", help="Show all that each has counted.")] = False,
    queues: Annotated[
        bool, typer.Option("--queues", help="Show their qdiscs and classes, with the counts.")
    ] = False,
    fabric: Annotated[
        bool, typer.Option("--fabric", help="Show the counts of each element's data interface instead.")
    ] = False,
    socket: Socket = None,
    _lab: InLab = None,
    as_json: Json = False,
) -> None:
    """The router's ports, and the traffic on them."""
    if counters + queues + fabric > 1:
        raise typer.BadParameter("give only one of --counters, --queues and --fabric")
    client, as_json = connect(context, socket), wants_json(context, as_json)
    if queues:
        output.rows(as_json, QUEUES, client.stream("queues"))
    elif fabric:
        output.rows(
            as_json, {"ELEMENT": "element", "INTERFACE": "interface", **_COUNTS}, client.stream("fabric")
        )
    elif as_json:
        output.rows(as_json, PORTS, counted_ports(client))
    elif counters:
        output.table({"PORT": "name", **_COUNTS}, counted_ports(client))
        output.say(_ONLY_ITS_OWN)
    else:
        output.table(PORTS, found := counted_ports(client))
        _remarks(found)
