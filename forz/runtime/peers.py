"""The addresses of the peers that the operator has named. Names are looked up again and again."""

import asyncio
import contextlib
import socket
import threading
from collections.abc import Callable, Sequence

from forz.errors import ForzError
from forz.runtime.failures import Failures, Part

_AGAIN, _AFTER_FAILURE = 10.0, 1.0


def resolve(name: str) -> list[str]:
    try:
        found = socket.getaddrinfo(name, None, socket.AF_INET, socket.SOCK_DGRAM)
    except socket.gaierror as error:
        raise ForzError(f"the peer {name} has no IPv4 address ({error.strerror}). Check --peer.") from None
    return sorted({str(each[4][0]) for each in found})


class Peers:
    """A name that stops resolving keeps its last addresses, since the router may be the way to its DNS."""

    def __init__(self, failures: Failures, on_change: Callable[[], None]) -> None:
        self._failures, self._on_change, self._loop = failures, on_change, asyncio.get_running_loop()
        self._found: dict[str, list[str]] = {}
        self._problems: dict[str, str] = {}
        self._asking: set[str] = set()

    @property
    def addresses(self) -> list[str]:
        return list(dict.fromkeys(each for found in self._found.values() for each in found))

    def follow(self, names: Sequence[str]) -> None:
        self._found = {name: self._found.get(name, []) for name in names}
        for name in self._found.keys() - self._asking:
            try:
                self._found[name] = [socket.inet_ntoa(socket.inet_aton(name))]
            except OSError:
                self._asking.add(name)
                self._ask(name)
        self._tell()

    def _ask(self, name: str) -> None:
        """In a thread that nothing waits for, since a name server can be silent for long."""

        def ask() -> None:
            try:
                found, problem = resolve(name), ""
            except ForzError as error:
                found, problem = [], str(error)
            with contextlib.suppress(RuntimeError):  # the daemon is ending
                self._loop.call_soon_threadsafe(self._take, name, found, problem)

        threading.Thread(target=ask, daemon=True).start()

    def _take(self, name: str, found: list[str], problem: str) -> None:
        if name not in self._found:
            self._asking.remove(name)
            return
        self._found[name], self._problems[name] = found or self._found[name], problem
        self._loop.call_later(_AFTER_FAILURE if problem else _AGAIN, self._ask, name)
        self._tell()

    def _tell(self) -> None:
        self._failures.show(Part.PEERS, next(filter(None, map(self._problems.get, self._found)), ""))
        self._on_change()
