"""Builds a lab, and takes it down again."""

import contextlib
import os
import secrets
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from forz.client import Client
from forz.errors import ForzError
from forz.linux import sysctl
from forz.protocol.keys import KEY_BYTES
from forz.protocol.messages import CE
from forz.text import write_private
from nem.bootstrap import apply
from nem.bootstrap.channel import Channel
from nem.lab import cables, routing, wiring
from nem.lab.node import Node, last_words, wait_for
from nem.lab.record import Programs, Record
from nem.lab.spec import HOST_SYSCTLS, INTERNAL, INTERNAL_MTU, Config, LabSpec

_TOOLS = {
    "ip": "iproute2",
    "nft": "nftables",
    "nsenter": "util-linux",
    "unshare": "util-linux",
    "mount": "mount",
}
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class LabElement:
    """A daemon on its `machine`, with its `router` namespace."""

    def __init__(self, lab: Record, name: str, spec: LabSpec) -> None:
        self.name, self.spec = name, spec.elements[name]
        self.router, self.machine = Node(lab, name), Node(lab, f"{name}:machine")
        self.client = Client(lab.socket(name), timeout=300)
        self.log = lab.log(name)
        self.process: subprocess.Popen[bytes] | None = None
        self.key_file = lab.directory / f"{self.spec.router}.key"
        assigned = [] if self.spec.by_nem else self.spec.assignment.flags()
        self.declared = lab.directory / f"{name}.json"
        assigned += [f"--declared={self.declared}"] if assigned and self.spec.declared else []
        if name in spec.configs and spec.configs[name].bfd_offload:
            assigned.append(f"--bfd-dplane=unix:{self.router.home / routing.DATA_PLANE}")
        self.arguments = [
            "--name", name, "--control", "ctl0", "--netns", self.router.netns,
            "--key-file", str(self.key_file), "--socket", str(self.client.path),
            "--state-dir", str(self.machine.home / "state"),
            *(word for flag in assigned for word in flag.split("=", 1)), *self.spec.flags,
        ]  # fmt: skip

    @staticmethod
    def command(role: str) -> list[str]:
        """forz-ce or forz-fe from this installation, whatever PATH says."""
        return [sys.executable, "-P", "-m", role]

    def start(self) -> None:
        self.process = self.machine.spawn(self.command(self.spec.role) + self.arguments, self.log)

    def stop(self) -> None:
        if self.process:
            self.process.terminate()
            self.process.wait()

    def check_alive(self) -> None:
        if self.process and self.process.poll() is not None:
            raise ForzError(f"{self.name} has stopped: {last_words(self.log)}")


class Lab:
    def __init__(
        self, spec: LabSpec, progress: Callable[[str], None] = lambda text: None, *, for_people: bool = False
    ) -> None:
        """A lab `for_people` has cables that they can break, and remembers what its nodes run."""
        self.spec, self._progress = spec, progress
        self.record = Record(spec.name, ces=[name for name, each in spec.elements.items() if each.role == CE])
        self.hosts = {name: Node(self.record, name) for name in spec.hosts}
        self.elements = {name: LabElement(self.record, name, spec) for name in spec.elements}
        self.switches = {
            each.router: Node(self.record, f"{each.router}:switch") for each in spec.elements.values()
        }
        self.processes: list[subprocess.Popen[bytes]] = []
        namespaces = (node for each in self.elements.values() for node in (each.router, each.machine))
        self.nodes = [*self.hosts.values(), *namespaces, *self.switches.values()]
        self._middle = Node(self.record, cables.NODE) if for_people else None
        self.nodes += filter(None, [self._middle])
        self.record.ids = {name: each.id for name, each in spec.elements.items()}
        if for_people:
            self.record.programs = {name: self._programs(name) for name in (*spec.elements, *spec.hosts)}
            self.record.tables = dict(spec.tables)
        self.record.nodes, self.record.graph = [node.name for node in self.nodes], spec.graph()

    def _programs(self, name: str) -> Programs:
        config, element = self.spec.configs.get(name, Config()), self.elements.get(name)
        command = element.command(element.spec.role) + element.arguments if element else config.radio_command
        return Programs(command, bool(config.frr), config.bfd_offload, bool(config.bird), config.files)

    def node(self, name: str) -> Node:
        """A host, or an element's router namespace."""
        return self.hosts.get(name) or self.elements[name].router

    def check(self) -> None:
        if os.geteuid():
            raise ForzError("a lab needs root, to make network namespaces. Run this with sudo.")
        needed = {
            tool: package
            for each in self.spec.configs.values()
            for tool, package in routing.tools(each).items()
        }
        routing.require(_TOOLS | needed)
        if self.record.directory.exists():
            raise ForzError(
                f"the lab {self.spec.name} is already up. End it with: forz lab down --lab {self.spec.name}"
            )
        for node in self.nodes:
            if node.path.exists():
                raise ForzError(
                    f"the namespace {node.netns} exists. Delete it, or give the lab another name."
                )
        for name, config in self.spec.configs.items():
            routing.check(name, config)

    @contextlib.contextmanager
    def building(self, *, keep: bool = False) -> Iterator["Lab"]:
        """The lab, wired but not started. It is taken down afterwards, unless all went well and `keep`."""
        self.check()
        handlers = {number: signal.signal(number, signal.default_int_handler) for number in _STOP_SIGNALS}
        kept = False
        try:
            self.record.save()
            self._wire()
            yield self
            kept = keep
        finally:
            for number in _STOP_SIGNALS:  # a second Ctrl-C must not cut the clean-up short
                signal.signal(number, signal.SIG_IGN)
            try:
                if not kept:
                    self._take_down()
            finally:
                for number, handler in handlers.items():
                    signal.signal(number, handler)

    def start(self) -> None:
        """Start the daemons, configure everything, and return once every router is in sync."""
        self._progress(f"Starting {len(self.elements)} elements")
        for element in self.elements.values():
            element.start()
        for name in self.record.leads:
            if self.spec.elements[name].by_nem:
                self._bootstrap(self.elements[name])
        for name in self.record.ces:
            self.await_ports(name)
        self._progress("Configuring addresses and routes")
        for name, config in self.spec.configs.items():
            self.configure(name, config)
            if name in self.record.ces and len(self.record.ces) > len(self.record.leads):
                self._await_team(name)
        for name, config in self.spec.configs.items():
            if config.frr:
                self._progress(f"Starting FRR on {name}")
                self.processes += routing.start_frr(self.node(name), config.frr, offload=config.bfd_offload)
            if config.bird:
                self._progress(f"Starting BIRD on {name}")
                self.processes.append(routing.start_bird(self.node(name), config.bird))
            if config.radio:
                wiring.join(self.node(name), "air", config.radio[:2])
                self.processes.append(self.node(name).spawn(config.radio_command, self.record.log(name)))
        for name in self.record.ces:
            if self.spec.interfaces(name):
                self.elements[name].client.call("wait", timeout=30)

    def _await_team(self, ce: str) -> None:
        """Its addresses may be what another CE's routes need."""

        def settled() -> bool:
            rows = self.elements[ce].client.call("status")["elements"]
            states = {each["name"]: each["state"] for each in rows}
            team = [name for name, each in self.spec.router_of(ce).items() if each.role == CE]
            return all(states.get(name) in ("active", "standby") for name in team)

        if self.spec.interfaces(ce):
            wait_for(settled, 60, lambda: f"{ce} did not find the router's other CEs.")
            self.elements[ce].client.call("wait", timeout=30)

    def _bootstrap(self, ce: LabElement) -> None:
        with ce.machine.entered(), contextlib.closing(Channel("ctl0", ce.key_file)) as channel:
            members = self.spec.router_of(ce.name)
            apply.apply(channel, members, 30 + len(members), lambda changes: None, dry_run=False)

    def await_ports(self, ce: str) -> None:
        missing = set(self.spec.interfaces(ce))

        def ready() -> bool:
            for element in self.elements.values():
                element.check_alive()
            with contextlib.suppress(ForzError):
                missing.difference_update(port["name"] for port in self.elements[ce].client.stream("ports"))
                return not missing
            return False

        wait_for(
            ready,
            30 + len(self.elements),
            lambda: f"{ce} never got {', '.join(sorted(missing)) or 'started'}.",
        )

    def configure(self, name: str, config: Config) -> None:
        node = self.node(name)
        for interface in self.spec.interfaces(name):
            wiring.set_up(node, interface)
        for interface, addresses in config.addresses.items():
            wiring.add_addresses(node, interface, addresses)
        for route in config.routes:
            node.run("ip", "route", "add", *route)
        if config.nftables:
            node.run("nft", "-f", "-", given=config.nftables + "\n")

    def summary(self) -> list[dict[str, Any]]:
        states, rows = self._states(), []
        for name in (*self.elements, *self.hosts):
            element, config = self.spec.elements.get(name), self.spec.configs.get(name, Config())
            rows.append(
                {
                    "node": name,
                    "kind": element.role.upper() if element else "host",
                    "state": states.get(name, "up"),
                    "runs": config.runs,
                    "interfaces": element.ports if element and element.ports else self.spec.interfaces(name),
                    "addresses": [each for addresses in config.addresses.values() for each in addresses],
                }
            )
        return rows

    def _states(self) -> dict[str, str]:
        """Waits out the changes that a new router makes by itself, such as its link-local addresses."""
        deadline = time.monotonic() + 3
        while True:
            states = {
                each["name"]: each["state"].replace("_", " ")
                for name in self.record.ces
                for each in self.elements[name].client.call("status")["elements"]
            }
            if "syncing" not in states.values() or time.monotonic() > deadline:
                return states
            time.sleep(0.02)

    def _wire(self) -> None:
        self._progress(f"Building the lab {self.spec.name}: {len(self.nodes)} namespaces")
        for node in self.nodes:
            node.home.mkdir(parents=True)
            wiring.create(node)
        for name, host in self.hosts.items():
            wiring.set_sysctls(
                host, HOST_SYSCTLS | (sysctl.ROUTER if self.spec.configs[name].forwarding else {})
            )
        for router, switch in self.switches.items():
            write_private(self.record.directory / f"{router}.key", secrets.token_hex(KEY_BYTES) + "\n")
            for network in INTERNAL:
                wiring.bridge(switch, network)
        for element in self.elements.values():
            self._plug_in(element)
            if element.spec.declared:
                write_private(element.declared, element.spec.declared)
        ends = [
            ((self._box(a), one), (self._box(b), other), c.mtu)
            for c in self.spec.cables
            for (a, one), (b, other) in [c.ends]
        ]
        if self._middle:
            cables.lay(self._middle, ends)
        else:
            for near, far, mtu in ends:
                wiring.cable(*near, *far, mtu)
        for name, host in self.hosts.items():
            for interface in self.spec.interfaces(name):
                wiring.set_up(host, interface)

    def _box(self, name: str) -> Node:
        return self.hosts.get(name) or self.elements[name].machine

    def _plug_in(self, element: LabElement) -> None:
        switch, number = self.switches[element.spec.router], element.spec.id
        for (network, subnet), flag in zip(
            INTERNAL.items(), ("control-address", "data-address"), strict=True
        ):
            wiring.cable(switch, f"{network}-{number}", element.machine, network, INTERNAL_MTU)
            wiring.set_up(switch, f"{network}-{number}", master=network)
            if flag not in element.spec.settings:
                wiring.add_addresses(element.machine, network, [f"{subnet[number]}/{subnet.prefixlen}"])
            wiring.set_up(element.machine, network)
        cabled = {end for cable in self.spec.cables for end in cable.ends}
        for position, port in enumerate(element.spec.ports):
            if (element.name, port) not in cabled:
                wiring.cable(element.machine, port, switch, f"loose{number}-{position}", 1500)

    def _take_down(self) -> None:
        self.record.take_down()
        for process in (*self.processes, *(each.process for each in self.elements.values() if each.process)):
            process.kill()
            process.wait()
