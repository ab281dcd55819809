"""A router in a lab, whose elements each run the version that is installed on their machine."""

import contextlib
import json
import re
import subprocess
from pathlib import Path

from nem.lab import routing
from tests.lab.harness import eventually, running
from tests.upgrade import network
from tests.upgrade.network import CES, FES
from tests.upgrade.releases import ENVIRONMENT, KNOWN_FAULTS

PATIENCE = 90
"""Seconds. Only a test that fails waits this long."""


class Machine:
    """One element's machine: what is installed on it, its daemon, and its state."""

    def __init__(self, element, home, key_file):
        self.name, self.socket = element.name, str(element.client.path)
        self.router, self.box = element, element.machine
        self.state_dir = home / "state"
        self.installed = self.process = None
        self._script = home / f"forz-{self.name[:2]}"
        self._flags = [
            "--name", self.name, "--control", "ctl0", "--netns", element.node.netns, "--key-file", key_file,
            "--socket", self.socket, "--state-dir", self.state_dir, "--metrics", "9470",
        ]  # fmt: skip
        if self.name == "ce1":
            self._flags += ["--bfd-dplane", f"unix:{element.node.home / routing.DATA_PLANE}"]
        home.mkdir()

    def install(self, installation):
        """Like pip, this leaves the running daemon alone, and changes what its script's path runs."""
        self.installed = installation
        self._script.unlink(missing_ok=True)
        self._script.symlink_to(installation.bin / self._script.name)

    def start(self):
        with self.router.element.log.open("a") as log:
            options = {
                "stdin": subprocess.DEVNULL,
                "stdout": log,
                "stderr": log,
                "cwd": "/",
                "env": ENVIRONMENT,
            }
            self.process = self.box.spawn([self._script, *self._flags], start_new_session=True, **options)

    def stop(self, *flags):
        self.installed.forz("stop", *flags, "--socket", self.socket)
        assert self.process.wait(PATIENCE) == 0

    def runs(self, installation):
        python = Path(f"/proc/{self.process.pid}/cmdline").read_text().split("\0")[0]
        return Path(python).parent == installation.bin

    def ask(self, *commands, using=None):
        """The JSON of each command, by this machine's own forz unless `using` names another."""
        lines = [[*each.split(), "--json", "--socket", self.socket] for each in commands]
        results = (using or self.installed).run_all(lines)
        for command, result in zip(commands, results, strict=True):
            wanted = 130 if command.startswith("events") else 0  # it gets Ctrl-C
            assert result.code == wanted, f"{self.name}: forz {command}: {result.err}{result.out}"
        return [json.loads(each.out) for each in results]

    def status(self):
        """Through `forz.client`, which costs far less to poll than a command."""
        return self.router.status()

    def companions(self):
        """The Python processes in the router namespace: a CE's VIF keeper, or an FE's OAM engine."""
        pids = self.box.run(["ip", "netns", "pids", self.router.node.netns]).split()
        found = set()
        for pid in set(map(int, pids)) - {self.process.pid}:
            with contextlib.suppress(OSError):
                if Path(f"/proc/{pid}/exe").readlink().name.startswith("python"):
                    found.add(pid)
        return found

    def stored(self):
        return {path.name: json.loads(path.read_text()) for path in self.state_dir.glob("*.json")}


class Router:
    def __init__(self, lab, folder, transport):
        self.lab, self.round = lab, -1
        self.key_file, self.file = folder / "key", folder / "router.toml"
        self.machines = {
            name: Machine(lab.elements[name], folder / name, self.key_file) for name in CES | FES
        }
        self.ces, self.fes = ([self.machines[name] for name in names] for names in (CES, FES))
        self.hosts = {n: lab.hosts[f"h{n}"] for n in FES.values()}
        self._folder, self._transport = folder, transport
        self.nem_flags = ["--control", "ctl0", "--key-file", str(self.key_file)]

    def bird_log(self, n):
        return (self._folder / f"bird{n}.log").read_text()

    def boot(self, release):
        """Everything is the release's: the key, the blank daemons, and the forz that assigns them."""
        release.forz("keygen", self.key_file)
        for machine in self.machines.values():
            machine.install(release)
            machine.start()
        self._prepare_hosts()
        self.lab.fe1.machine.ip("link set p1 address 02:00:00:00:01:01 up", "addr add 10.98.0.1/24 dev p1")
        self.declare(release)
        ce1, ce2 = (each.router for each in self.ces)
        self.await_team()
        for fe in FES:
            ce1.ip(*(f"link set {fe}-{port} up" for port in network.ports(fe, -1)))
        ce1.ip("addr add 10.99.2.1/24 dev fe2-p1", "addr add fd00:1::1/64 dev fe1-p1 nodad")
        eventually(lambda: ce2.has_carrier("fe2-p1") and ce2.has_carrier("fe3-p1"), PATIENCE)
        self.change(release, self.ces[0])
        ce2.ip("route add 192.0.2.0/24 via 10.0.2.2", "rule add from 10.97.0.0/16 table 97")
        for n in (2, 3):  # `forz trace` shows a learnt neighbour only on an FE that has lately needed it
            ce1.ip(f"neigh replace 10.0.{n}.2 dev fe{n}-p1 lladdr {self.hosts[n].link('eth0')['address']}")
        self.lab.lab.processes += routing.start_frr(ce1.node, network.BGPD + network.BFDD, offload=True)
        ce2.frr(network.BGPD)

    def await_team(self):
        """Until ce1 leads, and both CEs see every FE in sync."""
        wanted = {"ce1": "active", "ce2": "standby"} | dict.fromkeys(FES, "in_sync")

        def check():
            for ce in self.ces:
                found = {each["name"]: each["state"] for each in ce.status()["elements"]}
                assert {name: found.get(name) for name in wanted} == wanted, f"as {ce.name} sees it"
            return True

        eventually(check, PATIENCE)

    def declare(self, installation):
        """Begin the next round: apply a router file with one more port and BFD session on each FE."""
        self.round += 1
        for fe in self.fes:
            fe.box.ip(
                f"link add x{self.round} type veth peer name y{self.round}", f"link set y{self.round} up"
            )
        self.file.write_text(network.router_file(self.round, self._transport))
        return self.apply(installation)

    def apply(self, installation):
        words = ["apply", self.file, "--json", "--timeout", PATIENCE, *self.nem_flags]
        return json.loads(installation.forz(*words, box=self.ces[0].box))

    def change(self, installation, ce):
        """The rest of a round: addresses, a route and two LSPs by the API and by `ip`, and a BGP prefix."""
        (other,) = (each.router for each in self.ces if each is not ce)
        other.ip(*(f"addr add 10.{self.round}.{n}.1/24 dev fe{n}-p1" for n in (2, 3)))
        self.hosts[3].run(f"birdc enable round{self.round}")
        return installation.python("use_api.py", ce.socket, self.round)

    def _prepare_hosts(self):
        held = {1: "198.51.100.0/24", 2: "192.0.2.0/24", 3: "198.18.0.0/16"}
        for n, host in self.hosts.items():
            lines = [f"addr add 10.{each}.{n}.2/24 dev eth0" for each in (*network.ROUNDS, 99)]
            lines += [f"route add default via 10.0.{n}.1", f"route add local {held[n]} dev lo"]
            host.run("ip -batch -", "\n".join(lines))
            host.bird(network.bird(n, self._folder / f"bird{n}.log"))


@contextlib.contextmanager
def released_router(release, folder, transport="tcp"):
    with running(network.lab_tables(), start=False) as lab:
        router = Router(lab, folder, transport)
        router.boot(release)
        yield router
        for element in lab.elements.values():
            for fault in KNOWN_FAULTS:
                pattern = rf"Traceback .*\n((?: .*\n)*{fault})"
                element.element.log.write_text(re.sub(pattern, r"A known fault:\n\1", element.log))
            tracebacks = re.findall(r"Traceback .*\n(?: .*\n)*.*", element.log)
            assert not tracebacks, f"{element.name}: {tracebacks[0]}"
