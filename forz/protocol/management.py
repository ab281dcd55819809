"""What NEM and the elements say to each other. It needs no membership, and no address on either side.

Neither side takes a replay. NEM believes only an announcement that echoes its fresh nonce, and an element
obeys only an order that carries its current ticket, which is good for one order.
"""

import hashlib
from dataclasses import dataclass, field, replace

from forz import naming
from forz.errors import malformed
from forz.protocol import payload
from forz.protocol.envelope import ALL, Envelope, Type
from forz.protocol.keys import Keyring
from forz.protocol.messages import CE, FE
from forz.protocol.payload import Whole

NONCE_BYTES = 16
MAX_DATAGRAM = 65_000
_SHARED = (
    "ne", "data", "control-address", "data-address", "data-mtu", "hello-interval", "dead-interval",
    "log-level",
)  # fmt: skip
ASSIGNABLE = {
    CE: (
        *_SHARED, "transport", "norm-rate", "norm-parity", "compare-interval",
        "hold-quiet", "hold-share", "hold-limit", "services",
    ),
    FE: (*_SHARED, "backend", "device", "device-capacity", "upgrade-grace"),
}  # fmt: skip
"""The flags that NEM may set. None of them names a file."""
LIVE = frozenset(("ports", "log-level", "declared"))
"""What changes with no restart."""

BLANK, STARTING, RUNNING, FAILED = "blank", "starting", "running", "failed"
CHECK, ASSIGN, RELEASE, FORGET = "check", "assign", "release", "forget"


@dataclass(frozen=True)
class Assignment:
    """An element's place in a router. With the id 0 it has none."""

    id: Whole = 0
    settings: dict[str, str] = field(default_factory=dict)
    """Values for the daemon's flags, by their names."""
    ports: list[str] = field(default_factory=list)
    declared: str = ""
    """For a CE: `declared.Declared` as JSON."""

    def public(self) -> "Assignment":
        """As announced. The declarations may be large and hold passwords, so a digest stands for them."""
        return replace(
            self, declared=self.declared and hashlib.sha256(self.declared.encode()).hexdigest()[:12]
        )

    def flags(self) -> list[str]:
        pairs = [("id", self.id), *self.settings.items(), *(("port", port) for port in self.ports)]
        return [f"--{name}={value}" for name, value in pairs] if self.id else []

    def differences(self, other: "Assignment") -> set[str]:
        names = self.settings.keys() | other.settings.keys()
        found = {name for name in names if self.settings.get(name) != other.settings.get(name)}
        return found | {
            name for name in ("id", "ports", "declared") if getattr(self, name) != getattr(other, name)
        }


@dataclass(frozen=True)
class Solicit:
    nonce: bytes


@dataclass(frozen=True)
class Order:
    action: str
    assignment: Assignment = field(default_factory=Assignment)
    names: list[str] = field(default_factory=list)
    nonce: bytes = b""
    ticket: bytes = b""


@dataclass(frozen=True)
class Interface:
    name: str
    mac: str
    mtu: Whole
    up: bool
    carrier: bool
    addresses: list[str]


@dataclass(frozen=True)
class Announce:
    name: str
    role: str
    version: str
    place: str
    """Tells apart two daemons of one name."""
    ticket: bytes
    state: str
    managed: bool
    id: Whole = 0
    ne: Whole = 0
    answer: bytes = b""
    refusal: str = ""
    problem: str = ""
    control: str = ""
    data: str = ""
    """The addresses that it uses on the internal networks."""
    assignment: Assignment = field(default_factory=Assignment)
    interfaces: list[Interface] = field(default_factory=list)
    ports: list[str] = field(default_factory=list)
    """The altnames of its ports, or of its VIFs."""
    elements: dict[str, str] = field(default_factory=dict)
    """The state of each element, as this one sees it."""

    def __post_init__(self) -> None:
        if self.role not in (CE, FE) or not naming.ELEMENT_NAME.fullmatch(self.name):
            raise ValueError("bad role or name")


Note = Solicit | Order | Announce
_KINDS: dict[int, type[Note]] = {Type.SOLICIT: Solicit, Type.ORDER: Order, Type.ANNOUNCE: Announce}


class Courier:
    """Seals and opens management messages, which carry 0 as their NE and their source."""

    def __init__(self, keyring: Keyring, run: int) -> None:
        self.envelope = Envelope(0, 0, run, keyring)

    def seal(self, note: Note) -> bytes:
        kind = next(Type(number) for number, each in _KINDS.items() if isinstance(note, each))
        return self.envelope.seal(kind, ALL, payload.compress(payload.encode(note)))

    @staticmethod
    def is_announcement(data: bytes) -> bool:
        """Elements have no use for each other's, and need not open them."""
        return data[1:2] == bytes([Type.ANNOUNCE])

    def open(self, data: bytes) -> Note:
        message = self.envelope.open(data)
        return read(message.type, message.payload)


def read(kind: int, data: bytes) -> Note:
    if kind not in _KINDS:
        raise malformed(f"type {kind} is not a management message")
    note: Note = payload.decode(_KINDS[kind], payload.expand(data))
    return note
