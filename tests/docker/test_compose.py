"""docker/ and exported labs as the manual says, on a real engine. `./run test-docker` runs this folder."""

import contextlib
import json
import subprocess

from tests.docker import engine
from tests.docker.engine import ROOT
from tests.lab.harness import eventually, forz

LEARNT = {"192.0.2.0/24": "ospf", "198.51.100.0/24": "bgp", "203.0.113.0/24": "bgp"}


class Stack:
    def __init__(self, docker, folder, release):
        self.docker, self._options = docker, {"cwd": folder, "FORZ_BASE": docker.base(release)}

    def compose(self, *words, **variables):
        return self.docker.run(engine.COMPOSE, *words, **self._options, **variables)

    def execute(self, service, *words):
        return self.compose("exec", "-T", service, *words)

    def inspect(self, service):
        return self.docker.inspect(self.compose("ps", "--all", "--quiet", service).strip())

    def is_healthy(self, *services):
        return all(self.inspect(each)["State"]["Health"]["Status"] == "healthy" for each in services)

    def works(self):
        """The shipped stack."""
        assert self.is_healthy("ce1", "fe1", "fe2")
        shown = json.loads(self.execute("ce1", "vtysh", "-c", "show ip route json"))
        assert {prefix: shown.get(prefix, [{}])[0].get("protocol") for prefix in LEARNT} == LEARNT
        for source, target in (("h1", "198.18.3.2"), ("h1", "198.51.100.9"), ("h2", "192.0.2.9")):
            assert "ttl=63" in self.execute(source, "ping", "-c1", "-W1", target)
        assert "agrees" in self.execute("ce1", "forz", "verify")
        return True

    @contextlib.contextmanager
    def up(self):
        try:
            self.compose("build")
            self.compose("up", "-d")
            yield self
        finally:
            print(self.docker.attempt(engine.COMPOSE, "logs", "--tail", "40", **self._options).stdout)
            self.compose("down", "--volumes")


def exported(file, folder, *flags):
    done = forz("lab", "export", file, "--out", folder, *flags)
    assert done.returncode == 0, done.stderr
    return folder


def test_build_up_restart_and_down(docker, release):
    with Stack(docker, ROOT / "docker", release).up() as stack:
        eventually(stack.works, 120)
        assert "in sync" in stack.execute("ce1", "forz", "status")
        major = {"bookworm": "8", "trixie": "10"}[release]
        assert f"FRRouting {major}." in stack.execute("ce1", "vtysh", "-c", "show version")
        stack.execute("fe1", "forz", "doctor")
        services = stack.compose("config", "--services").split()
        assert not any(stack.inspect(each)["HostConfig"]["Privileged"] for each in services)
        key = stack.execute("ce1", "cat", "/etc/forz/key")
        image = stack.inspect("ce1")["Image"]  # its name differs between versions of Compose
        assert "No such file" in docker.attempt("docker", "run", "--rm", image, "ls", "/etc/forz").stderr

        for service in services:
            stack.compose("restart", service)
            eventually(stack.works, 120)
        stack.compose("kill", "fe2")
        stack.compose("start", "fe2")
        eventually(stack.works, 120)

        stack.compose("up", "-d", FORZ_TRANSPORT="norm")
        eventually(lambda: '"transport": "norm"' in stack.execute("fe1", "forz", "status", "--json"), 60)
        eventually(stack.works, 120)
        assert stack.execute("fe2", "cat", "/etc/forz/key") == key


def test_write_memory_outlives_down_until_the_file_is_edited(docker, release, tmp_path):
    folder = exported(ROOT / "docker/lab.toml", tmp_path)
    with Stack(docker, folder, release).up() as stack:

        def running():
            eventually(stack.works, 120)
            return stack.execute("ce1", "vtysh", "-c", "show running-config")

        saved, edited = "ip route 198.18.77.0/24 blackhole", "ip route 198.18.88.0/24 blackhole"
        running()
        stack.execute("ce1", "vtysh", "-c", "configure", "-c", saved, "-c", "end", "-c", "write memory")
        stack.compose("down")
        stack.compose("up", "-d")
        assert saved in running()
        with (folder / "config/ce1.conf").open("a") as file:
            file.write(f"{edited}\nrouter rip\n")
        stack.compose("restart", "ce1")
        now = running()
        assert (saved in now, edited in now, "router rip" in now) == (False, True, True)
        assert saved in stack.execute("ce1", "cat", "/etc/frr/frr.conf.replaced")


def mixed_works(execute):
    status = json.loads(execute("ce1", "forz", "status", "--check", "--json"))
    backends = {each["name"]: each["backend"] or None for each in status["elements"]}
    assert backends == {"ce1": None, "ce2": None, "fe1": "kernel", "fe2": "pcap", "fe3": "ixp"}
    for source, target in (
        ("on", "192.0.2.9"),
        ("null", "192.0.2.9"),
        ("on", "10.0.3.2"),
        ("on", "fd00:1::2"),
    ):
        assert "ttl=63" in execute(source, "ping", "-c1", "-W1", target)
    sessions = json.loads(execute("ce1", "forz", "bfd", "--json"))
    assert [(each["fe"], each["state"]) for each in sessions] == [("fe1", "up")]
    assert [each["status"] for each in json.loads(execute("no", "vtysh", "-c", "show bfd peers json"))] == [
        "up"
    ]
    return True


def test_an_exported_lab_with_two_ces_three_kinds_of_fe_and_bfd(docker, release, tmp_path):
    with Stack(docker, exported(ROOT / "tests/docker/mixed.toml", tmp_path), release).up() as stack:
        eventually(lambda: mixed_works(stack.execute), 180)
        eventually(lambda: stack.is_healthy("ce1", "ce2", "fe1", "fe2", "fe3"), 60)
        stack.compose("kill", "ce1")
        eventually(lambda: "ttl=64" in stack.execute("on", "ping", "-c1", "-W1", "10.0.2.1"))
        assert "ttl=63" in stack.execute("on", "ping", "-c1", "-W9", "10.0.3.2")
        stack.compose("start", "ce1")
        eventually(lambda: mixed_works(stack.execute), 180)


def test_the_first_releases_stack_runs_on_todays_image(docker, tmp_path):
    archive = subprocess.run(
        ["git", "archive", "481e4d2", "docker"], cwd=ROOT, capture_output=True, check=True
    )
    subprocess.run(["tar", "-x", "-C", tmp_path], input=archive.stdout, check=True)
    file = tmp_path / "docker/compose.yaml"
    file.write_text(file.read_text().replace("context: ..", f"context: {ROOT}"))
    with Stack(docker, file.parent, "trixie").up() as stack:
        eventually(lambda: stack.is_healthy("ce1", "fe1", "fe2"), 120)
        eventually(lambda: "ttl=64" in stack.execute("h1", "ping", "-c1", "-W1", "198.18.1.1"))
        if (
            not engine.ENGINE
        ):  # its links have the lab's own addresses, which Docker 28 does not let be routed
            eventually(stack.works, 120)


def test_the_benchmark_runs_from_the_image(docker, release, tmp_path):
    result = docker.run(
        "docker", "run", "--rm", "--network", "none", "--cap-add", "NET_ADMIN", "--cap-add", "SYS_ADMIN",
        "--security-opt", "apparmor:unconfined", "--device", "/dev/net/tun", "-v", f"{tmp_path}:/forz-bench",
        docker.image(release), "start", "bench",
        "transport", "--routes", "2000", "--fes", "2", "--runs", "1", "--sweep", "fes", "--json",
    )  # fmt: skip
    assert json.loads(result)["multicast_seconds"] > 0
    assert list(tmp_path.rglob("*.html"))
