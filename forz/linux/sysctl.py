"""Network sysctls, named by their path below /proc/sys/net."""

import contextlib
import ctypes
import os
import select
import socket
from collections.abc import Iterable, Iterator, Mapping

from forz.errors import ForzError
from forz.linux.namespace import Namespace

_ROOT = "/proc/sys/net"
ROUTER = {"ipv4/ip_forward": "1", "ipv6/conf/all/forwarding": "1"}
BRIDGE_FIREWALL = [f"bridge/bridge-nf-call-{each}tables" for each in ("ip", "ip6", "arp")]
_MPLS, _IN_MODIFY = 28, 2
_SHARED_FOLDERS = ["ipv4", "ipv6", "ipv6/icmp", "mpls"] + [
    f"ipv{version}/conf/{each}" for version in (4, 6) for each in ("all", "default")
]


class Reader:
    """Keeps the first `most` files open, since finding one costs three times as much as reading it."""

    def __init__(self, namespace: Namespace, most: int) -> None:
        self._namespace, self._most = namespace, most
        self._open: dict[str, int] = {}

    def read(self, names: Iterable[str]) -> dict[str, str]:
        """Leaves out those that this kernel or interface lacks, or that can only be written."""
        with self._namespace.entered():
            return {name: value for name in names if (value := self._value(name)) is not None}

    def close(self) -> None:
        """It can still be read from, and opens the files again."""
        while self._open:
            os.close(self._open.popitem()[1])

    def _value(self, name: str) -> str | None:
        if name in self._open:
            try:
                return _text(self._open[name])
            except OSError:  # its interface has gone, though another may have its name now
                os.close(self._open.pop(name))
        try:
            descriptor = self._open[name] = os.open(f"{_ROOT}/{name}", os.O_RDONLY)
            return _text(descriptor)
        except OSError:
            return None
        finally:
            if len(self._open) > self._most:
                os.close(self._open.pop(name))


class Writes:
    """Becomes readable when a sysctl of no single interface is written, by inotify.

    It misses a write through another mount of /proc, and all if Linux refuses a watch. So poll as well.
    """

    def __init__(self, namespace: Namespace) -> None:
        libc = ctypes.CDLL(None)
        self._descriptor: int = libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        with namespace.entered():
            for folder in _SHARED_FOLDERS:
                libc.inotify_add_watch(self._descriptor, f"{_ROOT}/{folder}".encode(), _IN_MODIFY)

    def __bool__(self) -> bool:
        return self._descriptor >= 0

    def fileno(self) -> int:
        return self._descriptor

    def wait(self, seconds: float) -> None:
        if self and seconds > 0:
            poller = select.poll()
            poller.register(self, select.POLLIN)
            poller.poll(seconds * 1000)

    def clear(self) -> None:
        with contextlib.suppress(BlockingIOError):
            os.read(self._descriptor, 2**16)


def _text(descriptor: int) -> str:
    return os.pread(descriptor, 256, 0).decode().strip()


def read(namespace: Namespace, names: Iterable[str]) -> dict[str, str]:
    return Reader(namespace, 0).read(names)


def has_folder(name: str) -> bool:
    """A module's is in every namespace, or in none."""
    return os.path.isdir(f"{_ROOT}/{name}")


def load_mpls() -> None:
    """Asking for such a socket loads the module, though there are none."""
    with contextlib.suppress(OSError):
        socket.socket(_MPLS, socket.SOCK_DGRAM).close()


def names(namespace: Namespace) -> list[str]:
    """All that there are, but of the interfaces only the loopback's."""
    with namespace.entered():
        return list(_below(""))


def _below(folder: str) -> Iterator[str]:
    if folder.endswith(("/conf/", "/neigh/")):
        for each in ("all", "default", "lo"):
            yield from _below(f"{folder}{each}/")
        return
    with contextlib.suppress(FileNotFoundError), os.scandir(f"{_ROOT}/{folder}") as entries:
        for entry in entries:
            yield from _below(f"{folder}{entry.name}/") if entry.is_dir() else [folder + entry.name]


def write(namespace: Namespace, values: Mapping[str, str]) -> dict[str, str]:
    """Writes those that exist and differ. Returns the reason for each that failed."""
    failures = {}
    with namespace.entered():
        for name, value in values.items():
            try:
                with open(f"{_ROOT}/{name}", "r+b", buffering=0) as file:
                    if file.read(256).decode().strip() != value:
                        file.seek(0)
                        file.write(value.encode())
            except FileNotFoundError:
                continue
            except OSError as error:
                failures[name] = error.strerror or str(error)
    return failures


def require(namespace: Namespace, values: Mapping[str, str]) -> None:
    for name, reason in write(namespace, values).items():
        raise ForzError(
            f"cannot set net.{name.replace('/', '.')} in the router namespace: {reason}. "
            "In a container, /proc/sys/net must be writable; 'forz doctor' says how."
        )
