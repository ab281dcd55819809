"""Ways to get a table into the FEs' kernels. Each does the same four jobs."""

import contextlib
import functools
import shutil
import socket
import time
from collections.abc import Callable
from typing import Protocol

from forz.netlink import codec
from nem.bench import stage, table
from nem.bench.table import Prefix
from nem.bench.watch import Watch
from nem.lab import routing, wiring
from nem.lab.lab import Lab
from nem.lab.node import Node, wait_for

MARKER = Prefix(bytes([198, 51, 100, 77]), 32)
"""The single change that is made in the middle of a burst."""
TIMEOUT = 600.0


class System(Protocol):
    kernels: list[Node]
    """Where the routes must end up."""

    def announce(self) -> None:
        """Start the burst. This may block until it is all written."""

    def announce_marker(self) -> None: ...

    def withdraw(self) -> None: ...

    def leave(self) -> bool:
        """Take the FEs away, and their routes with them. False if there are no FEs."""

    def join(self) -> float:
        """Bring the FEs back. Returns the moment from which that is timed."""

    def is_acknowledged(self) -> bool:
        """Whether the source knows that the FEs have it all, if it has a way to know."""

    def nudge(self) -> None:
        """Called again and again during a job."""


class Kernel:
    """No FEs: the routes are only written to one kernel."""

    def __init__(self, lab: Lab, prefixes: list[Prefix]) -> None:
        self.kernels = [lab.node("far")]
        wiring.set_up(lab.elements["fe1"].machine, "p1")
        wiring.add_addresses(self.kernels[0], "eth1", lab.spec.configs[stage.CE].addresses["fe1-p1"])
        self._prepare(self.kernels[0], prefixes)

    def _prepare(self, node: Node, prefixes: list[Prefix]) -> None:
        def gateway(_: int, size: int) -> bytes:
            return stage.gateway(0, size)

        self._node = node
        self._additions, self._marker = table.requests(prefixes, gateway), table.requests([MARKER], gateway)
        self._removals = table.requests(prefixes, gateway, kind=codec.DELROUTE)

    def _write(self, requests: list[bytes]) -> None:
        with contextlib.closing(Watch(self._node)) as kernel:
            kernel.write(requests)

    def announce(self) -> None:
        self._write(self._additions)

    def announce_marker(self) -> None:
        self._write(self._marker)

    def withdraw(self) -> None:
        self._write(self._removals)

    def leave(self) -> bool:
        return False

    def join(self) -> float:
        return time.monotonic()

    def is_acknowledged(self) -> bool:
        return True

    def nudge(self) -> None:
        pass


class Forz(Kernel):
    """The same writes go to the CE's kernel. A join includes starting the daemons."""

    def __init__(self, lab: Lab, prefixes: list[Prefix]) -> None:
        lab.start()
        self._ce = lab.elements[stage.CE]
        self._fes = [each for each in lab.elements.values() if each is not self._ce]
        self.kernels = [fe.router for fe in self._fes]
        _await_addresses(self._ce.router)
        self._ce.client.call("wait")
        self._prepare(self._ce.router, prefixes)

    def leave(self) -> bool:
        for fe in self._fes:
            fe.stop()
        return True

    def join(self) -> float:
        start = time.monotonic()
        for fe in self._fes:
            fe.start()
        return start

    def is_acknowledged(self) -> bool:
        elements = self._ce.client.call("status")["elements"]
        return all(each["routes"] == elements[0]["routes"] and not each["lag"] for each in elements)


class Bgp:
    """BIRD on the CE's machine, with iBGP to a daemon on each FE's. A join starts at the open session."""

    def __init__(self, lab: Lab, prefixes: list[Prefix], receive: Callable[[Node, int], object]) -> None:
        machines = {each.spec.id: each.machine for each in lab.elements.values()}
        for identity, machine in machines.items():
            wiring.add_addresses(machine, "ctl0", [f"{_addresses(identity)['ipv6']}/64"])
        source = machines.pop(stage.CE_ID)
        self.kernels = list(machines.values())
        self._source, self._sessions, self._nudged = source, 2 * len(machines), 0.0
        for identity, machine in machines.items():
            receive(machine, identity)
        lab.processes.append(routing.start_bird(source, _source_config(prefixes, list(machines))))
        self._await_sessions(self._sessions)

    def announce(self) -> None:
        self._tell('enable "table*"')

    def announce_marker(self) -> None:
        self._tell("enable marker")

    def withdraw(self) -> None:
        self._tell('disable "table*"')

    def leave(self) -> bool:
        self._tell('disable "fe*"')
        return True

    def join(self) -> float:
        self._tell('enable "fe*"')
        self._await_sessions(1)
        return time.monotonic()

    def is_acknowledged(self) -> bool:
        return True

    def nudge(self) -> None:
        """An idle BIRD 2.0 holds its last UPDATE back for up to 3 s."""
        if time.monotonic() > self._nudged + 0.05:
            self._nudged = time.monotonic()
            with socket.socket(socket.AF_UNIX) as client, contextlib.suppress(OSError):
                client.setblocking(False)
                client.connect(str(self._source.home / routing.BIRD_SOCKET))

    def _await_sessions(self, count: int) -> None:
        wait_for(
            lambda: self._tell("show protocols").count("Established") >= count,
            120,
            lambda: "no BGP session came up.",
        )

    def _tell(self, command: str) -> str:
        return routing.ask_bird(self._source, command)


def _await_addresses(node: Node) -> None:
    wait_for(lambda: not node.run("ip", "addr", "show", "tentative"), 10, lambda: f"{node.name} has no IPv6.")


def _addresses(identity: int) -> dict[str, str]:
    return {"ipv4": stage.address(identity), "ipv6": f"fd00:30::{identity}"}


def _source_config(prefixes: list[Prefix], fes: list[int]) -> str:
    lines = [
        f"router id {stage.address(stage.CE_ID)};",
        f"protocol static marker {{ disabled; ipv4; route {MARKER} blackhole; }}",
    ]
    for channel, size in (("ipv4", 4), ("ipv6", 16)):
        lines.append(f"protocol static table_{channel} {{ disabled; {channel};")
        lines += [*(f"route {each} blackhole;" for each in prefixes if len(each.address) == size), "}"]
        lines += [
            f"protocol bgp fe{fe}_{channel} {{ direct; connect delay time 0; connect retry time 1;"
            f" error wait time 1, 1; local as 65000; neighbor {_addresses(fe)[channel]} as 65000;"
            f" {channel} {{ import none; export all; next hop self; }}; }}"
            for fe in fes
        ]
    return "\n".join(lines)


def _bird(lab: Lab, prefixes: list[Prefix], program: str = "bird") -> Bgp:
    config = "".join(
        f"protocol kernel {{ {channel} {{ export all; }}; }}\nprotocol bgp {{ passive; direct;"
        f" local as 65000; neighbor {address} as 65000; {channel} {{ import all; export none; }}; }}\n"
        for channel, address in _addresses(stage.CE_ID).items()
    )
    return Bgp(lab, prefixes, lambda node, _: lab.processes.append(routing.start_bird(node, config, program)))


def _frr(lab: Lab, prefixes: list[Prefix]) -> Bgp:
    config = "router bgp 65000\n no bgp default ipv4-unicast\n" + "".join(
        f" neighbor {address} remote-as 65000\n neighbor {address} passive\n"
        f" address-family {channel} unicast\n  neighbor {address} activate\n exit-address-family\n"
        for channel, address in _addresses(stage.CE_ID).items()
    )
    return Bgp(lab, prefixes, lambda node, _: lab.processes.extend(routing.start_frr(node, config)))


SYSTEMS: dict[str, Callable[[Lab, list[Prefix]], System]] = {
    "kernel": Kernel,
    "forz": Forz,
    "bird": _bird,
    "bird3": functools.partial(_bird, program="bird3"),
    "frr": _frr,
}
TOOLS = {
    "bird": {"bird": "bird2"},
    "bird3": {"bird": "bird2", "bird3": "bird3"},
    "frr": {"bird": "bird2", "vtysh": "frr"},
}


def usual() -> list[str]:
    """Debian's BIRD 2 and BIRD 3 have the same name, so the second counts only as a program `bird3`."""
    return [name for name in SYSTEMS if name != "bird3" or shutil.which(name)]
