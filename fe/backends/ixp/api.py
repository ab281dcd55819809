"""The table API: all that the adapter asks of a device. A vendor's SDK plugs in here.

A device forwards plain unicast IP. Whatever it cannot forward, for any reason, it hands to Linux as it
arrived. Each call takes effect before it returns, and a packet meets an entry whole: old or new.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

from fe.mpls.tables import LabelSwitch

SLOW, DROP, LOCAL, FIRST_HOP = range(4)
"""The next hops that every device has. LOCAL is SLOW for the router's own addresses: it is counted apart,
and a packet *from* one is an exception."""

STRICT, LOOSE = 1, 2
"""Checks of an IPv4 packet's source, as with `rp_filter`. The source's own route must have a path by the port
that the packet came in on, or by any port that sends. A packet that fails is an exception."""

FATES = ("fast", "slow", "local", "dropped")


def prefix_key(address: bytes, length: int) -> int:
    """A prefix as one number, so that a large table is small and quick."""
    return int.from_bytes(address) << 8 | length


class Capacity(NamedTuple):
    routes: int
    """Of each family."""
    next_hops: int
    paths: int
    """In one next hop."""
    exceptions: int
    checks_sources: bool = False
    """Without this, it gets no IPv4 from a port that has `rp_filter` on."""


@dataclass(frozen=True)
class Port:
    """Another FE's port is its proxy, which only sends."""

    index: int
    mac: bytes
    mtu: int
    receives: tuple[int, ...]
    """The families that may take the fast path when they arrive here."""
    sends: bool
    source_check: int = 0
    """0, STRICT or LOOSE."""


class Path(NamedTuple):
    port: int
    gateway: bytes
    """Empty where the destination itself is the neighbour."""
    weight: int = 1


class Match(NamedTuple):
    """Packets to leave to Linux. Each prefix is an address and a length; the port 0 is any."""

    destination: tuple[bytes, int] = (b"", 0)
    source: tuple[bytes, int] = (b"", 0)
    port: int = 0


class Verdict(NamedTuple):
    fate: str
    port: int = 0
    gateway: bytes = b""
    mac: bytes = b""


class Device(Protocol):
    """It starts with empty tables, and takes the ports over from any earlier run with no packet lost."""

    capacity: Capacity

    def set_ports(self, ports: Sequence[Port]) -> None: ...

    def update_routes(self, family: int, changes: Mapping[int, int | None]) -> None:
        """A next hop for each `prefix_key`, or None to remove it. The result fits the capacity."""

    def set_next_hop(self, identity: int, paths: Sequence[Path]) -> None:
        """Flows are spread by weight. With no paths it is SLOW."""

    def set_neighbor(self, port: int, address: bytes, mac: bytes) -> None:
        """A layer-2 entry. An empty `mac` removes it."""

    def set_exceptions(self, family: int, matches: Sequence[Match], *, hash_ports: bool) -> None:
        """`hash_ports` spreads flows by their TCP and UDP ports too."""

    def used_neighbors(self) -> list[tuple[int, bytes]]:
        """Those that packets were sent to since the last call."""

    def look_up(self, destination: bytes, source: bytes, port: int) -> Verdict:
        """What its tables say, with no packet sent or counted. The source and the port may be left empty."""

    def audit(self) -> list[str]:
        """Read its memory back, and mend it. Returns a few words on each entry that was wrong."""

    def counters(self) -> dict[str, int]:
        """Packets, by the `FATES`."""

    def describe(self) -> dict[str, object]:
        """Facts of its own for `forz status`, with `memory` in bytes."""

    def close(self) -> None: ...


@runtime_checkable
class WarningDevice(Protocol):
    """A device that may have something to tell the operator."""

    def warnings(self) -> list[str]:
        """Sentences for `forz status`. It is asked often."""


@runtime_checkable
class LabelDevice(Protocol):
    """A device that also switches labels."""

    def open_labels(self) -> LabelSwitch: ...
