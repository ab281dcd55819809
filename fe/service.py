"""The shape of a service on an FE, and the little that it may know of the daemon around it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import msgspec

from fe.backends.contract import Decision, Lookups, Paths
from forz.linux.devices import Devices
from forz.netlink.links import Link
from forz.protocol.declared import BfdSession, Declared
from forz.runtime.api import Command
from forz.runtime.failures import Failures
from forz.runtime.journal import Journal
from forz.runtime.options import Options


@dataclass(frozen=True)
class Assigned:
    """All that the CEs have asked this FE to run."""

    declared: Declared = field(default_factory=Declared)
    sessions: dict[str, list[BfdSession]] = field(default_factory=dict)
    """Those that each CE's bfdd has asked for, by the CE's id."""


@dataclass(frozen=True)
class Context:
    options: Options
    journal: Journal
    failures: Failures
    devices: Devices
    """The router namespace's."""
    ports: Callable[[], Mapping[int, Link]]
    """This FE's own, by index."""
    lookups: Lookups
    paths: Callable[[], Paths]
    tell: Callable[[str, Sequence[msgspec.Struct]], None]
    """Sends news on a topic to every CE. It may be lost."""
    warned: Callable[[], None]
    """To call when a service's warnings have changed."""


class Service:
    """Something that runs on an FE beside forwarding. A hook does nothing unless it is overridden."""

    def configure(self, assigned: Assigned) -> None:
        """At the start, with what was stored, and whenever a CE has told this FE its part."""

    async def settle(self) -> None:
        """Until that is in force. Raises ForzError, which the CE hears, if it will not be."""

    def refresh(self) -> None:
        """Links or addresses may have changed."""

    def trace(self, destination: bytes, dscp: int) -> Decision | None:
        """If the service would take such a packet away from IP forwarding."""
        return None

    def commands(self) -> dict[str, Command]:
        """The CE may ask for each of them too."""
        return {}

    def counters(self) -> dict[str, dict[str, int]]:
        return {}

    def warnings(self) -> list[str]:
        return []

    def close(self, *, forwards_on: bool) -> None:
        """The daemon stops. If the FE `forwards_on`, what can run with no daemon must be left running."""
