"""What a router file declares beyond its elements. The CEs have it, and give each FE its duties."""

import dataclasses
import ipaddress
import json
from dataclasses import dataclass, field
from typing import Any

from forz.errors import ForzError, Rejected
from forz.formats.packets import TCP
from forz.protocol import payload
from forz.protocol.messages import INBOUND, OUTBOUND, Filter
from forz.protocol.mpls import Additions, Mpls
from forz.protocol.payload import LATER, Whole

METHODS = ("balanced", "contiguous", "interleaved")
SINGLE_HOP, MULTIHOP, MICRO = "single_hop", "multihop", "micro"
BFD_PORTS, ECHO_PORT = {SINGLE_HOP: 3784, MULTIHOP: 4784, MICRO: 6784}, 3785
AUTHENTICATIONS = ("keyed-sha1", "meticulous-keyed-sha1")
LEAST_INTERVAL, LEAST_ECHO = 3300, 10_000
FEEDS = ("cost", "te")
OAM = "oam"
"""In the HELLO of an element that relays multihop BFD, verifies LSPs and takes the keys for both."""
DRAINS = "drain"
"""In the HELLO of an element that knows `Drain`."""
BGP_PORT, MAX_FILTERED_PEERS = 179, 64


@dataclass(frozen=True)
class BgpPeer:
    address: str
    local_address: str
    remote_as: Whole
    families: list[str]
    password: str = field(default="", repr=False)
    passive: bool = False


@dataclass(frozen=True)
class Bgp:
    local_as: Whole = 0
    router_id: str = ""
    managers: list[str] = field(default_factory=list)
    method: str = METHODS[0]
    send_to_all: bool = False
    hold_time: Whole = 90
    peers: list[BgpPeer] = field(default_factory=list)

    def filtered_peers(self) -> list[BgpPeer]:
        return self.peers[:MAX_FILTERED_PEERS]

    def filters(self, *, is_modern: bool, discard: bool = False) -> list[Filter]:
        """For all the router's BGP. While it has elements of 0.1.0, only for that with the listed peers."""
        either = ((BGP_PORT, 0), (0, BGP_PORT))
        if is_modern and self.managers:
            ways = (INBOUND, OUTBOUND)
            return [Filter(way, TCP, "", "", *ports, discard, own=True) for way in ways for ports in either]
        return [
            Filter(direction, TCP, *ends, *ports, discard=discard)
            for peer in self.filtered_peers()
            for direction, ends in (
                (INBOUND, (peer.address, peer.local_address)),
                (OUTBOUND, (peer.local_address, peer.address)),
            )
            for ports in either
        ]


@dataclass(frozen=True)
class BfdSession:
    """Intervals are in microseconds."""

    peer: str
    local: str = ""
    kind: str = SINGLE_HOP
    port: Whole = 0
    """Its index, which the CE finds: by the altname `interface`, or else by its route to the peer."""
    interface: str = ""
    transmit: Whole = 300_000
    receive: Whole = 300_000
    multiplier: Whole = 3
    passive: bool = False
    shutdown: bool = False
    least_ttl: Whole = 0
    authentication: str = ""
    key_id: Whole = 0
    key: str = field(default="", repr=False)
    echo: Whole = 0
    """Between the echoes that measure the link; 0 for none."""
    control: bool = True
    """False for echoes alone."""
    discriminator: Whole = 0
    """The one to use if it is free."""
    echo_receive: Whole | None = field(default=None, metadata=LATER)
    """How often the peer may send echoes. By default it may if this end sends some."""
    echo_unasked: bool = field(default=False, metadata=LATER)
    """Echoes only measure, whatever the peer has said of them."""
    fe: Whole = field(default=0, metadata=LATER)
    """The FE that runs a multihop session. The others pass its packets on."""
    gateway: str = field(default="", metadata=LATER)
    """Of a multihop session's route. It is there so that a change makes the FE look again."""
    resumed: tuple[Whole, Whole, Whole, Whole] | None = field(default=None, metadata=LATER)
    """It is up on another FE. These are the peer's multiplier, discriminator, and intervals."""

    def __post_init__(self) -> None:
        versions = {ipaddress.ip_address(each).version for each in (self.peer, self.local or self.peer)}
        intervals = self.transmit >= LEAST_INTERVAL and max(self.transmit, self.receive) < 2**32
        numbers = 0 < self.multiplier < 256 and self.key_id < 256 and self.discriminator < 2**32
        key = self.authentication in ("", *AUTHENTICATIONS) and len(self.key.encode()) <= 20
        numbers &= max(self.resumed or [0]) < 2**32 and (self.echo_receive or 0) < 2**32
        addresses = len(versions) == 1 and "%" not in self.peer
        if not (self.kind in BFD_PORTS and intervals and numbers and key and addresses):
            raise ValueError("a BFD session has a value that is out of range")

    @property
    def name(self) -> str:
        """The same for every request for this session."""
        return f"{self.kind} {self.peer} {self.local if self.kind == MULTIHOP else self.port}"


@dataclass(frozen=True)
class Latency:
    """How the links' measured latency is given to FRR."""

    feed: str = ""
    cost_per_ms: float = 10.0
    damping: float = 10.0
    threshold: float = 0.2


@dataclass(frozen=True)
class Drain:
    """What `forz drain` has asked for. Every element stores it, and the highest `serial` counts."""

    serial: Whole = 0
    fes: tuple[Whole, ...] = ()
    silenced: tuple[str, ...] = ()
    """The links, by name, that no route needs any more, and that neighbours are to stop using."""
    links: tuple[Whole, ...] = ()
    """Those FEs' ports and what is stacked on them, as the lead has worked out."""


@dataclass(frozen=True)
class Declared:
    """For the whole router, or as one FE's duties."""

    bgp: Bgp = field(default_factory=Bgp)
    bfd: list[BfdSession] = field(default_factory=list)
    lldp: str = ""
    """The router's name in LLDP, if that is sent."""
    mpls: Mpls = field(default_factory=Mpls)
    additions: Additions = field(default_factory=Additions)
    latency: Latency = field(default=Latency(), metadata=LATER)
    drain: Drain = field(default=Drain(), metadata=LATER)


def dump(declared: object) -> str:
    """Nothing for what is all defaults."""
    assert dataclasses.is_dataclass(declared) and not isinstance(declared, type)
    return "" if declared == Declared() else json.dumps(declared, default=_fields, separators=(",", ":"))


def _fields(part: Any) -> dict[str, object]:
    """A file of 0.1.0 must give the same text as it did, or NEM would find a change."""
    pairs = ((each, getattr(part, each.name)) for each in dataclasses.fields(part))
    return {each.name: value for each, value in pairs if each.metadata != LATER or value != each.default}


def load(text: str) -> Declared:
    try:
        return payload.convert(Declared, json.loads(text or "{}"))
    except (ValueError, RecursionError, Rejected) as error:
        raise ForzError(f"the declarations cannot be read ({error}).") from None
