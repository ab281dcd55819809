"""The msgpack payloads. Field names are the keys on the wire; docs/protocol.md explains each."""

import ipaddress
import socket
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from msgspec import UNSET, UnsetType

from forz import naming
from forz.protocol.payload import Seconds, Whole
from forz.protocol.spots import is_link
from forz.protocol.treatment import Update

CE, FE = "ce", "fe"
PROCESS, MANAGER = "process", "manager"
INBOUND, OUTBOUND = "in", "out"
REQUIRED, OPTIONAL = "required", "optional"
MAX_SECONDS = 86400.0
SALT_BYTES = 16
Address = tuple[str, int]


def _require(condition: object, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: Whole

    def __post_init__(self) -> None:
        try:
            socket.inet_pton(socket.AF_INET, self.host)
        except OSError:
            raise ValueError("the host is not an IPv4 address") from None
        _require(self.port < 2**16, "the port is out of range")

    @property
    def address(self) -> Address:
        return self.host, self.port


@dataclass(frozen=True)
class Service:
    name: str
    kind: str
    active: bool = True
    """A session manager that is not active stands by."""

    def __post_init__(self) -> None:
        _require(naming.ELEMENT_NAME.fullmatch(self.name), f"a service has a name of {naming.NAME_RULE}")
        _require(self.kind in (PROCESS, MANAGER), f"a service's kind is {PROCESS} or {MANAGER}")


@dataclass(frozen=True)
class Filter:
    direction: str
    protocol: Whole = 0
    source: str = ""
    destination: str = ""
    source_port: Whole = 0
    destination_port: Whole = 0
    discard: bool = False
    """What no other filter takes is dropped."""
    id: Whole = 0
    own: bool | UnsetType = UNSET
    """It takes only what would go to or come from a CE, and no transit. 0.1.0 would ignore that."""

    def __post_init__(self) -> None:
        ports = (self.source_port, self.destination_port)
        _require(self.direction in (INBOUND, OUTBOUND), f"a filter's direction is {INBOUND} or {OUTBOUND}")
        _require(
            0 <= self.protocol < 256 and all(0 <= port < 2**16 for port in ports), "a number is out of range"
        )
        _require(self.protocol in (6, 17) or not any(ports), "ports need the protocol 6 (TCP) or 17 (UDP)")
        _require(self.id < 2**32 and "%" not in self.source + self.destination, "bad filter")
        versions = {ipaddress.ip_network(each).version for each in (self.source, self.destination) if each}
        _require(len(versions) < 2, "a filter's source and destination must both be IPv4, or both IPv6")


@dataclass(frozen=True)
class Detour:
    """A next hop that BFD has found dead. With no gateway, all those behind the port."""

    port: Whole
    gateway: bytes


@dataclass(frozen=True)
class Check:
    """Asks for an answer by each way between two elements."""

    small: bool = False
    """Small answers are wanted as well as those of full size."""
    vni: Whole = 0
    """With this and the next two, an answer is wanted on the fabric too."""
    port: Whole = 0
    mtu: Whole = 0

    def __post_init__(self) -> None:
        _require(self.vni < 2**24 and self.port < 2**16, "a number is out of range")


@dataclass(frozen=True)
class Fault:
    """What `peer` sends by one way does not arrive at the element that says this."""

    peer: Whole
    way: str
    only_large: bool = False
    outward: bool = False
    """It is the other direction that fails."""


@dataclass(frozen=True)
class Health:
    faults: list[Fault] = field(default_factory=list)
    deaf_to: list[str] = field(default_factory=list)
    """The roles of which it hears no element on the data network."""
    cut_off: bool = False
    """An FE has taken its ports out of service, or a CE lets another lead."""


@dataclass(frozen=True)
class News:
    topic: str
    rows: list[dict[str, Any]]


@dataclass(frozen=True)
class Esp:
    """An element's side of the encrypted fabric. The numbers are SPIs."""

    salt: bytes
    takes: list[Whole] = field(default_factory=list)
    sends: list[Whole] = field(default_factory=list)

    def __post_init__(self) -> None:
        _require(len(self.salt) == SALT_BYTES, "a salt has the wrong length")


@dataclass(frozen=True)
class Profile:
    """What an element says about itself."""

    role: str
    name: str
    netns: str
    control: Endpoint
    data: Endpoint
    dead: Seconds
    transport: str = ""
    transport_options: dict[str, Any] = field(default_factory=dict)
    backend: str = ""
    capabilities: list[str] = field(default_factory=list)
    keys: list[str] = field(default_factory=list)
    version: str = ""
    fresh: bool = False
    """A CE whose kernel may lack what the router has. It leads only if no other can."""
    team_port: Whole = 0
    services: list[Service] = field(default_factory=list)
    filters: list[Filter] = field(default_factory=list)
    detours: list[Detour] = field(default_factory=list)
    serial: Whole = 0
    """Of its services and filters."""
    confirmed: dict[str, Whole] = field(default_factory=dict)
    """The serial that it has applied of each other element, by that one's run in hex."""
    features: list[str] | UnsetType = UNSET
    """What it can do that not every release can, such as the names of the extensions that it mirrors."""
    health: Health | UnsetType = UNSET
    """Left out while all is well."""
    dark: list[Whole] | UnsetType = UNSET
    """The numbers of an FE's ports that are missing, or are up and have no carrier."""
    encryption: str | UnsetType = UNSET
    """REQUIRED once it admits nobody who cannot encrypt. OPTIONAL if the operator has said that it may."""
    esp: Esp | UnsetType = UNSET

    def __post_init__(self) -> None:
        _require(self.role in (CE, FE), "unknown role")
        _require(naming.ELEMENT_NAME.fullmatch(self.name), "bad element name")
        _require(0 < self.dead <= MAX_SECONDS, "the dead interval is out of range")
        _require(all(0 < each <= naming.MAX_PORTS for each in self.dark or ()), "no port has that number")

    @property
    def is_cut_off(self) -> bool:
        return bool(self.health and self.health.cut_off)

    @property
    def is_new(self) -> bool:
        """A CE that is cut off says `fresh` too, since every release then lets another lead."""
        return self.fresh and not self.is_cut_off

    def lacks(self, features: Iterable[str]) -> list[str]:
        return sorted(set(features) - set(self.features or ()))


@dataclass(frozen=True)
class Hello:
    profile: Profile
    uptime: Seconds = 0.0
    ask: bytes = b""
    answer: bytes = b""
    deaf: bool | UnsetType = UNSET
    """To one element: your multicast does not reach me."""
    others: bytes | UnsetType = UNSET
    """The control endpoints of the sender's members, as `greetings.pack` has them."""


@dataclass(frozen=True)
class Bye:
    grace: Seconds = 0.0

    def __post_init__(self) -> None:
        _require(self.grace <= MAX_SECONDS, "the grace time is out of range")


@dataclass(frozen=True)
class Begin:
    """The log entry that opens a comparison, with everything but the routes."""

    number: Whole
    lineage: str
    fes: list[Whole]
    joining: list[Whole]
    release: list[Whole]
    objects: bytes
    settings: dict[str, str]
    extensions: dict[str, bytes] | UnsetType = UNSET
    """The objects of each kind that not every release knows, by its name."""
    update: Update | UnsetType = UNSET
    """The treatment, and if some FE is joining the ruleset too."""


@dataclass(frozen=True)
class End:
    """The log entry that closes a comparison, with a digest for each block of routes."""

    number: Whole
    digests: bytes
    torn: list[str]


@dataclass(frozen=True)
class Fetch:
    epoch: Whole
    number: Whole
    blocks: list[Whole]
    offsets: list[Whole]

    def __post_init__(self) -> None:
        _require(len(self.blocks) == len(self.offsets), "each block needs an offset")


@dataclass(frozen=True)
class Block:
    index: Whole
    offset: Whole
    routes: bytes


@dataclass(frozen=True)
class Blocks:
    epoch: Whole
    number: Whole
    blocks: list[Block]
    gone: bool = False
    partial: bool = False


@dataclass(frozen=True)
class Probe:
    epoch: Whole
    sent: Whole
    number: Whole


@dataclass(frozen=True)
class Ack:
    serial: Whole = 0
    epoch: Whole = 0
    received: Whole = 0
    installed: Whole = 0
    compared: Whole = 0
    report: Whole = 0
    routes: Whole = 0
    doubt: bool = False
    compare: bool = False
    probe: Whole = 0
    missing: list[Whole] = field(default_factory=list)
    spots: list[Whole] | UnsetType = UNSET
    """The links that it wants checked."""

    def __post_init__(self) -> None:
        _require(all(map(is_link, self.spots or ())), "no link has that index")


@dataclass(frozen=True)
class Port:
    index: Whole
    name: str
    present: bool
    up: bool
    carrier: bool
    mtu: Whole
    mac: bytes
    addresses: bytes = b""
    reasons: list[str] | UnsetType = UNSET
    """Why it goes by the CE, if it does."""
    speed: Whole | UnsetType = UNSET
    """In Mbit/s, or 0 if its driver does not know. A missing port has none, and its VIF keeps its own."""
    half_duplex: bool | UnsetType = UNSET

    def __post_init__(self) -> None:
        _require(naming.is_port(self.index), "not a port's index")
        _require(0 < len(self.name) <= 15 and "\0" not in self.name, "bad port name")
        _require(len(self.mac) == 6 and self.mtu < 2**31, "bad MAC address or MTU")


@dataclass(frozen=True)
class Finding:
    """An object, as `ip` would show it, and what is the matter with it."""

    object: str
    problem: str


@dataclass
class Outcome:
    """What an FE's last comparison found. The lists hold the first few of each count."""

    number: Whole = 0
    different: Whole = 0
    differences: list[Finding] = field(default_factory=list)
    refused: Whole = 0
    refusals: list[Finding] = field(default_factory=list)
    changing: Whole = 0
    holding: bool = False
    stale: Whole = 0
    unsure: bool = False
    """A dump was torn or out of date, so this proves nothing, and another comparison follows."""


@dataclass(frozen=True)
class Report:
    version: Whole = 0
    epoch: Whole = 0
    ports: list[Port] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    outcome: Outcome = field(default_factory=Outcome)


@dataclass(frozen=True)
class Register:
    stamp: Whole
    owner: Whole
    value: bytes
    """The request that sets it; empty once it has been removed."""

    def outranks(self, other: "Register | None") -> bool:
        return other is None or (self.stamp, -self.owner) > (other.stamp, -other.owner)


@dataclass(frozen=True)
class Standing:
    """A CE's stacked devices, sysctls and ruleset."""

    configuration: dict[str, Register]
    is_waiting: bool
    """It has yet to apply some of that."""
    causes: list[str]
    """Those of its gaps."""


@dataclass(frozen=True)
class Roll:
    """An FE, as the lead CE knows it."""

    id: Whole
    name: str
    ports: list[Port]
    row: dict[str, Any]
    """For `forz status` to show."""

    def __post_init__(self) -> None:
        _require(naming.ELEMENT_NAME.fullmatch(self.name), "bad element name")

    @property
    def has_left(self) -> bool:
        """Releases say this only through the row."""
        return self.row.get("state") == "left"


@dataclass(frozen=True)
class Company:
    """What the router should have, and misses when it is gone."""

    ces: dict[str, Whole] = field(default_factory=dict)
    """Their ids, by name."""
    services: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Share:
    registers: dict[str, Register]
    leads: bool
    fes: list[Roll]
    extensions: dict[str, Register] | UnsetType = UNSET
    """The registers of kinds that not every release knows."""
    standing: Standing | UnsetType = UNSET
    company: Company | UnsetType = UNSET
    frr: dict[str, str] | UnsetType = UNSET
    """A digest of each daemon's configuration, by its name and version."""


@dataclass(frozen=True)
class Query:
    id: Whole
    what: str
    arguments: dict[str, Any]


@dataclass(frozen=True)
class Answer:
    id: Whole
    rows: list[dict[str, Any]]
    error: str = ""
