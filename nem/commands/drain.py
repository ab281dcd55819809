"""forz drain and forz undrain."""

import contextlib
import time
from collections import Counter
from typing import Annotated

import typer

from forz.client import Client
from forz.errors import ForzError
from nem.commands import output
from nem.commands.output import Row
from nem.commands.ports import counted_ports
from nem.commands.target import InLab, Json, Socket, Timeout, connect, finite, wants_json

app = typer.Typer()
Fe = Annotated[str, typer.Argument(metavar="FE", help="Its name.")]

_SAMPLE, _CALM_SAMPLES, _PATIENCE = 1.0, 3, 120.0
_OF_BFD = ("sent", "received", "echoes_sent", "echoes_received")


def _element(client: Client, name: str) -> Row:
    return next((each for each in client.call("status")["elements"] if each["name"] == name), {})


def _packets(client: Client, fe: str) -> tuple[float, dict[str, int | None]]:
    """Less those of BFD, which goes on."""
    counts = {each["name"]: each for each in counted_ports(client) if each["fe"] == fe}
    now, own = time.monotonic(), Counter[str]()
    with contextlib.suppress(ForzError):  # another FE does not answer
        for session in client.stream("bfd"):
            own[session["port"]] += sum(session.get(key, 0) for key in _OF_BFD)
    return now, {
        name: None if each["rx_packets"] is None else each["rx_packets"] + each["tx_packets"] - own[name]
        for name, each in counts.items()
    }


def _wait(client: Client, fe: str, seconds: float, quiet: float) -> Row:
    """Until the ports have been quiet, and the routes the same, for a few samples."""
    deadline, calm, links = time.monotonic() + seconds, 0, list[Row]()
    then, before = _packets(client, fe)
    while True:
        time.sleep(_SAMPLE)
        earlier, links = links, list(client.stream("drain-further", name=fe))
        now, after = _packets(client, fe)
        rates = {
            name: None
            if new is None or (old := before.get(name)) is None
            else max(round((new - old) / (now - then)), 0)
            for name, new in after.items()
        }
        is_absent = _element(client, fe).get("state") in ("left", "lost")
        busy = [name for name, rate in rates.items() if (not is_absent if rate is None else rate > quiet)]
        is_settled = [bool(e["routes"]) for e in earlier] == [bool(e["routes"]) for e in links]
        calm, then, before = (calm + 1) * (is_settled and not busy), now, after
        if calm >= _CALM_SAMPLES or now > deadline:
            ports = [{"name": n, "packets_per_second": r, "quiet": n not in busy} for n, r in rates.items()]
            needed = [each for each in links if each["routes"] or each["subnets"]]
            return {"fe": fe, "quiet": not busy, "ports": ports, "no_other_way": needed}


def _notes(client: Client, fe: str) -> list[str]:
    """Of what else a reboot would disturb."""
    found = [each for row in client.call("status")["elements"] for each in row["warnings"] if "drain" in each]
    with contextlib.suppress(ForzError):  # BGP is not sharded, or another FE does not answer
        if lsps := sorted(
            {e["name"] for e in client.stream("lsps") if e["fe"] == fe and e["kind"] != "radio"}
        ):
            found.append(f"static MPLS is not moved: {', '.join(lsps[:10])}")
    with contextlib.suppress(ForzError):
        if client.call("bgp")["manager"] == fe:
            found.append(
                f"{fe} runs the BGP session manager, so every BGP session starts afresh when it stops"
            )
    return found


def _show(result: Row) -> None:
    for each in result["no_other_way"]:
        parts = [f"the hosts in {', '.join(each['subnets'])}"] * bool(each["subnets"])
        if count := each["routes"]:
            such = f"{count:,} routes, such as " * (count > len(each["examples"]))
            parts.append(such + ", ".join(each["examples"]))
        output.say(f"No other way than {each['link']}: {'; '.join(parts)}")
    for note in result["notes"]:
        output.say(f"Note: {note}")
    for port in (each for each in result["ports"] if not each["quiet"]):
        rate = port["packets_per_second"]
        output.say(
            f"{port['name']} "
            + ("cannot be counted" if rate is None else f"still carries {rate:,} packets a second")
        )
    output.say(f"{result['fe']} is drained, {'and' if result['quiet'] else 'but not'} quiet.")


@app.command()
def drain(
    context: typer.Context,
    fe: Fe,
    timeout: Timeout = 120.0,
    quiet: Annotated[
        float,
        typer.Option(
            "--quiet-rate", min=0, metavar="N", callback=finite, help="Packets a second on a quiet port."
        ),
    ] = 10.0,
    socket: Socket = None,
    _lab: InLab = None,
    as_json: Json = False,
) -> None:
    """Move traffic off an FE's ports, and wait until they are quiet. Exits 1 if they are not."""
    client = connect(context, socket, _PATIENCE)
    list(client.stream("drain", name=fe, on=True))
    output.progress(f"Waiting up to {timeout:g} s for the ports of {fe} to be quiet.")
    result = {**_wait(client, fe, timeout, quiet), "notes": _notes(client, fe)}
    (output.json_value if wants_json(context, as_json) else _show)(result)
    raise typer.Exit(not result["quiet"])


@app.command()
def undrain(
    context: typer.Context, fe: Fe, timeout: Timeout = 120.0, socket: Socket = None, _lab: InLab = None
) -> None:
    """Let traffic use an FE's ports again, once it has all its routes."""
    client, deadline = connect(context, socket, _PATIENCE), time.monotonic() + timeout
    while (state := _element(client, fe).get("state")) == "syncing":
        if time.monotonic() > deadline:
            raise ForzError(f"{fe} is still installing routes, so it stays drained. Try again.")
        time.sleep(0.2)
    list(client.stream("drain", name=fe, on=False))
    output.say(
        f"{fe} is in use again." if state == "in_sync" else f"{fe} is no longer drained, but it is {state}."
    )
