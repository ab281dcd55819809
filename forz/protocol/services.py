"""What the parts of the services tell each other, across processes and elements.

These travel as rows of NEWS and ANSWER, or as JSON. Releases read them by their field names, so a field can
be added with a default, but never renamed or removed.
"""

from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

import msgspec

from forz.errors import ForzError
from forz.protocol import payload
from forz.protocol.declared import Bgp, Drain
from forz.protocol.mpls import Additions

BFD_NEWS, LSP_NEWS = "bfd", "lsp"
MAX_GROUPS = 1024
"""On one port. No card filters by more."""
_Group = Annotated[str, msgspec.Meta(pattern="^[0-9a-f][13579bdf][0-9a-f]{10}$", max_length=12)]
_Groups = dict[int, Annotated[list[_Group], msgspec.Meta(max_length=MAX_GROUPS)]]
T = TypeVar("T")


class BfdPeer(msgspec.Struct, frozen=True):
    """What a session's last packet said."""

    state: str
    diagnostic: int
    discriminator: int
    flags: int
    multiplier: int
    transmit_ms: float
    receive_ms: float
    echo_ms: float


class BfdState(msgspec.Struct, frozen=True):
    """A session, as the engine knows it."""

    key: str
    state: str
    failed: bool
    """It was up, and has gone down for a fault."""
    diagnostic: int
    seconds: float
    flaps: int
    discriminator: int
    interval_ms: float
    detection_ms: float
    sent: int
    received: int
    remote: BfdPeer
    latency_ms: float | None = None
    jitter_ms: float | None = None
    loss: float | None = None
    echoes_sent: int = 0
    echoes_received: int = 0


class BfdNews(BfdState, frozen=True, kw_only=True):
    """A session, with where it runs."""

    fe: str
    port: str | None
    peer: str
    local: str | None
    kind: str


class LspNews(msgspec.Struct, frozen=True):
    fe: str
    text: str


class Receipt(msgspec.Struct, frozen=True):
    """An FE's answer when it has taken its part of the declarations."""

    additions: Additions = msgspec.field(default_factory=Additions)
    drain: Drain = msgspec.field(default_factory=Drain)


class ManagerOrders(msgspec.Struct, frozen=True, omit_defaults=True):
    """For the BGP session manager. A benchmark names the processes' `namespaces` in place of a `daemon`."""

    bgp: Bgp
    socket: str
    name: str
    log_level: int | str
    daemon: str = ""
    id: int = 0
    namespaces: list[str] = []
    beats: bool = False
    """Whether it is to write a byte to stdout each second, as proof that it is not hung."""

    def line(self) -> bytes:
        return msgspec.json.encode(self) + b"\n"


@dataclass(frozen=True)
class Registered:
    """A service that an element has registered, with that element's name and id."""

    element: str
    id: int
    name: str
    kind: str
    active: bool


def write_groups(groups: dict[int, list[str]]) -> str:
    """Link-layer multicast addresses in hex, by the index of a port."""
    return msgspec.json.encode(groups).decode()


def read_groups(text: str) -> dict[int, list[str]]:
    try:
        return msgspec.json.decode(text, type=_Groups)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise ForzError(f"the ports' groups cannot be read ({error}).") from None


def as_row(message: msgspec.Struct) -> dict[str, Any]:
    row: dict[str, Any] = msgspec.to_builtins(message)
    return row


def from_rows(kind: type[T], rows: list[dict[str, Any]]) -> list[T]:
    """Raises `Rejected`."""
    return [payload.convert(kind, row) for row in rows]
