"""Debian's Docker engine in namespaces of its own, and base images for a build that has no network.

A base is a stock Debian, plus local copies of the packages and wheels that the Dockerfile installs.
FORZ_TEST_ENGINE names a Debian release, such as forky, whose engine runs in place of this machine's.
"""

import contextlib
import hashlib
import json
import os
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from tests.lab.harness import eventually, running, unique_name

ROOT = Path(__file__).parents[2]
CACHE = Path.home() / ".cache/forz"
PYTHONS = {"bookworm": "3.11", "trixie": "3.13"}
ENGINE = os.environ.get("FORZ_TEST_ENGINE")
COMPOSE = os.environ.get("FORZ_TEST_COMPOSE", "docker-compose")

_MIRROR = """
set -eu
chroot "$1" apt-get install -y -qq --no-install-recommends --download-only {packages}
mkdir "$1/srv/debs"
mv "$1"/var/cache/apt/archives/*.deb "$1/srv/debs"
(cd "$1/srv/debs" && apt-ftparchive packages . >Packages)
rm -f "$1"/etc/apt/sources.list.d/*
echo 'deb [trusted=yes] file:/srv/debs ./' >"$1/etc/apt/sources.list"
printf '[global]\\nno-index = true\\nfind-links = /srv/wheels\\n' >"$1/etc/pip.conf"
"""


# The engine sees the same /tmp and checkout as its clients. Containers need a real root, which chroot is not.
_IN_ANOTHER_ROOT = """
set -eu
root=$1 checkout=$2; shift 2
mount --bind "$root" "$root"
for path in /dev /proc /sys /tmp /run "$checkout"; do
    mkdir -p "$root$path"
    mount --rbind "$path" "$root$path"
done
cd "$root"
pivot_root . mnt
umount -l /mnt
exec "$@"
"""


def _cached(name, *inputs):
    CACHE.mkdir(parents=True, exist_ok=True)
    return CACHE / f"{hashlib.sha256(repr(inputs).encode()).hexdigest()[:12]}-{name}"


def debian(more=(), release="bookworm"):
    packages = re.search(r'ARG PACKAGES="(.*?)"', (ROOT / "docker/Dockerfile").read_text(), re.S)[1]
    hook = _MIRROR.format(packages=" ".join([*packages.replace("\\", "").split(), *more]))
    archive = _cached(f"{release}.tar", hook)
    if not archive.exists():
        partial = archive.with_suffix(".partial.tar")
        command = ["mmdebstrap", "--quiet", "--variant=minbase", f"--customize-hook={hook}", release]
        subprocess.run([*command, partial], check=True, stdin=subprocess.DEVNULL)
        partial.rename(archive)
    return archive


def _root_with_engine(release):
    root = _cached(f"{release}-engine")
    if not root.exists():
        partial = root.with_suffix(".partial")
        command = [
            "mmdebstrap",
            "--quiet",
            "--variant=minbase",
            "--include=docker.io,iptables,mount",
            release,
        ]
        setting = [
            "apt-config",
            "dump",
            "Acquire::Check-Valid-Until",
        ]  # as this machine has it for its mirror
        command += [f"--aptopt={line}" for line in subprocess.check_output(setting, text=True).splitlines()]
        subprocess.run([*command, partial], check=True, stdin=subprocess.DEVNULL)
        partial.rename(root)
    return root


def wheels(python="3.11"):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wanted = project["build-system"]["requires"] + project["project"]["dependencies"]
    directory = _cached("wheels", wanted, python)
    if not directory.exists():
        partial = directory.with_suffix(".partial")
        download = [
            "download",
            "--quiet",
            "--only-binary=:all:",
            "--python-version",
            python,
            "--dest",
            partial,
        ]
        subprocess.run([sys.executable, "-m", "pip", *download, *wanted], check=True)
        partial.rename(directory)
    return directory


class Engine:
    def __init__(self, home, machine):
        self.machine, self._bases = machine, set()
        self.environment = {
            "PATH": "/usr/bin:/usr/sbin:/bin:/sbin",  # Debian's own client, and its Python
            "HOME": str(home),
            "DOCKER_HOST": f"unix://{home}/docker.sock",
            "COMPOSE_HTTP_TIMEOUT": "300",
        }

    def attempt(self, *words, stdin=None, cwd=ROOT, **variables):
        return subprocess.run(
            words, cwd=cwd, env=self.environment | variables, input=stdin or "",
            capture_output=True, text=True, timeout=1800,
        )  # fmt: skip

    def run(self, *words, **options):
        done = self.attempt(*words, **options)
        assert done.returncode == 0, f"{words}: {done.stdout[-3000:]}{done.stderr[-3000:]}"
        return done.stdout

    def base(self, release):
        name = f"base-{release}"
        if release not in self._bases:
            self.run("docker", "import", debian(release=release), release)
            recipe = f"FROM {release}\nCOPY . /srv/wheels\n"
            self.run("docker", "build", "--tag", name, "--file", "-", wheels(PYTHONS[release]), stdin=recipe)
            self._bases.add(release)
        return name

    def image(self, release):
        """As the manual builds it. The engine's cache makes this quick the second time."""
        base, name = f"BASE={self.base(release)}", f"forz-{release}"
        self.run("docker", "build", "-f", "docker/Dockerfile", "--build-arg", base, "-t", name, ".")
        return name

    @contextlib.contextmanager
    def container(self, name, *words):
        """Yields what runs a command in it."""
        self.run("docker", "run", "--detach", "--name", name, *words)
        try:
            yield lambda *command: self.run("docker", "exec", name, *command)
        finally:
            print(name, self.attempt("docker", "logs", "--tail", "40", name).stderr)
            self.attempt("docker", "stop", name)
            self.run("docker", "rm", "--force", name)

    def inspect(self, container):
        return json.loads(self.run("docker", "inspect", container))[0]


@contextlib.contextmanager
def started():
    with (
        tempfile.TemporaryDirectory(prefix="forz-docker-") as home,
        running({"name": unique_name(), "host": {"machine": {}}}) as rig,
        open(f"{home}/log", "w") as log,
    ):
        engine = Engine(home, rig.machine)
        Path(home, "daemon.json").write_text("{}")
        elsewhere = ["sh", "-c", _IN_ANOTHER_ROOT, "sh", _root_with_engine(ENGINE), ROOT] if ENGINE else []
        process = rig.machine.spawn(
            ["unshare", "--mount", "--propagation", "slave", *elsewhere, "dockerd",
             f"--config-file={home}/daemon.json",
             f"--data-root={home}/data", f"--exec-root={home}/exec", f"--pidfile={home}/pid",
             f"--host={engine.environment['DOCKER_HOST']}"],
            stdout=log, stderr=log, env={"PATH": engine.environment["PATH"]},
        )  # fmt: skip

        def answers():
            assert process.poll() is None, Path(log.name).read_text()[-2000:]
            return os.path.exists(f"{home}/docker.sock") and engine.attempt("docker", "info").returncode == 0

        try:
            eventually(answers, 60)
            yield engine
        finally:
            process.terminate()  # it stops its containers first
            process.wait(120)
