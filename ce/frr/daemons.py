"""Finds the routing daemons of a namespace by their sockets, wherever their files are."""

import asyncio
import contextlib
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from forz.linux.namespace import Namespace

_LISTENS, _STREAM = "00010000", "0001"
_MAX_LINKS = 16
_MAX_ANSWER = 2**28
_END = bytes(3)
"""An answer ends with these and a status."""


class Place(NamedTuple):
    """A socket, by the path that its process gave it. That process may have mounts of its own."""

    pid: int
    path: str

    async def connect(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        descriptor = os.open(_within(Path(f"/proc/{self.pid}/root"), self.path), os.O_PATH)
        try:
            return await asyncio.open_unix_connection(f"/proc/self/fd/{descriptor}")
        finally:
            os.close(descriptor)

    async def ask(self, *commands: str) -> str:
        """What a daemon of FRR's answers to the last, or to the first that fails. Raises OSError."""
        reader, writer = await self.connect()
        with contextlib.closing(writer):
            for line in ("enable", *commands):
                writer.write(line.encode() + b"\0")
                answer = bytearray()
                while answer[-4:-1] != _END:
                    if not (more := await reader.read(2**20)) or len(answer) > _MAX_ANSWER:
                        raise ConnectionError(f"it has not answered '{line}'")
                    answer += more
                if answer[-1] and line != "enable":
                    break
        return answer[:-4].decode(errors="replace")


def _within(root: Path, path: str) -> Path:
    """Linux would follow an absolute link, such as /var/run, from this process's root."""
    done, left = PurePosixPath("/"), list(PurePosixPath(path).parts[1:])
    for _ in range(len(left) + _MAX_LINKS * 4):
        if not left:
            break
        done = PurePosixPath(os.path.normpath(done / left.pop(0)))
        if (here := root / done.relative_to("/")).is_symlink():
            done, left = PurePosixPath("/"), [*(done.parent / here.readlink()).parts[1:], *left]
    return root / done.relative_to("/")


def listeners(namespace: Namespace) -> dict[str, str]:
    """The path of each Unix socket that listens there, by its inode."""
    with namespace.entered():
        lines = Path("/proc/thread-self/net/unix").read_text(errors="surrogateescape").split("\n")[1:]
    rows = (line.split(maxsplit=7) for line in lines)
    return {
        row[6]: row[7]
        for row in rows
        if len(row) == 8 and row[3:5] == [_LISTENS, _STREAM] and row[7][0] == "/"
    }


class Daemons:
    def __init__(self, namespace: Namespace) -> None:
        self.vtys: dict[str, Place] = {}
        """By the daemon's name."""
        self.zserv: Place | None = None
        self.has_bird = False
        self._namespace = namespace
        self._listeners: dict[str, str] = {}

    def look(self) -> None:
        """It walks the processes only if the sockets have changed."""
        before, self._listeners = self._listeners, listeners(self._namespace)
        if before == self._listeners:
            return
        found = list(self._owners())
        self.vtys = {Path(e.path).stem: e for _, e in found if e.path.endswith(".vty")}
        self.zserv = next((e for name, e in found if name == "zebra" and not e.path.endswith(".vty")), None)
        self.has_bird = any(name == "bird" for name, _ in found)

    def _owners(self) -> Iterator[tuple[str, Place]]:
        own = os.fstat(self._namespace.descriptor)
        for pid in filter(str.isdecimal, os.listdir("/proc")):
            with contextlib.suppress(OSError):  # it has ended
                if os.path.samestat(own, os.stat(f"/proc/{pid}/ns/net")):
                    name = Path(f"/proc/{pid}/comm").read_text(errors="replace").strip()
                    yield from ((name, Place(int(pid), path)) for path in self._paths_of(pid))

    def _paths_of(self, pid: str) -> Iterator[str]:
        for descriptor in Path(f"/proc/{pid}/fd").iterdir():
            with contextlib.suppress(OSError):
                if path := self._listeners.get(os.readlink(descriptor).removeprefix("socket:[")[:-1]):
                    yield path
