"""The Forz API: what an application can do with a router, through a daemon's socket. See docs/api.md."""

import base64
import json
import math
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from types import TracebackType
from typing import Any, Literal, Self

from forz import naming
from forz.client import Client, Connection
from forz.errors import ForzError
from forz.protocol.mpls import Item, Lsp, Mpls, Protection, Pseudowire, Radio, Side, Transit
from forz.text import suggest

__all__ = [
    "Event", "Filter", "ForzError", "Latency", "Lsp", "LspState", "Packet", "Port", "Protection",
    "ProtectionState", "Pseudowire", "Radio", "Registration", "Router", "Service", "Side", "Transit",
]  # fmt: skip


@dataclass(frozen=True)
class Port:
    name: str
    fe: str
    up: bool
    carrier: bool
    mtu: int
    mac: str
    addresses: list[str]


@dataclass(frozen=True)
class Event:
    time: str
    event: str
    element: str | None
    text: str


@dataclass(frozen=True)
class Service:
    name: str
    kind: str
    element: str
    active: bool


@dataclass(frozen=True)
class Packet:
    port: str
    frame: bytes
    """With its Ethernet header."""
    element: str
    """The FE that it arrived on, or the CE that sent it."""


@dataclass(frozen=True)
class Latency:
    latency_ms: float
    jitter_ms: float
    loss: float
    """From 0 to 1."""


@dataclass(frozen=True)
class LspState:
    """A figure is None until it has been measured."""

    name: str
    fe: str
    state: str
    sent: int
    received: int
    round_trip_ms: float | None
    jitter_ms: float | None
    delay_out_ms: float | None
    delay_in_ms: float | None
    lost_out: int | None
    lost_in: int | None
    loss: float | None


@dataclass(frozen=True)
class ProtectionState:
    name: str
    state: str
    psc_state: str
    protected: str | None
    """The LSP whose traffic is on the protection path."""


def _only(kind: type, row: dict[str, Any]) -> dict[str, Any]:
    return {name: row[name] for name in kind.__annotations__}


class Registration:
    """Lasts until `close`, or until this process or the daemon ends."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()


class Filter(Registration):
    def receive(self, timeout: float | None = None) -> Packet | None:
        """The next packet, or None if `timeout` seconds pass first."""
        row = self._connection.next(timeout)
        return None if row is None else Packet(row["port"], base64.b64decode(row["frame"]), row["element"])

    def __iter__(self) -> Iterator[Packet]:
        return iter(self.receive, None)


class Router:
    """Every method raises `ForzError` with the cause. `timeout` bounds each wait, in seconds."""

    def __init__(self, path: str | os.PathLike[str], timeout: float = 30.0) -> None:
        self._client, self._timeout = Client(path, timeout + 5), timeout

    def ports(self) -> list[Port]:
        return [Port(**_only(Port, row)) for row in self._client.stream("ports")]

    def set_port(self, port: str, *, up: bool) -> None:
        """On a CE. Like the four methods that follow, it returns once every FE has installed the change."""
        self._change("set-port", port=port, up=up)

    def add_address(self, port: str, address: str) -> None:
        """Such as "10.0.1.1/24", on a port or on "lo"."""
        self._change("set-address", port=port, address=address)

    def remove_address(self, port: str, address: str) -> None:
        self._change("set-address", port=port, address=address, remove=True)

    def set_route(self, prefix: str, *via: str, port: str = "", metric: int = 0, table: int = 254) -> None:
        """Add or replace it. Several gateways make a multipath route; none and no port, a blackhole."""
        self._change("set-route", prefix=prefix, via=" ".join(via), port=port, metric=metric, table=table)

    def remove_route(self, prefix: str, *, metric: int = 0, table: int = 254) -> None:
        self._change("set-route", prefix=prefix, metric=metric, table=table, remove=True)

    def events(self, recent: int = 0) -> Iterator[Event]:
        """For ever, starting with up to `recent` past ones."""
        rows = Client(self._client.path, None).stream("events", recent=recent)
        return (Event(**_only(Event, row)) for row in rows)

    def send(self, port: str, frame: bytes) -> None:
        """Put an Ethernet frame on the wire. No filter sees it."""
        list(self._client.stream("send", port=port, frame=base64.b64encode(frame).decode()))

    def deliver(self, port: str, frame: bytes, element: str = "") -> None:
        """Give a CE a frame as if it had arrived on a port. No filter sees it. Default: the lead CE."""
        list(
            self._client.stream("deliver", port=port, frame=base64.b64encode(frame).decode(), element=element)
        )

    def latencies(self) -> dict[str, Latency]:
        """Of each port whose link is measured."""
        rows = (row for row in self._client.stream("links") if row["latency_ms"] is not None)
        return {row["port"]: Latency(row["latency_ms"], row["jitter_ms"] or 0.0, row["loss"]) for row in rows}

    def path(self, *ports: str) -> Latency:
        """The sum over the links behind these ports."""
        known = self.latencies()
        names = [naming.port_name(*port.split(":", 1)) if ":" in port else port for port in ports]
        for port, name in zip(ports, names, strict=True):
            if name not in known:
                raise ForzError(f"the link at {port} has no measured latency. {suggest(port, known)}")
        chosen = [known[name] for name in names]
        return Latency(
            round(sum(each.latency_ms for each in chosen), 6),
            round(sum(each.jitter_ms for each in chosen), 6),
            round(1 - math.prod(1 - each.loss for each in chosen), 4),
        )

    def set_mpls(self, *items: Item) -> None:
        """Add these, or replace those of the same names: all or none. Returns once every FE has them."""
        self._ask("set-mpls", text=json.dumps(asdict(Mpls().holding(list(items)))))

    def remove_mpls(self, *names: str) -> None:
        self._ask("remove-mpls", names=" ".join(names))

    def lsps(self) -> dict[str, LspState]:
        """Those that end on this router."""
        rows = (row for row in self._client.stream("lsps") if row["kind"] == "lsp")
        return {row["name"]: LspState(**_only(LspState, row)) for row in rows}

    def protections(self) -> dict[str, ProtectionState]:
        rows = (row for row in self._client.stream("lsps") if row["kind"] == "protection")
        return {row["name"]: ProtectionState(**_only(ProtectionState, row)) for row in rows}

    def lsp_command(
        self, command: Literal["lockout", "force", "manual", "clear", "activate", "deactivate"], name: str
    ) -> None:
        """For an LSP or a protection group."""
        self._ask("lsp-command", command=command, name=name)

    def services(self) -> list[Service]:
        return [Service(**_only(Service, row)) for row in self._client.stream("services")]

    def register_service(self, name: str, kind: Literal["process", "manager"] = "process") -> Registration:
        """SERVICE_REGISTER. It returns on SERVICE_CONFIRM, when every element knows."""
        return Registration(self._register("register-service", name=name, kind=kind))

    def register_filter(
        self,
        direction: Literal["in", "out"] = "in",
        *,
        protocol: int = 0,
        source: str = "",
        destination: str = "",
        source_port: int = 0,
        destination_port: int = 0,
    ) -> Filter:
        """PF_REGISTER. It returns when every element redirects such packets here. 0 and "" match anything."""
        connection = self._register(
            "register-filter", direction=direction, protocol=protocol, source=source, destination=destination,
            source_port=source_port, destination_port=destination_port,
        )  # fmt: skip
        return Filter(connection)

    def _change(self, command: str, **arguments: object) -> None:
        self._ask(command, timeout=self._timeout, **arguments)

    def _ask(self, command: str, /, **arguments: object) -> None:
        list(self._client.stream(command, **arguments))

    def _register(self, command: str, **arguments: object) -> Connection:
        connection = Connection(self._client.path, command, arguments)
        try:
            if connection.next(self._timeout) is None:
                raise ForzError(f"the registration was not confirmed in {self._timeout:g} s.")
        except ForzError:
            connection.close()
            raise
        return connection
