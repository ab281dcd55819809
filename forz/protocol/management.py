"""What NEM and the elements say to each other. It needs no membership, and no address on either side.

Neither side takes a replay. NEM believes only an announcement that echoes its fresh nonce, and an element
obeys only an order that carries its current ticket, which is good for one order.

A question is plain, so that every release can read it, and says whether NEM can decrypt the answer.
"""

import hashlib
from dataclasses import dataclass, field, replace

from msgspec import UNSET, UnsetType

from forz import naming
from forz.errors import malformed
from forz.protocol import greetings, payload
from forz.protocol.envelope import ALL, CIPHER, ENCRYPTED, Envelope, Type
from forz.protocol.keys import Keyring
from forz.protocol.messages import CE, FE
from forz.protocol.payload import Whole

NONCE_BYTES = 16
MAX_DATAGRAM = 65_000
PORTS = {CE: 7211, FE: 7212}
"""For unicast. A second element of one role on a machine takes any free one."""
_SHARED = (
    "ne", "data", "control-address", "data-address", "data-mtu", "hello-interval", "dead-interval",
    "log-level", "peers", "fabric",
)  # fmt: skip
ASSIGNABLE = {
    CE: (
        *_SHARED, "transport", "norm-rate", "norm-parity", "compare-interval",
        "hold-quiet", "hold-share", "hold-limit", "services",
    ),
    FE: (*_SHARED, "backend", "device", "device-capacity", "upgrade-grace"),
}  # fmt: skip
"""The flags that NEM may set. None of them names a file."""
LIVE = frozenset(("ports", "log-level", "declared", "peers", "fabric", "allow_plaintext"))
"""What changes with no restart."""

LOG, MULTICAST = "log", "multicast"
"""The ways of a `Loss`, beside those of `reach`: the transport's connection, and its group."""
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
    allow_plaintext: bool | UnsetType = UNSET
    """It is no setting, since the release that it makes room for must be able to start with it stored."""
    numbers: dict[str, Whole] | UnsetType = field(default=UNSET, compare=False)
    """For an FE that replaces another: the number that each port has had, and that its VIF still has."""

    def public(self) -> "Assignment":
        """As announced. The declarations may be large and hold passwords, so a digest stands for them."""
        return replace(
            self, declared=self.declared and hashlib.sha256(self.declared.encode()).hexdigest()[:12]
        )

    def flags(self) -> list[str]:
        settings = dict(self.settings)
        peers = [("peer", each) for each in settings.pop("peers", "").split()]
        pairs = [("id", self.id), *settings.items(), *peers, *(("port", port) for port in self.ports)]
        switches = ["--allow-plaintext"] if self.allow_plaintext else []
        return [f"--{name}={value}" for name, value in pairs] + switches if self.id else []

    def differences(self, other: "Assignment") -> set[str]:
        names = self.settings.keys() | other.settings.keys()
        found = {name for name in names if self.settings.get(name) != other.settings.get(name)}
        fields = ("id", "ports", "declared", "allow_plaintext")
        return found | {name for name in fields if getattr(self, name) != getattr(other, name)}


@dataclass(frozen=True)
class Solicit:
    """With no nonce it wants no answer: an element tells its peer that it is there."""

    nonce: bytes
    features: list[str] | UnsetType = UNSET


@dataclass(frozen=True)
class Order:
    action: str
    assignment: Assignment = field(default_factory=Assignment)
    names: list[str] = field(default_factory=list)
    nonce: bytes = b""
    ticket: bytes = b""
    careful: bool | UnsetType = UNSET
    """Refuse a port that the machine's default route depends on."""


@dataclass(frozen=True)
class Interface:
    name: str
    mac: str
    mtu: Whole
    up: bool
    carrier: bool
    addresses: list[str]


@dataclass(frozen=True)
class Loss:
    """What one element sends to another by one way does not arrive."""

    sender: str
    receiver: str
    way: str
    only_large: bool = False


@dataclass(frozen=True)
class Paths:
    """What a running element has found out about its networks, for `forz doctor`."""

    members: list[str]
    losses: list[Loss]
    tcp_ports: list[Whole]
    fabric: str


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
    features: list[str] | UnsetType = UNSET
    encryption: str | UnsetType = UNSET
    """As in HELLO."""
    others: bytes | UnsetType = UNSET
    """Where more elements may be asked by unicast, as `greetings.pack` has them."""
    paths: Paths | UnsetType = UNSET
    numbers: list[Whole] | UnsetType = UNSET
    """Of each of the `ports`."""

    @property
    def encrypts(self) -> bool:
        return CIPHER in (self.features or ())

    def __post_init__(self) -> None:
        greetings.unpack(self.others or b"")
        if self.role not in (CE, FE) or not naming.ELEMENT_NAME.fullmatch(self.name):
            raise ValueError("bad role or name")


Note = Solicit | Order | Announce
_KINDS: dict[int, type[Note]] = {Type.SOLICIT: Solicit, Type.ORDER: Order, Type.ANNOUNCE: Announce}


class Courier:
    """Seals and opens management messages, which carry 0 as their NE and their source."""

    def __init__(self, keyring: Keyring, run: int) -> None:
        self.envelope = Envelope(0, 0, run, keyring)

    def seal(self, note: Note, *, plain: bool = False) -> bytes:
        kind = next(Type(number) for number, each in _KINDS.items() if isinstance(note, each))
        return self.envelope.seal(kind, ALL, payload.compress(payload.encode(note)), plain=plain)

    @staticmethod
    def is_plain(data: bytes) -> bool:
        return data[0] != ENCRYPTED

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
