"""Named network namespaces. A socket stays in the namespace it was made in, so one process serves two."""

import contextlib
import ctypes
import errno
import os
import socket
import subprocess
from collections.abc import Iterator
from pathlib import Path

from forz.errors import ForzError

DIRECTORY = Path("/run/netns")
_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


def _setns(descriptor: int) -> None:
    if _libc.setns(descriptor, _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


class Namespace:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.descriptor = os.open(path, os.O_RDONLY | os.O_CLOEXEC)

    @staticmethod
    def current() -> "Namespace":
        return Namespace(Path("/proc/thread-self/ns/net"))

    @staticmethod
    def anonymous() -> "Namespace":
        """A new one, which goes when the last thing that uses it does."""
        with contextlib.closing(Namespace.current()) as home:
            if _libc.unshare(_CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
            try:
                return Namespace.current()
            finally:
                _setns(home.descriptor)

    @staticmethod
    def adopt_or_create(name: str) -> "Namespace":
        path = DIRECTORY / name
        if path.exists():
            namespace = Namespace(path)
            if namespace.is_current():
                raise ForzError(
                    f"--netns {name} is the namespace that this daemon runs in. The router needs one of its "
                    "own, so that no route can touch the internal networks. Choose another name."
                )
            try:
                with namespace.entered():
                    return namespace
            except OSError as error:
                if error.errno != errno.EINVAL:
                    raise
            namespace.close()
            path.unlink()  # only the mount point is left, from before a restart
        run(["ip", "netns", "add", name], "iproute2")
        return Namespace(path)

    def is_current(self) -> bool:
        return os.path.samestat(os.fstat(self.descriptor), os.stat("/proc/thread-self/ns/net"))

    def enter(self) -> None:
        """For good."""
        if not self.is_current():
            _setns(self.descriptor)

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """Moves the calling thread only. Staying where it is takes no privilege."""
        if self.is_current():
            yield
            return
        with contextlib.closing(Namespace.current()) as home:
            _setns(self.descriptor)
            try:
                yield
            finally:
                _setns(home.descriptor)

    def socket(self, family: int, kind: int, protocol: int = 0) -> socket.socket:
        with self.entered():
            return socket.socket(family, kind, protocol)

    def close(self) -> None:
        os.close(self.descriptor)


def run(command: list[str], package: str, stdin: str = "") -> str:
    """Run a system tool to its end, and return what it printed."""
    try:
        done = subprocess.run(
            command, input=stdin, capture_output=True, text=True, errors="replace", check=False
        )
    except FileNotFoundError:
        raise ForzError(f"{command[0]} is not installed. Install the package {package}.") from None
    if done.returncode:
        raise ForzError(f"{' '.join(command)} failed: {done.stderr.strip()}")
    return done.stdout
