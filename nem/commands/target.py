"""Which daemon a command talks to, and how it prints."""

import argparse
import contextlib
import math
import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from forz.client import SOCKET_DIRECTORY, Client
from forz.errors import ForzError
from forz.linux.devices import Devices
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink, pid_behind
from forz.protocol.messages import CE, FE, MAX_SECONDS
from forz.runtime import options
from forz.runtime.options import KEY_FILE
from forz.text import suggest
from nem.lab import record

_LAB = "forz.lab"


def finite(value: float | None) -> float | None:
    """A range lets "nan" through."""
    if value is not None and math.isnan(value):
        raise typer.BadParameter("is not a number")
    return value


def _seconds(value: float) -> float:
    if math.isnan(value) or not 0 <= value <= MAX_SECONDS:
        raise typer.BadParameter(f"must be from 0 to {MAX_SECONDS:g} seconds")
    return value


Socket = Annotated[
    Path | None,
    typer.Option(
        "--socket", metavar="PATH", help="The daemon's socket. Default: $FORZ_SOCKET, or the one here."
    ),
]


def _remember_lab(context: typer.Context, name: str | None) -> None:
    if name is not None:
        context.meta[_LAB] = name


InLab = Annotated[
    str | None,
    typer.Option(
        "--lab",
        metavar="NAME[:ELEMENT]",
        callback=_remember_lab,
        help="Ask this lab's CE, or another of its elements.",
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Timeout = Annotated[
    float, typer.Option(metavar="S", callback=_seconds, help="Give up after this many seconds.")
]
Control = Annotated[
    str | None,
    typer.Option(
        metavar="IF", help="The control network: an interface or a subnet. Default: the daemon's here."
    ),
]


def _peers(names: list[str] | None) -> list[str]:
    try:
        return list(map(options.peer, names or ()))
    except argparse.ArgumentTypeError as error:
        raise typer.BadParameter(str(error)) from None


Peers = Annotated[
    list[str] | None,
    typer.Option(
        "--peer",
        metavar="ADDRESS",
        callback=_peers,
        help="An element's machine, to ask where multicast does not pass. May be repeated.",
    ),
]
KeyFile = Annotated[
    Path | None,
    typer.Option(metavar="F", help=f"The router's key. Default: the daemon's here, or {KEY_FILE}."),
]


@dataclass(frozen=True)
class Defaults:
    """What was given before the command's name."""

    socket: Path | None
    as_json: bool


def connect(context: typer.Context, socket: Path | None, timeout: float | None = 30.0) -> Client:
    given, lab = socket or context.obj.socket, context.meta.get(_LAB)
    if lab is not None and given:
        raise typer.BadParameter("give either --lab or --socket")
    chosen = _in_lab(lab) if lab is not None else given or os.environ.get("FORZ_SOCKET") or _only_daemon()
    return Client(chosen, timeout)


def network_of(
    context: typer.Context,
    control: str | None,
    key_file: Path | None,
    socket: Path | None = None,
    *,
    has_peers: bool = False,
) -> tuple[str, Path]:
    """The control network and the key file. What was not given is taken from a daemon on this machine.

    The command then moves into that daemon's namespace, as it does out of a router's.
    With peers, the network may be left to follow from them.
    """
    status, is_inside = dict[str, str](), _is_in_a_router()
    if control is None or key_file is None or is_inside:
        with contextlib.suppress(ForzError):
            client = connect(context, socket, 5.0)
            status = client.call("status")
            if (control is None and not has_peers) or is_inside:
                _go_to_its_machine(client.path)
    if is_inside and _is_in_a_router():
        raise ForzError(
            "this is a router's own namespace, which has no control network. Run this outside it."
        )
    if not (control := control or status.get("control", "")) and not has_peers:
        raise ForzError("say which interface is on the control network, with --control, or give a --peer.")
    return control.strip(), key_file or Path(status.get("key_file", KEY_FILE))


def key_file_of(context: typer.Context) -> Path:
    with contextlib.suppress(ForzError):
        return Path(connect(context, None, 5.0).call("status")["key_file"])
    return KEY_FILE


def _is_in_a_router() -> bool:
    with contextlib.closing(Namespace.current()) as here, contextlib.closing(Netlink(here)) as netlink:
        return bool(Devices(netlink).label(CE) or Devices(netlink).label(FE))


def _go_to_its_machine(path: Path) -> None:
    """A daemon's networks are in the namespace that it runs in, unless that is out of reach."""
    with (
        contextlib.suppress(OSError),
        contextlib.closing(Namespace(Path(f"/proc/{pid_behind(path)}/ns/net"))) as there,
    ):
        there.enter()


def await_daemon(client: Client, seconds: float) -> None:
    """Until one that is starting afresh answers."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            client.call("status")
            return
        except ForzError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)


def wants_json(context: typer.Context, as_json: bool) -> bool:
    return as_json or context.obj.as_json


def _in_lab(text: str) -> Path:
    name, _, element = text.strip().partition(":")
    lab = record.find(name)
    elements = [each.name for members in lab.graph.routers().values() for each in members]
    if element and element not in elements:
        raise ForzError(f"the lab {name} has no element {element}. {suggest(element, elements)}")
    if not element and len(lab.leads) != 1:
        choices = ", ".join(f"{name}:{each}" for each in lab.leads) or "it has none"
        raise ForzError(f"the lab {name} does not have just one router. Name a CE with --lab: {choices}.")
    return lab.socket(element or lab.leads[0])


def _only_daemon() -> Path:
    found = sorted(SOCKET_DIRECTORY.glob("*.sock")) or [
        lab.socket(name) for lab in record.running() for name in lab.leads
    ]
    if not found:
        raise ForzError(f"no daemon has a socket in {SOCKET_DIRECTORY}, and no lab is up. Use --socket.")
    if len(found) > 1:
        raise ForzError(
            f"several daemons run here. Choose one with --socket or --lab: {', '.join(map(str, found))}"
        )
    return found[0]
