"""Cables that can be pulled, or made lossy, slow or long.

Each end is a veth into a namespace of the lab's own, where nftables passes every frame on. So a fault
changes nothing in the nodes, and both ends lose carrier together.
"""

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from forz.errors import ForzError
from forz.linux.devices import Devices
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.linux.shaper import Shaper
from forz.text import suggest
from nem.lab import record, wiring
from nem.lab.node import Node, wait_for
from nem.lab.record import Record

NODE = ":cables"
_ANY_MTU, _QUEUE_SECONDS, _MIN_QUEUE = 65535, 0.05, 70_000
_DELAY_LINE = (sys.executable, "-P", "-m", "nem.bench.delay")
_NETWORKS = {"control": "ctl0", "data": "data0"}


class Link(NamedTuple):
    node: Node
    devices: list[str]
    """A cable's two inner ends, or one port of a switch."""


def _inner(number: int) -> list[str]:
    return [f"c{number}a", f"c{number}b"]


def lay(middle: Node, cables: list[tuple[tuple[Node, str], tuple[Node, str], int]]) -> None:
    wiring.set_sysctls(middle, {"ipv6/conf/default/disable_ipv6": "1"})
    chains = []
    for number, (first, second, mtu) in enumerate(cables):
        names = _inner(number)
        for (node, interface), name, other in zip((first, second), names, reversed(names), strict=True):
            wiring.cable(node, interface, middle, name, mtu, _ANY_MTU)
            wiring.set_up(middle, name)
            chains.append(
                f'chain {name} {{ type filter hook ingress device {name} priority 0; fwd to "{other}"; }}'
            )
    middle.run("nft", "-f", "-", given="\n".join(["table netdev cables {", *chains, "}", ""]))


def find(lab: Record, first: str, second: str) -> Link:
    """Each is NODE or NODE:INTERFACE. An element's link to `control` or `data` counts too."""
    vertices = {each.name: each for each in lab.graph.vertices}
    for element, network in ((first, second), (second, first)):
        if network in _NETWORKS.keys() - vertices.keys() and element in lab.ids:
            return Link(
                Node(lab, f"{vertices[element].router}:switch"), [f"{_NETWORKS[network]}-{lab.ids[element]}"]
            )
    for node in (each.partition(":")[0] for each in (first, second)):
        if node not in vertices:
            raise ForzError(
                f"the lab {lab.name} has no node {node}. {suggest(node, [*vertices, *_NETWORKS])}"
            )
    ends = [[(each.node, f"{each.node}:{each.interface}") for each in edge] for edge in lab.graph.edges]
    found = [
        n for n, (a, b) in enumerate(ends) if (first in a and second in b) or (first in b and second in a)
    ]
    if len(found) != 1:
        near = found or [
            n for n, edge in enumerate(ends) if any(first.partition(":")[0] in end for end in edge)
        ]
        listed = ", ".join(f"{ends[n][0][1]} {ends[n][1][1]}" for n in near[:10]) or "none"
        how_many = "more than one link" if found else "no link"
        raise ForzError(f"there is {how_many} between {first} and {second}. Name both ends of one: {listed}.")
    if NODE not in lab.nodes:
        raise ForzError(
            f"the links of {lab.name} are plain veths. Take it down, and start it with 'forz lab up'."
        )
    return Link(Node(lab, NODE), _inner(found[0]))


def set_state(link: Link, *, up: bool) -> None:
    for devices, index in _each(link):
        devices.set_up(index, up)


def set_loss(link: Link, percent: float) -> None:
    """In each direction."""
    table, rule = (
        f"netdev loss-{link.devices[0]}",
        f"numgen random mod 1000000 < {round(percent * 10_000)} drop",
    )
    rule = rule if percent < 100 else "drop"
    hooks = [(name, hook) for name in link.devices for hook in ("egress", "ingress")[: 3 - len(link.devices)]]
    chains = [
        f'chain c{n} {{ type filter hook {hook} device "{name}" priority -1; {rule}; }}'
        for n, (name, hook) in enumerate(hooks)
    ]
    lines = [
        f"table {table}",
        f"delete table {table}",
        *([f"table {table} {{", *chains, "}"] if percent else []),
    ]
    link.node.run("nft", "-f", "-", given="\n".join([*lines, ""]))


def set_rate(link: Link, bits: float) -> None:
    """0 for no limit."""
    for devices, index in _each(link):
        shaper = Shaper(devices.netlink, index, max(round(bits / 8 * _QUEUE_SECONDS), _MIN_QUEUE))
        shaper.set_rate(bits) if bits else shaper.remove()


def set_delay(link: Link, milliseconds: float) -> None:
    """In each direction. A program carries the frames, since not every kernel has netem."""
    if len(link.devices) != 2:
        raise ForzError("only a cable between two nodes can be delayed.")
    table, words = f"netdev delay-{link.devices[0]}", [*_DELAY_LINE, str(milliseconds), *link.devices]
    for pid in record.processes_in([link.node.path]):
        with contextlib.suppress(OSError):
            if Path(f"/proc/{pid}/cmdline").read_text().split("\0")[-3:-1] == link.devices:
                os.kill(pid, signal.SIGKILL)
    lines = [f"table {table}", f"delete table {table}"]
    if milliseconds:
        ends = os.pipe()  # it ends with its input, so it holds both ends of that
        subprocess.Popen(
            link.node.command(words), stdin=ends[0], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
            pass_fds=ends, start_new_session=True,
        )  # fmt: skip
        listens = f"{link.devices[1]} "
        wait_for(
            lambda: listens in link.node.run("ss", "--packet"), 60, lambda: "the delay line did not start."
        )
        hook = "type filter hook ingress device {0} priority -2; drop;"
        lines += [f"table {table} {{", *(f"chain {e} {{ {hook.format(e)} }}" for e in link.devices), "}"]
    link.node.run("nft", "-f", "-", given="\n".join([*lines, ""]))


def _each(link: Link) -> Iterator[tuple[Devices, int]]:
    with (
        contextlib.closing(Namespace(link.node.path)) as space,
        contextlib.closing(Netlink(space)) as netlink,
    ):
        devices = Devices(netlink)
        for name in link.devices:
            if (found := devices.find(name)) is None:
                raise ForzError("one end of that link has been deleted.")
            yield devices, found.index
