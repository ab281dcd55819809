"""Installs each release from git history, with the dependencies that it names, and runs its programs."""

import fcntl
import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest

RELEASES = {
    "0.1.0": "481e4d210ae7e40c43541bdf9ab4d198fb8a3514",
}
KNOWN_FAULTS = [
    # A lead CE of 0.1.0 that stops may still publish on its closed UDP transport.
    r'  File "\S*/481e4d2\w+/\S*/transports/udp.py", line 73, in _transmit\n',
]
"""A release cannot be mended, so a traceback that passes through one of these lines fails no test."""
ROOT = Path(__file__).parents[2]
CACHE = ROOT / ".venv/releases"
PROGRAMS = Path(__file__).with_name("programs")
ENVIRONMENT = {
    name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")
}
"""With PYTHONPATH, a release could import today's code. Its modules are compiled as they are first used."""


@dataclass(frozen=True)
class Result:
    code: int
    out: str
    err: str


@dataclass(frozen=True)
class Installation:
    """One version of Forz, in a virtual environment."""

    name: str
    bin: Path

    def forz(self, *words, box=None):
        """The output of a command that must succeed. It runs in the namespace `box`, if one is given."""
        return self._run([self.bin / "forz", *words], box)

    def python(self, program, *arguments, box=None):
        """What one of `programs/` prints as JSON. With -I it cannot import another version by accident."""
        return json.loads(self._run([self.bin / "python", "-I", PROGRAMS / program, *arguments], box))

    def run_all(self, lines, script="forz", box=None):
        """A `Result` for each command line. The script is started only once, which saves much time."""
        return [Result(*each) for each in self.python("run_all.py", script, json.dumps(lines), box=box)]

    def _run(self, words, box):
        """Linux shares the cores out by session, so this gets a session of its own, as each daemon has."""
        command = list(map(str, words))
        done = subprocess.run(
            box.node.command(command) if box else command,
            capture_output=True, text=True, timeout=300, start_new_session=True, env=ENVIRONMENT,
        )  # fmt: skip
        assert done.returncode == 0, f"{self.name}: {shlex.join(command)}: {done.stderr}{done.stdout}"
        return done.stdout


TODAY = Installation("today's code", Path(sys.executable).parent)


def install(version, commit, cache=CACHE):
    """Only the first call builds it. Other pytest workers wait for that one."""
    home = cache / commit
    cache.mkdir(parents=True, exist_ok=True)
    with (cache / f"{commit}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        stamp, wanted = home / "installed", f"{home} {sys.version}"  # a virtual environment cannot move
        if not stamp.exists() or stamp.read_text() != wanted:
            shutil.rmtree(home, ignore_errors=True)
            _build(version, commit, home)
            stamp.write_text(wanted)
    return Installation(f"release {version}", home / "bin")


def _build(version, commit, home):
    def step(remedy, *command):
        try:
            done = subprocess.run(
                command, capture_output=True, text=True, stdin=subprocess.DEVNULL, start_new_session=True
            )
            problem = done.returncode and (done.stderr.strip()[-2000:] or f"{command[0]} has failed")
        except FileNotFoundError:
            problem = f"{command[0]} is not installed"
        if problem:
            pytest.fail(f"cannot install release {version}: {problem}\n{remedy}", pytrace=False)

    with tempfile.TemporaryDirectory() as scratch:
        archive = Path(scratch, "forz.tar.gz")
        step(
            f"This test needs git, and a clone that has {commit}. In a shallow one: git fetch --unshallow",
            "git", "-C", ROOT, "archive", "--prefix=forz/", f"--output={archive}", commit,
        )  # fmt: skip
        step(
            "On Debian or Ubuntu: apt install python3-venv",
            sys.executable,
            "-m",
            "venv",
            "--without-pip",
            home,
        )
        step(
            "The first run needs pip to reach a package index.",
            sys.executable, "-I", "-m", "pip", "--python", home / "bin/python", "install", "--quiet",
            "--disable-pip-version-check", "--no-compile", f"forz[dissector] @ {archive.as_uri()}",
        )  # fmt: skip
