"""One network namespace of a lab, and the programs that run in it."""

import contextlib
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from forz.errors import ForzError
from forz.linux import namespace
from forz.linux.namespace import Namespace
from nem.lab.record import Record

# Each node sees its own files where FRR and BIRD expect theirs, so they run with their usual paths.
_PRIVATE_FILES = """
home=$1; shift
[ "$1" != --sys ] || { shift; umount -l /sys 2>/dev/null; mount -n -t sysfs sysfs /sys; }
for path in /etc/frr /run/frr /var/lib/frr /var/tmp/frr /run/bird; do
    [ -d "$home$path" ] || continue
    case $path in /run/*) mkdir -p $path ;; esac
    [ ! -d $path ] || mount -n --bind "$home$path" $path || exit
done
exec "$@"
"""
SLOWNESS = 1
"""Stretches deadlines. The tests raise it under an emulator."""


def wait_for(done: Callable[[], object], seconds: float, failure: Callable[[], str]) -> None:
    deadline = time.monotonic() + seconds * SLOWNESS
    while not done():
        if time.monotonic() > deadline:
            raise ForzError(failure())
        time.sleep(0.02)


class Node:
    def __init__(self, lab: Record, name: str) -> None:
        self.name = name
        self.netns = lab.netns(name)
        self.path = namespace.DIRECTORY / self.netns
        self.home = lab.directory / "nodes" / name

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        with contextlib.closing(Namespace(self.path)) as opened, opened.entered():
            yield

    def command(self, arguments: Sequence[str | Path], *, with_sys: bool = False) -> list[str]:
        """What runs `arguments` in this node. `with_sys` gives it the node's /sys too, which takes longer."""
        prefix = ["nsenter", f"--net={self.path}", "--"]
        if with_sys or (self.home / "run").exists():
            prefix += [
                "unshare",
                "--mount",
                "--propagation",
                "slave",
                "sh",
                "-c",
                _PRIVATE_FILES,
                "sh",
                str(self.home),
                *["--sys"] * with_sys,
            ]
        return prefix + list(map(str, arguments))

    def run(self, *arguments: str | Path, given: str = "") -> str:
        done = subprocess.run(
            self.command(arguments),
            input=given,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if done.returncode:
            said = done.stderr.strip() or done.stdout.strip()
            raise ForzError(f"{self.name}: '{' '.join(map(str, arguments))}' failed: {said}")
        return done.stdout

    def spawn(self, arguments: Sequence[str | Path], log: Path) -> subprocess.Popen[bytes]:
        """The process outlives this one, and ends with the lab."""
        with log.open("ab") as file:
            return subprocess.Popen(
                self.command(arguments), stdin=subprocess.DEVNULL, stdout=file, stderr=file,
                start_new_session=True, cwd="/",
            )  # fmt: skip


def last_words(log: Path) -> str:
    return " ".join(log.read_text(errors="replace").strip().split("\n")[-2:])
