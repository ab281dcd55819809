"""The contracts between the generic FE and whatever forwards."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol, runtime_checkable

from fe.mpls.tables import LabelSwitch
from forz import naming
from forz.linux.devices import Devices
from forz.linux.link_cache import LinkCache
from forz.netlink import stacking
from forz.netlink.links import HELPER_GROUP, Link
from forz.netlink.neighbors import Neighbor
from forz.netlink.rules import Flow
from forz.protocol.messages import Filter
from forz.protocol.treatment import Bundle, Span
from forz.replication.table import Sink
from forz.runtime.api import Command
from forz.runtime.datapath import DataPath


def is_real_port(link: Link) -> bool:
    return naming.is_port(link.index) and link.group != HELPER_GROUP


@dataclass(frozen=True)
class Paths:
    """What a backend must leave to the CE."""

    all_diverted: bool = False
    diverted: frozenset[int] = frozenset()
    """Ports whose frames go to the CE as they arrive."""
    exits: frozenset[int] = frozenset()
    """Links that only the CE may send by. A packet for one goes to the CE as it came."""
    closed: bool = False
    """The CE is not fit to forward, so all that is dropped instead. Its own packets still reach it."""
    needs: frozenset[str] = frozenset()
    """The abilities that are in use. A fast path that lacks one must not run."""
    reassembles: bool = False
    tentative: frozenset[bytes] = frozenset()
    deprecated: frozenset[bytes] = frozenset()
    """Both hold IPv6 addresses as canonical requests."""
    several_ces: bool = False
    bundles: tuple[Bundle, ...] = ()
    spans: tuple[Span, ...] = ()
    shaped: frozenset[int] = frozenset()
    drained: frozenset[int] = frozenset()
    """Links that are used only if there is no other."""
    lingering: frozenset[int] = frozenset()
    """Members of a bond that take frames in even while they are not active."""

    def diverts(self, port: int) -> bool:
        return self.all_diverted or port in self.diverted


class Suspect(Protocol):
    def __call__(self, spot: int = 0) -> None: ...


@dataclass(frozen=True)
class Host:
    """What the generic FE gives a backend."""

    id: int
    inner: LinkCache
    outer: Devices
    data_address: str
    datapath: DataPath
    send_neighbor: Callable[[int, bytes], None]
    """Sends a NEIGHBOR message to an element or a group."""
    suspect: Suspect
    """To call when the table may have changed by any other hand, with a link's index if only there."""
    refresh: Callable[[], None]
    """To call when `addresses` or `warnings` may have changed with no word from the kernel."""
    paths: Paths = Paths()
    """As they were when the daemon last ran."""
    device: str = ""
    device_capacity: int = 0
    progress: Callable[[], None] = lambda: None
    """To call during work that may take seconds, so that the daemon does not seem stuck."""


@dataclass(frozen=True)
class Packet:
    destination: bytes
    source: bytes = b""
    port: int = 0
    tos: int = 0
    protocol: int = 0
    source_port: int = 0
    destination_port: int = 0
    mark: int = 0

    def flow(self, interface: str = "") -> Flow:
        return Flow(
            self.destination, self.source, interface, self.tos, self.protocol,
            self.source_port, self.destination_port, self.mark,
        )  # fmt: skip


@dataclass(frozen=True)
class Decision:
    """What would happen to a packet."""

    action: Literal["forward", "fabric", "punt", "drop", "label"]
    index: int = 0
    """Of the link that it would leave by."""
    via: bytes = b""
    mac: bytes = b""
    route: str = ""
    path: Literal["", "fast", "slow", "ce"] = ""
    reason: str = ""


def leaving_by(host: Host, link: int) -> Literal["forward", "fabric"]:
    """A bond, a bridge or a tunnel is on every FE."""
    owner = stacking.owner_of(link, {} if naming.is_port(link) else host.inner.known())
    return "forward" if owner in (0, host.id) else "fabric"


class Wiring(Protocol):
    """How a backend hears of its ports and of the other FEs."""

    def links_changed(self) -> None:
        """A link in the router namespace may have come, gone or changed."""

    def set_filters(self, filters: list[Filter]) -> None:
        """Packets that match one go to `DataPath.steer` like the router's own, even if they are transit."""

    def set_peer(self, fe: int, address: str | None) -> None:
        """Another FE's address on the data network, or None to stop sending to it."""

    def neighbor_message(self, sender: int, kind: int, neighbor: Neighbor) -> None: ...

    def close(self) -> None:
        """Stop forwarding, and remove what was made. Not called when forwarding is to go on."""


class Diverting(Protocol):
    """How a backend stays exact. `fe.router.lanes` has the rules that send a port's frames to the CE."""

    def can(self, ability: str) -> bool:
        """See `treatment.Gap.unless`. For each one that it lacks, its ports are diverted."""

    def gaps(self) -> list[str]:
        """A sentence for each object that it has taken and cannot forward by. They divert its ports too."""

    def set_paths(self, paths: Paths) -> None:
        """They are in force when this returns."""

    def add_way_to_the_ce(self) -> None:
        """From now on a route may go through `links.BY_THE_CE`."""


class Lookups(Protocol):
    """What services and commands may ask of a backend."""

    def addresses(self) -> dict[int, list[bytes]]:
        """Canonical addresses by the index of their link, which a rebooted CE starts from."""

    def neighbors(self) -> list[Neighbor]:
        """Those behind this FE's own ports."""

    def resolve(self, neighbor: Neighbor) -> None:
        """Act as if a packet had been sent to it."""

    def trace(self, packet: Packet) -> Decision: ...


class Reporting(Protocol):
    """What `forz status` shows of a backend."""

    capabilities: tuple[str, ...]

    def counters(self) -> dict[str, dict[str, int]]:
        """`policed` has the packets for the CE that were dropped, by class. `packets` may count by fate."""

    def warnings(self) -> list[str]:
        """A sentence for each thing that it leaves to its slow path, and that the operator should know of."""


class Backend(Sink, Wiring, Diverting, Lookups, Reporting, Protocol):
    """Takes Netlink requests, and shows back in canonical form what it really forwards with.

    A new instance takes over from one that was killed, with no packet lost if the backend can do that.
    Only the role holds all of it. Other parts get the one contract that they use.
    """


@runtime_checkable
class HasDevice(Protocol):
    """Optional, for a backend that drives a device."""

    def describe(self) -> dict[str, object]: ...

    def commands(self) -> dict[str, Command]:
        """Further ones for the daemon's socket."""


@runtime_checkable
class Watchable(Protocol):
    """Optional, for a backend or a device that forwards frames before a packet socket sees them."""

    def set_watched(self, is_watched: bool) -> None:
        """While a capture runs, all frames must pass the kernel's packet sockets."""


@runtime_checkable
class Bridges(Protocol):
    """Optional. It is used only if the backend has the capability "stacking"."""

    def stations_message(self, payload: bytes) -> None:
        """What another FE's bridges have learnt."""


@runtime_checkable
class SwitchesLabels(Protocol):
    """Optional. It is used only if the backend has the capability "mpls"."""

    def open_labels(self) -> LabelSwitch: ...
