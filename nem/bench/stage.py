"""The lab that benchmarks run in: one CE, its FEs, and a host behind their ports."""

import os
import time
from typing import Any

from forz.errors import ForzError
from nem.bench import processes
from nem.files.tomlfile import Section
from nem.lab import spec
from nem.lab.lab import Lab
from nem.lab.node import Node, wait_for

CE, CE_ID = "ce1", 1000


def build(tables: dict[str, Any]) -> Lab:
    """From the tables of a lab file."""
    return Lab(spec.parse(Section({"name": f"bench{os.getpid()}"} | tables, "the benchmark's lab")))


def lab(fes: int, transport: str = "tcp", *, lossy: bool = False) -> Lab:
    """On a `lossy` network, no element may be given up for its lost HELLOs."""
    numbers = range(1, fes + 1)
    tables = {
        "transport": transport,
        "ce": {CE: {"id": CE_ID, "addresses": {"fe1-p1": ["10.0.1.1/24", "fd00:1::1/64"]}}},
        "fe": {f"fe{n}": {"id": n} for n in numbers},
        "host": {"far": {}},
        "link": [{"ends": [f"far:eth{n}", f"fe{n}:p1"]} for n in numbers],
    }
    return build(tables | ({"dead_interval": 30} if lossy else {}))


def settle(lab: Lab) -> None:
    if not lab.elements[CE].client.call("wait", timeout=280)["installed"]:
        raise ForzError("the FEs did not come to agree with the CE.")


def cpu_seconds(lab: Lab) -> float:
    """Of all the daemons."""
    return sum(processes.cpu_seconds(each.process.pid) for each in lab.elements.values() if each.process)


def await_rest(lab: Lab) -> None:
    def is_quiet() -> bool:
        before = cpu_seconds(lab)
        time.sleep(1)
        return cpu_seconds(lab) - before < 0.03 * len(lab.elements)

    wait_for(is_quiet, 280, lambda: "the daemons did not come to rest.")


def lose(machine: Node, percent: float) -> None:
    """Of what arrives from the control network."""
    rule = f'iifname "ctl0" numgen random mod 1000000 < {round(percent * 10_000)} drop'
    machine.run("nft", f"table inet loss {{ chain lose {{ type filter hook input priority 0; {rule}; }}; }}")


def address(element: int) -> str:
    """On the control network."""
    return str(spec.INTERNAL["ctl0"][element])


def gateway(number: int, size: int) -> bytes:
    """One of the addresses behind fe1's port, for IPv4 or IPv6 by its `size`."""
    return (bytes([10, 0, 1]) if size == 4 else bytes.fromhex("fd000001").ljust(15, b"\0")) + bytes(
        [2 + number]
    )
