"""What a running lab has made, written down first so that it can always be taken down."""

import contextlib
import os
import shutil
import signal
import socket
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from forz import state
from forz.client import SOCKET_DIRECTORY
from forz.errors import ForzError
from forz.linux import namespace
from forz.text import suggest
from nem.lab.graph import Graph

LABS = SOCKET_DIRECTORY / "labs"


@dataclass
class Programs:
    """What a node runs, so that it can be started again."""

    command: list[str] = field(default_factory=list)
    """An element's daemon, or a host's radio."""
    frr: bool = False
    bfd_offload: bool = False
    bird: bool = False
    files: dict[str, str] = field(default_factory=dict)


@dataclass
class Record:
    name: str = ""
    nodes: list[str] = field(default_factory=list)
    ces: list[str] = field(default_factory=list)
    graph: Graph = field(default_factory=Graph)
    ids: dict[str, int] = field(default_factory=dict)
    """Of the elements."""
    programs: dict[str, Programs] = field(default_factory=dict)
    tables: dict[str, Any] = field(default_factory=dict)

    @property
    def leads(self) -> list[str]:
        """One CE of each router, and one that runs if there is any."""
        routers = self.graph.routers().values()
        ces = [[each.name for each in elements if each.name in self.ces] for elements in routers]
        return [next((name for name in names if _answers(self.socket(name))), names[0]) for names in ces]

    @property
    def directory(self) -> Path:
        return LABS / self.name

    def netns(self, node: str) -> str:
        return f"forz-{self.name}:{node}"

    def socket(self, element: str) -> Path:
        return self.directory / f"{element}.sock"

    def log(self, node: str) -> Path:
        return self.directory / f"{node}.log"

    def is_running(self, element: str) -> bool:
        return _answers(self.socket(element))

    def save(self) -> None:
        _FILE.save(self.directory, self)

    def take_down(self) -> None:
        """Whatever runs in the lab's namespaces was started by the lab, or through it."""
        paths = [path for node in self.nodes if (path := namespace.DIRECTORY / self.netns(node)).exists()]
        end_processes(paths)
        for path in paths:
            namespace.run(["ip", "netns", "delete", path.name], "iproute2")
        shutil.rmtree(self.directory, ignore_errors=True)


def _answers(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0


def processes_in(namespaces: list[Path]) -> list[int]:
    inodes = {path.stat().st_ino for path in namespaces}
    return [pid for pid, inode in _processes() if inode in inodes]


def end_processes(namespaces: list[Path]) -> None:
    deadline = time.monotonic() + 10
    while time.monotonic() < deadline and (pids := processes_in(namespaces)):
        for pid in pids:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        time.sleep(0.01)


def _processes() -> list[tuple[int, int]]:
    found = []
    for pid in {int(name) for name in os.listdir("/proc") if name.isdigit()} - {os.getpid()}:
        with contextlib.suppress(OSError):
            found.append((pid, os.stat(f"/proc/{pid}/ns/net").st_ino))
    return found


_FILE = state.File("lab.json", Record, version=1)


def running() -> list[Record]:
    records = (_FILE.load(path.parent) for path in sorted(LABS.glob(f"*/{_FILE.name}")))
    return [record for record in records if record.name]


def find(name: str | None) -> Record:
    labs = {lab.name: lab for lab in running()}
    if not labs:
        raise ForzError("no lab is up. Start one with: forz lab up")
    if name is None and len(labs) > 1:
        raise ForzError(f"several labs are up. Choose one with --lab: {', '.join(labs)}")
    if name is not None and name not in labs:
        raise ForzError(f"no lab named {name} is up. {suggest(name, labs)}")
    return labs[name or next(iter(labs))]
