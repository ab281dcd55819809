"""The transports, backends and devices that there are: Forz's own, and those of other packages.

Each is loaded only when it is used. Other packages are searched only for a name that is not Forz's own, or
for a list of all, since that costs tens of milliseconds. So no package can replace one of Forz's own.
"""

import functools
import importlib
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, cast

from forz.errors import ForzError
from forz.text import suggest

_NAME = re.compile(r"[a-z][a-z0-9_-]{0,31}")
_Create = Callable[..., Any]
_MEANT = {
    **dict.fromkeys(
        (("backend", name) for name in ("bpf", "ebpf", "xdp")),
        "For BPF, choose the backend ixp, whose default device is bpf.",
    ),
    ("backend", "x10"): "Choose the backend ixp, with the device x10.",
}


class Registry:
    """A collection of names, each for a function that makes such a thing."""

    def __init__(self, what: str, own: Mapping[str, str]) -> None:
        self.what, self.own = what, own

    def __contains__(self, name: object) -> bool:
        return name in self.own or name in self._installed

    def __iter__(self) -> Iterator[str]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all)

    @property
    def _all(self) -> list[str]:
        return [*self.own, *sorted(self._installed.keys() - self.own.keys())]

    @functools.cached_property
    def _installed(self) -> dict[str, list[Any]]:
        from importlib.metadata import entry_points

        found: dict[str, list[Any]] = {}
        for point in entry_points(group=f"forz.{self.what}s"):
            if _NAME.fullmatch(point.name):
                found.setdefault(point.name, []).append(point)
        return found

    def unknown(self, name: str) -> str:
        advice = _MEANT.get((self.what, name.lower())) or suggest(name, self)
        return f"there is no {self.what} '{name}'. {advice}"

    def load(self, name: str) -> _Create:
        """Raises ForzError if it, or what it needs, is not installed."""
        if name in self.own:
            return cast(_Create, importlib.import_module(self.own[name]).create)
        if name not in self:
            raise ForzError(self.unknown(name))
        point, *others = self._installed[name]
        packages = " and ".join(sorted(each.dist.name for each in (point, *others)))
        if others:
            raise ForzError(f"the packages {packages} each have a {self.what} {name}. Keep only one.")
        try:
            create = point.load()
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise ForzError(f"the {self.what} {name}, of {packages}, cannot be loaded: {cause}") from None
        if not callable(create):
            raise ForzError(f"the {self.what} {name}, of {packages}, names no function or class.")
        return cast(_Create, create)


TRANSPORTS = Registry(
    "transport",
    {"tcp": "transports.tcp", "zmq": "transports.zeromq", "norm": "transports.norm", "udp": "transports.udp"},
)
"""`create(site, receiver)` gives a `forz.protocol.transport.Transport`. It needs a running event loop."""
BACKENDS = Registry("backend", {name: f"fe.backends.{name}.backend" for name in ("kernel", "pcap", "ixp")})
"""`create(host)` gives an `fe.backends.contract.Backend`."""
DEVICES = Registry("device", {name: f"fe.backends.ixp.{name}.device" for name in ("bpf", "x10")})
"""`create(host)` gives an `fe.backends.ixp.api.Device`, for the ixp backend."""
