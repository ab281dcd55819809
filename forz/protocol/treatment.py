"""What acts on transit besides routes and objects: what FEs must do, and what they leave to the CE."""

from dataclasses import dataclass, field

from forz.netlink.sysctls import MPLS_INPUT
from forz.protocol.payload import Whole

FEATURE = "treatment"
"""In the HELLO of an element that knows these messages."""
NFTABLES, ADDRESS_LABELS = "nftables", "address labels"
"""Abilities. The others are the names of sysctls, with a star for the interface."""
LABELS = MPLS_INPUT


@dataclass(frozen=True)
class Gap:
    """Something that an FE cannot reproduce. It diverts ports to the CE."""

    reason: str
    """A sentence that names the rule, the device or the setting."""
    ports: list[Whole] = field(default_factory=list)
    """Their indexes, or none for all the ports."""
    cause: str = ""
    """What it comes from, in words that will be the same after the CE's reboot."""
    unless: str = ""
    """An ability that closes the gap. An FE that lacks it diverts all its own ports, and the others none."""


@dataclass(frozen=True)
class Bundle:
    """A bond, and which of its members the CE's kernel uses."""

    index: Whole
    name: str
    members: list[Whole]
    active: list[Whole]
    has_backups: bool
    """Any other member may take over from an active one that has failed."""


@dataclass(frozen=True)
class Span:
    """A bridge, and which of its members do not forward."""

    index: Whole
    name: str
    has_stp: bool
    blocked: list[Whole]


@dataclass(frozen=True)
class Treatment:
    gaps: list[Gap] = field(default_factory=list)
    exits: list[Whole] = field(default_factory=list)
    """The links that only the CE has. Packets that are routed to them go there as they came."""
    reassembles: bool = False
    """The CE tracks connections, so its rules see whole datagrams."""
    deprecated: list[bytes] = field(default_factory=list)
    tentative: list[bytes] = field(default_factory=list)
    """Both list IPv6 addresses, as canonical requests."""
    tunnel_source: bytes = b""
    bundles: list[Bundle] = field(default_factory=list)
    spans: list[Span] = field(default_factory=list)
    shaped: list[Whole] = field(default_factory=list)
    """The ports whose qdiscs the FEs run."""


@dataclass(frozen=True)
class Update:
    """A log entry, and a part of each BEGIN. What is None has not changed."""

    treatment: Treatment | None = None
    ruleset: bytes | None = None
    """All of the ruleset that FEs run, as nftables messages."""
    elements: bytes = b""
    """Changes to its sets."""
    settings: dict[str, str] | None = None
    """The sysctls, as in BEGIN. A comparison follows, but may have to wait for a pause in the changes."""


@dataclass(frozen=True)
class Counted:
    """What an FE's copy of a rule or a named counter has counted: each counter's packets and bytes."""

    stamp: str
    counts: list[Whole]
