"""The table of kinds, and what can be asked of a message of any of them."""

import functools
import itertools
from collections.abc import Iterable, Iterator

from forz.errors import Rejected
from forz.mirror import (
    address,
    address_label,
    bridge_port,
    device,
    device_neighbor,
    label,
    link,
    neighbor,
    nexthop,
    queues,
    route,
    rule,
    sysctl,
)
from forz.mirror.base import Key, Kind
from forz.netlink import codec
from forz.netlink.describe import Names

KINDS: tuple[Kind, ...] = (
    sysctl.Sysctls(),
    device.Devices(),
    link.Links(),
    bridge_port.BridgePorts(),
    address.Addresses(),
    nexthop.Nexthops(),
    rule.Rules(),
    neighbor.Neighbors(),
    address_label.AddressLabels(),
    device_neighbor.DeviceNeighbors(),
    label.Labels(),
    queues.Queues(),
)
"""Objects are created in this order and removed in the reverse, since later ones refer to earlier."""
ROUTES = route.Routes()
"""Routes come after all of them, and have a faster path of their own."""
BY_TYPE = {kind.new: kind for kind in (*KINDS, ROUTES)}
WITH_REQUESTS = tuple(kind for kind in KINDS if kind.dumps())
EXTENSIONS = {kind.name: kind for kind in KINDS if not kind.core}
_STAGES = {kind.name: place for place, kind in enumerate(KINDS)}


def of(message: bytes) -> Kind:
    return BY_TYPE[codec.class_of(message)]


def is_known(message: bytes) -> bool:
    """Kernels announce other types and families too, and a later version may send them."""
    kind = BY_TYPE.get(codec.class_of(message))
    return kind is not None and len(message) > codec.BODY and message[codec.BODY] in kind.families


def hearing(note: bytes) -> list[Kind]:
    """Those that a kernel's notification may be about, but for routes."""
    return _hearing(codec.class_of(note), note[codec.BODY : codec.BODY + 1], KINDS)


@functools.cache
def _hearing(new: int, family: bytes, among: tuple[Kind, ...]) -> list[Kind]:
    return [kind for kind in among if family and (new, family[0]) in kind.hears()]


def groups(wanted: Iterable[Kind]) -> list[int]:
    return [group for kind in wanted for group in kind.groups]


def canonical(message: bytes) -> bytes | None:
    return of(message).canonical(message) if is_known(message) else None


def key(request: bytes) -> Key:
    return of(request).key(request)


def removal(request: bytes) -> bytes:
    return of(request).removal(request)


def rank(request: bytes) -> tuple[int, int]:
    kind = of(request)
    return _STAGES.get(kind.stage(), len(KINDS)), kind.depth(request)


def moves_routes(message: bytes) -> bool:
    return is_known(message) and of(message).moves_routes(message)


def runs(batch: bytes) -> Iterator[tuple[bool, bytes]]:
    """A batch cut where it goes from core kinds to extensions or back, with whether each part is core."""
    for core, run in itertools.groupby(codec.split(batch), lambda each: of(each).core):
        yield core, b"".join(run)


def line(request: bytes, names: Names) -> str:
    try:
        return BY_TYPE[codec.kind_of(request) & ~3].line(request, names)
    except (Rejected, KeyError, IndexError, ValueError):
        return f"a damaged request of type {codec.kind_of(request)}"
