"""forz trace."""

from typing import Annotated

import typer

from forz.text import suggest
from nem.commands import output
from nem.commands.output import Columns, Row
from nem.commands.target import InLab, Json, Socket, connect, wants_json

app = typer.Typer()

DECISIONS: Columns = {
    "FE": "fe",
    "ACTION": lambda row: f"fabric to {row['egress_fe']}" if row["action"] == "fabric" else row["action"],
    "PORT": "port",
    "VIA": "via",
    "MAC": "mac",
    "PATH": "path",
    "WHY": lambda row: row.get("reason") or row.get("route"),
}
_FINDINGS = {
    "Arrives on": "in_port", "Firewall": "firewall", "Routing rule": "rule", "Route": "route",
    "Next hop": "via", "Neighbour": "neighbor",
}  # fmt: skip
_PROTOCOLS = {
    "icmp": 1, "igmp": 2, "ipip": 4, "tcp": 6, "udp": 17, "dccp": 33, "gre": 47, "esp": 50, "ah": 51,
    "icmpv6": 58, "icmp6": 58, "ospf": 89, "pim": 103, "vrrp": 112, "sctp": 132, "udplite": 136,
}  # fmt: skip
_WITH_PORTS = (6, 17, 33, 132, 136)
_CLASSES = {"be": 0, "le": 1, "va": 44, "ef": 46} | {f"cs{n}": 8 * n for n in range(8)}
_CLASSES |= {f"af{n}{drop}": 8 * n + 2 * drop for n in range(1, 5) for drop in range(1, 4)}


def _number(flag: str, text: str | None, limit: int, names: dict[str, int]) -> int | None:
    if text is None:
        return None
    word = text.strip().lower()
    try:
        value = names[word] if word in names else int(word, 16 if word.startswith("0x") else 10)
    except ValueError:
        value = -1
    if not 0 <= value <= limit:
        others = f", or a name. {suggest(word, names)}" if names else "."
        raise typer.BadParameter(f"'{text}' is not a number from 0 to {limit}{others}", param_hint=flag)
    return value


def _summary(rows: list[Row]) -> None:
    for title, key in _FINDINGS.items():
        found: dict[str, list[str]] = {}
        for row in (each for each in rows if each.get(key)):
            found.setdefault(row[key], []).append(row["fe"])
        for value, fes in found.items():
            output.say(f"{title + ':':<14}{value}" + f" (for {', '.join(fes)})" * (len(found) > 1))


@app.command()
def trace(
    context: typer.Context,
    address: Annotated[str, typer.Argument(help="The packet's destination.")],
    source: Annotated[str, typer.Option("--from", metavar="ADDRESS", help="The packet's source.")] = "",
    port: Annotated[
        str, typer.Option(metavar="NAME", help="Where it arrives. Default: from its source's side.")
    ] = "",
    protocol: Annotated[
        str | None, typer.Option("--protocol", "--proto", metavar="NAME", help="Or a number. Default: udp.")
    ] = None,
    sport: Annotated[int | None, typer.Option(min=0, max=65535, metavar="N", help="Its source port.")] = None,
    dport: Annotated[
        int | None, typer.Option(min=0, max=65535, metavar="N", help="Its destination port.")
    ] = None,
    dscp: Annotated[str | None, typer.Option(metavar="N", help="0 to 63, or a name such as ef.")] = None,
    mark: Annotated[str | None, typer.Option(metavar="N", help="The mark that it has as it arrives.")] = None,
    size: Annotated[
        int | None,
        typer.Option(min=28, max=65521, metavar="BYTES", help="Of the IP packet, with its header."),
    ] = None,
    socket: Socket = None,
    _lab: InLab = None,
    as_json: Json = False,
) -> None:
    """What each FE would do with a packet, and why."""
    number = _number("--protocol", protocol, 255, _PROTOCOLS)
    if number not in (None, *_WITH_PORTS) and (sport, dport) != (None, None):
        raise typer.BadParameter(f"{protocol} has no ports")
    details = {
        "protocol": number, "source_port": sport, "destination_port": dport, "size": size,
        "dscp": _number("--dscp", dscp, 63, _CLASSES), "mark": _number("--mark", mark, 2**32 - 1, {}),
    }  # fmt: skip
    given = {key: value for key, value in details.items() if value is not None}
    rows = list(connect(context, socket).stream("trace", address=address, source=source, port=port, **given))
    output.rows(wants_json(context, as_json), DECISIONS, rows)
    if not wants_json(context, as_json):
        _summary(rows)
