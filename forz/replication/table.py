"""What replication asks of a table: the CE's kernel is a `Source`, and an FE's backend is a `Sink`."""

import hashlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

from forz.protocol.envelope import Type
from forz.protocol.messages import Finding
from forz.protocol.treatment import Update
from forz.replication.image import Image

Send = Callable[[Sequence[int], Type, bytes], None]
"""Seals a payload and sends it to the elements with these ids."""


@dataclass
class Changes:
    requests: bytes = b""
    growth: int = 0
    effects: int = 0
    more: bool = False
    others: Sequence[bytes] = ()
    """The notifications that were not about routes."""
    updates: Sequence[Update] = ()
    """They go first, so that no route is in force before the firewall that was loaded before it."""
    spots: Collection[int] = ()
    """If there are any, the silent effects go no further."""


class Refusal(NamedTuple):
    request: bytes
    errno: int
    reason: str


class Table(Protocol):
    def objects(self) -> list[bytes]:
        """Links, addresses, nexthops, rules and static neighbours, in canonical form."""

    def routes(self, family: int, image: Image) -> Iterator[None]:
        """Add the routes of one family to `image`, yielding every few milliseconds."""


@runtime_checkable
class Looks(Protocol):
    """Optional for a table. Without it, every change with silent effects takes a whole comparison."""

    def look(self, spot: int) -> list[bytes] | None:
        """A link, its objects, and those that have no link, in a fixed order. None if it cannot tell."""


@runtime_checkable
class Counts(Protocol):
    """For a source that looks."""

    def has_lost_count(self) -> bool:
        """Whether routes may have gone with a link, so that only a dump can count them."""


def look(table: Table, spot: int) -> list[bytes] | None:
    return table.look(spot) if isinstance(table, Looks) else None


def digest(found: list[bytes]) -> bytes:
    return hashlib.sha256(b"".join(found)).digest()[:16]


class Source(Table, Protocol):
    def changes(self) -> Changes:
        """The next few milliseconds' worth of changes, in order."""

    def barrier(self) -> None:
        """Wait until a change that is under way is both done and announced."""

    def settings(self) -> dict[str, str]:
        """The sysctls that decide how packets are forwarded."""


class Treater(Protocol):
    """On an FE, what takes the treatment."""

    def begin(self, update: Update | None, *, holding: bool) -> None:
        """Before a comparison mends anything. `update` is None if the CE is too old to have a treatment."""

    def compared(self) -> None:
        """A comparison has mended the objects and the settings."""

    def take(self, update: Update) -> None: ...


class Sink(Table, Protocol):
    def install(self, batch: bytes, *, ordered: bool) -> list[Refusal]:
        """Take a checked batch of requests from the log, and return those that failed."""

    def repair(self, requests: list[bytes]) -> list[Refusal]:
        """Take requests in order, and return those that failed.

        These recreate what the CE holds, which may no longer meet the conditions for adding it:
        a route outlives the address that made its gateway reachable.
        """

    def configure(self, settings: Mapping[str, str]) -> dict[str, str]:
        """Adopt the CE's settings. Returns the reason for each one that failed."""

    def faults(self) -> list[Finding]:
        """What the last dumps found wrong, and mended, in tables of its own that are made from this one."""

    def lineage(self) -> str:
        """Which life of a CE's kernel this table came from, or "". Lasts as long as the table does."""

    def set_lineage(self, lineage: str) -> None: ...


class Layer:
    """A sink in front of another. It passes on all that a subclass does not override."""

    def __init__(self, sink: Sink) -> None:
        self._sink = sink

    def objects(self) -> list[bytes]:
        return self._sink.objects()

    def routes(self, family: int, image: Image) -> Iterator[None]:
        return self._sink.routes(family, image)

    def look(self, spot: int) -> list[bytes] | None:
        return look(self._sink, spot)

    def install(self, batch: bytes, *, ordered: bool) -> list[Refusal]:
        return self._sink.install(batch, ordered=ordered)

    def repair(self, requests: list[bytes]) -> list[Refusal]:
        return self._sink.repair(requests)

    def configure(self, settings: Mapping[str, str]) -> dict[str, str]:
        return self._sink.configure(settings)

    def faults(self) -> list[Finding]:
        return self._sink.faults()

    def lineage(self) -> str:
        return self._sink.lineage()

    def set_lineage(self, lineage: str) -> None:
        self._sink.set_lineage(lineage)
