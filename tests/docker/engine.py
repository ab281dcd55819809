"""Debian's Docker engine in namespaces of its own, and base images for a build that has no network.

A base is a stock Debian, plus local copies of the packages and wheels that the Dockerfile installs.
FORZ_TEST_ENGINE names a Debian release, such as forky, whose engine runs in place of this machine's.
"""

import contextlib
import json
import os
import re
import subprocess
import tempfile
from pathlib import Path

from tests import debian
from tests.debian import ROOT
from tests.lab.harness import eventually, running, unique_name

ENGINE = os.environ.get("FORZ_TEST_ENGINE")
COMPOSE = os.environ.get("FORZ_TEST_COMPOSE", "docker-compose")


def _base_archive(release):
    packages = re.search(r'ARG PACKAGES="(.*?)"', (ROOT / "docker/Dockerfile").read_text(), re.S)[1]
    return debian.bootstrap("base.tar", release, debian.local_mirror(packages.replace("\\", "").split()))


def _on_its_release(command):
    """The engine sees the same /tmp and checkout as its clients."""
    if not ENGINE:
        return ["unshare", "--mount", "--propagation", "slave", *command]
    root = debian.bootstrap("engine", ENGINE, "--include=docker.io,iptables,mount")
    return debian.inside(root, command, shared=["/tmp", "/run", ROOT])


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
            self.run("docker", "import", _base_archive(release), release)
            recipe = f"FROM {release}\nCOPY . /srv/wheels\n"
            wheels = debian.wheels(release, debian.requirements((ROOT / "pyproject.toml").read_text()))
            self.run("docker", "build", "--tag", name, "--file", "-", wheels, stdin=recipe)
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
        process = rig.machine.spawn(
            _on_its_release(
                ["dockerd", f"--config-file={home}/daemon.json", f"--data-root={home}/data",
                 f"--exec-root={home}/exec", f"--pidfile={home}/pid",
                 f"--host={engine.environment['DOCKER_HOST']}"]
            ),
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
