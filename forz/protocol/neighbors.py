"""What each CE tells the BGP session manager of its bgpd, about twice a second."""

import ipaddress
from typing import Annotated

import msgspec

from forz.errors import ForzError

FEATURE = "bgp neighbors"
"""In the HELLO of an element that knows these messages, and filters for the router's own packets."""
MAX_NEIGHBORS = 1024
"""Further ones are served by one process."""
_Count = Annotated[int, msgspec.Meta(ge=0)]


class Settings(msgspec.Struct, frozen=True, omit_defaults=True):
    """What the manager has to know before there is a session. bgpd itself does all else."""

    address: str
    local: str = ""
    """Where a connection to it comes from."""
    remote_as: _Count = 0
    password: Annotated[str, msgspec.Meta(max_length=80)] = ""
    passive: bool = False
    least_ttl: _Count = 0

    def __post_init__(self) -> None:
        versions = {ipaddress.ip_address(each).version for each in (self.address, self.local or self.address)}
        if len(versions) > 1 or "%" in self.address + self.local:
            raise ValueError("a neighbor's addresses do not go together")


class Limit(msgspec.Struct, frozen=True):
    """`maximum-prefix`, for one family."""

    family: int
    most: _Count
    accepted: _Count
    counts_all: bool


class Neighbor(msgspec.Struct, frozen=True, omit_defaults=True):
    settings: Settings
    is_enabled: bool = True
    is_up: bool = False
    is_cut: bool = False
    """bgpd has ended the session since the way to the peer had gone, so it could not say so."""
    limits: tuple[Limit, ...] = ()


class Report(msgspec.Struct, frozen=True, omit_defaults=True):
    process: int = 0
    is_modern: bool = False
    """Whether every element has the feature."""
    is_known: bool = False
    """False if the process is no bgpd that can be asked."""
    age: float = 0.0
    """Seconds since bgpd was asked."""
    is_hung: bool = False
    is_out: bool = False
    """Whether this CE still holds back its BGP routes, as an earlier answer has told it to."""
    neighbors: list[Neighbor] = []
    addresses: list[str] = []
    """The router's own."""
    other_links: list[str] = []
    """Those in VRFs."""
    direct: list[str] = []
    """The addresses of the neighbors that bgpd has to serve without the manager."""
    has_own_sessions: bool = False
    """With such neighbors."""
    undivided: list[str] = []
    """Why one process needs the whole table."""


class Verdict(msgspec.Struct, frozen=True):
    is_out: bool
    """The process has no share, and others have."""
    yields: bool = False
    """It is gaining or losing a share, so it has only some of a prefix's paths."""


def write(report: Report) -> str:
    return msgspec.json.encode(report).decode()


def read(text: str) -> Report:
    try:
        return msgspec.json.decode(text, type=Report)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise ForzError(f"the report of a BGP process cannot be read ({error}).") from None
