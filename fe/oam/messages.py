"""What forz-fe and the OAM engine say to each other: lines of JSON on a local socket.

The engine runs on through an upgrade, so either side may be from an earlier release. Each line says which
`VERSION` wrote it; those of version 1 say nothing. A line is known by its first field, and what a reader does
not know it skips. So fields and messages can be added, but never renamed or removed.
"""

from collections.abc import Iterable
from typing import Any

import msgspec

from fe.mpls.orders import EndOrder, RadioOrder
from fe.mpls.rows import Row
from forz.errors import malformed
from forz.protocol.declared import BfdSession
from forz.protocol.mpls import Protection
from forz.protocol.services import BfdState

VERSION = 3
"""2 has `Failure`. 3 has `Broken`, sessions that move, and connectivity verification."""
MICRO_MAC = bytes.fromhex("01005e900001")
RELAYED = bytes.fromhex("02466f727a02")
"""The destination of a multihop packet that has arrived at another FE, on its way to its session's."""


class Message(msgspec.Struct, frozen=True, omit_defaults=True):
    pass


class Placed(Message, frozen=True):
    """A session, with the link that it is sent on. The addresses are in hex, and empty while unknown."""

    session: BfdSession
    port: int
    source: str
    own_mac: str
    next_mac: str


class Lldp(Message, frozen=True):
    system: str = ""
    ports: list[tuple[int, str, str]] = []
    """Each one's index, name, and MAC address in hex."""


class SetSession(Message, frozen=True):
    set: str
    placed: Placed


class KeepSessions(Message, frozen=True):
    keep: list[str]
    elsewhere: list[str] = []
    """The multihop sessions that other FEs run."""


class SetEnd(Message, frozen=True):
    mpls: str
    """The word end, group or radio, and then the name."""
    order: EndOrder


class SetGroup(Message, frozen=True):
    mpls: str
    order: Protection


class SetRadio(Message, frozen=True):
    mpls: str
    order: RadioOrder


class KeepPaths(Message, frozen=True):
    mpls_keep: list[str]


class PathsDone(Message, frozen=True):
    """Follows the orders for the paths. The engine sends it back once it has obeyed them."""

    mpls_done: bool


class SetLldp(Message, frozen=True):
    lldp: Lldp


class GetReport(Message, frozen=True):
    report: int
    switch: tuple[str, str] | None = None
    """An operator's command to carry out first, and the LSP or group that it is for."""


class Stop(Message, frozen=True):
    stop: bool


class SessionChanged(Message, frozen=True):
    session: BfdState


class Punt(Message, frozen=True):
    """A frame, in hex, that belongs to a session of the CE's."""

    punt: str
    port: int


class PathState(Message, frozen=True):
    mpls_row: Row


class Broken(Message, frozen=True):
    """Whether an LSP that ends here has failed."""

    broken: bool
    label: int


class Event(Message, frozen=True):
    event: str


class Failure(Message, frozen=True):
    """An order that the engine could not carry out."""

    failure: str
    about: str = ""
    """The key of the session or the path, if the order was for one."""


class LldpNeighbor(msgspec.Struct, frozen=True):
    neighbor: str | None = None
    neighbor_port: str | None = None
    neighbor_is_forz: bool | None = None
    neighbor_latency_ms: float | None = None


class Facts(msgspec.Struct, frozen=True):
    pid: int
    real_time: bool
    worst_delay_ms: float


class Report(Message, frozen=True):
    """The answer to `GetReport`. Every session and path is sent anew before it."""

    report: int
    refusal: str
    invalid: dict[str, int]
    neighbors: dict[int, LldpNeighbor]
    engine: Facts


PathOrder = SetEnd | SetGroup | SetRadio
Order = SetSession | KeepSessions | PathOrder | KeepPaths | PathsDone | SetLldp | GetReport | Stop
Reply = SessionChanged | Punt | PathState | PathsDone | Broken | Event | Failure | Report
_PATH_ORDERS = {"end": SetEnd, "group": SetGroup, "radio": SetRadio}


def path_order(name: str, order: EndOrder | Protection | RadioOrder) -> PathOrder:
    if isinstance(order, EndOrder):
        return SetEnd(f"end {name}", order)
    return (
        SetGroup(f"group {name}", order)
        if isinstance(order, Protection)
        else SetRadio(f"radio {name}", order)
    )


def line(message: Order | Reply) -> bytes:
    return b'%s,"version":%d}\n' % (msgspec.json.encode(message)[:-1], VERSION)


def orders(data: bytes) -> tuple[int, list[Order]]:
    """The writer's version, and what the line says. Raises `Rejected`."""
    return _read(data, Order.__args__)


def replies(data: bytes) -> tuple[int, list[Reply]]:
    return _read(data, Reply.__args__)


def _read(data: bytes, kinds: Iterable[type[Message]]) -> tuple[int, list[Any]]:
    """Version 1 puts several orders into one line."""
    try:
        found = msgspec.json.decode(data, type=dict[str, Any])
        path = _PATH_ORDERS.get(str(found.get("mpls")).partition(" ")[0])
        meant = [
            kind
            for kind in kinds
            if (key := kind.__struct_fields__[0]) in found and (key != "mpls" or kind is path)
        ]
        version = msgspec.convert(found.get("version", 1), int)
        return version, [msgspec.convert(found, kind, str_keys=True) for kind in meant]
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise malformed(f"a line between forz-fe and its OAM engine cannot be read ({error})") from None
