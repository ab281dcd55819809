"""forz bench bgp: a table into unchanged bgpds through the session manager, beside one plain bgpd.

It measures BGP alone. No bgpd has a zebra or announces anything, and the manager reaches them by veths.
"""

import contextlib
import json
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from forz.client import Client
from forz.errors import ForzError
from forz.protocol.declared import Bgp, BgpPeer
from forz.protocol.services import ManagerOrders
from nem.bench import feed, plots, report, stage
from nem.bench.feed import PEER, PEER_AS, ROUTER, ROUTER_AS
from nem.bench.processes import cpu_seconds, end
from nem.bench.report import Row
from nem.bench.systems import TIMEOUT
from nem.bench.table import Table
from nem.commands import output
from nem.lab import routing
from nem.lab.lab import Lab
from nem.lab.node import Node, wait_for

HEADLINE = 4
_CONFIG = f"""route-map none deny 1
router bgp {ROUTER_AS}
 bgp router-id {ROUTER}
 no bgp ebgp-requires-policy
 neighbor {PEER} remote-as {PEER_AS}
 neighbor {PEER} passive
 neighbor {PEER} disable-connected-check
 address-family ipv4 unicast
  neighbor {PEER} route-map none out
 address-family ipv6 unicast
  neighbor {PEER} activate
  neighbor {PEER} route-map none out
"""


class Case(NamedTuple):
    method: str
    """Or "plain", for one bgpd with no manager."""
    processes: int
    packing: int


def cases(methods: list[str], counts: list[int], packings: list[int]) -> list[Case]:
    """Each method and count at the middle packing, and each packing with four processes."""
    usual, four = packings[len(packings) // 2], HEADLINE if HEADLINE in counts else counts[-1]
    found = [Case(*pair, each) for each in packings for pair in (("plain", 1), (methods[0], four))]
    return list(dict.fromkeys(found + [Case(method, n, usual) for method in methods for n in counts]))


def _lab(count: int) -> Lab:
    pairs = [("feeder", "manager"), *((f"peer{n}", f"bgpd{n}") for n in range(count))]
    hosts: dict[str, Any] = {}
    for peer, router in pairs:
        hosts[peer] = {"addresses": {"eth0": [f"{PEER}/24", "fd00:1::2/64"]}}
        hosts[router] = {"addresses": {"eth0": [f"{ROUTER}/24", "fd00:1::1/64"]}}
    links = [{"ends": [f"{node}:eth0" for node in pair]} for pair in pairs]
    return stage.build({"host": hosts, "link": links})


class _Bgpd:
    def __init__(self, node: Node, stack: contextlib.ExitStack) -> None:
        self._home = node.home
        (node.home / "bgpd.conf").write_text(_CONFIG)
        (node.home / "bgpd.vty").unlink(missing_ok=True)
        files: list[str | Path] = [
            "-f",
            node.home / "bgpd.conf",
            "-i",
            node.home / "bgpd.pid",
            "--vty_socket",
            node.home,
        ]
        self.process = node.spawn(
            ["/usr/lib/frr/bgpd", "--no_zebra", "-S", "-P", "0", *files], node.home / "bgpd.log"
        )
        stack.callback(end, self.process)

    def received(self) -> int:
        with socket.socket(socket.AF_UNIX) as vty:
            vty.connect(str(self._home / "bgpd.vty"))
            vty.sendall(b"show bgp summary json\0")
            text = b""
            while text[-4:-1] != bytes(3):
                text += vty.recv(2**16)
        return sum(family["peers"][PEER]["pfxRcd"] for family in json.loads(text[:-4]).values())


def _start_manager(lab: Lab, case: Case, stack: contextlib.ExitStack) -> tuple[int, Client]:
    node, peer = lab.hosts["manager"], BgpPeer(PEER, ROUTER, PEER_AS, ["ipv4", "ipv6"], passive=True)
    (path := node.home / "bgp.sock").unlink(missing_ok=True)
    config = Bgp(ROUTER_AS, ROUTER, [], case.method, peers=[peer])
    namespaces = [str(lab.hosts[f"peer{n}"].path) for n in range(case.processes)]
    orders = ManagerOrders(config, str(path), "manager", "ERROR", namespaces=namespaces)
    process = subprocess.Popen(node.command([sys.executable, "-P", "-m", "fe.bgp"]), stdin=subprocess.PIPE)
    stack.callback(end, process)
    assert process.stdin
    with process.stdin:
        process.stdin.write(orders.line())
    return process.pid, Client(path)


def _connect(node: Node, stack: contextlib.ExitStack) -> socket.socket:
    deadline = time.monotonic() + 30
    while True:
        with node.entered():
            sock = stack.enter_context(socket.socket())
        try:
            sock.settimeout(5)
            sock.connect((ROUTER, 179))
            feed.establish(sock)
            return sock
        except OSError as error:
            if time.monotonic() > deadline:
                raise ForzError(f"no BGP session came up: {error}.") from None
            time.sleep(0.1)


def _trial(lab: Lab, case: Case, data: bytes, count: int) -> Row:
    with contextlib.ExitStack() as stack:
        bgpds = [_Bgpd(lab.hosts[f"bgpd{n}"], stack) for n in range(case.processes)]
        pids = [each.process.pid for each in bgpds]
        if case.method == "plain":
            sock = _connect(lab.hosts["peer0"], stack)
        else:
            pid, manager = _start_manager(lab, case, stack)
            pids.append(pid)
            sock = _connect(lab.hosts["feeder"], stack)

            def ready() -> bool:
                return all(each["state"] == "active" for each in manager.call("bgp", count=False)["shares"])

            wait_for(ready, 60, lambda: "the processes did not all join.")
        before, start = list(map(cpu_seconds, pids)), time.monotonic()
        sock.sendall(data)
        spent, ended = before, start
        while True:  # bgpd goes on choosing best paths after it has counted the last route
            time.sleep(0.1)
            earlier, spent = spent, list(map(cpu_seconds, pids))
            if sum(spent) - sum(earlier) > 0.02:
                ended = time.monotonic()
            elif sum(shares := [each.received() for each in bgpds]) >= count:
                break
            if time.monotonic() > start + TIMEOUT or (time.monotonic() > ended + 30):
                raise ForzError(
                    f"the processes took {sum(each.received() for each in bgpds):,} of {count:,} routes."
                )
        used = [round(after - first, 3) for first, after in zip(before, spent, strict=True)]
        return {
            "seconds": max(ended - start, 0.1),
            "busiest_share": max(shares) * len(shares) / count,
            "busiest_cpu": max(used[: len(bgpds)]),
            "manager_cpu": sum(used[len(bgpds) :]),
            "each": {"cpu": used[: len(bgpds)], "routes": shares},
        }


def run(routes: Table, plan: list[Case], runs: int) -> Row:
    routing.require({"vtysh": "frr"})
    streams = {
        packing: feed.stream(routes.prefixes, routes.paths, packing)
        for packing in {each.packing for each in plan}
    }
    trials: dict[Case, list[Row]] = {each: [] for each in plan}
    with _lab(max(each.processes for each in plan)).building() as lab:
        lab.start()
        for number in range(runs):
            for case in plan:
                output.progress("[run {}/{}] {}, {} x bgpd, {} an UPDATE".format(number + 1, runs, *case))
                trials[case].append(_trial(lab, case, streams[case.packing], len(routes.prefixes)))
    rows = []
    for case, found in trials.items():
        each = [trial.pop("each") for trial in found][-1]
        rows.append(
            case._asdict()
            | report.summarise(found)
            | {"process_cpu": each["cpu"], "process_routes": each["routes"]}
        )
    plain = {row["packing"]: row["busiest_cpu"] for row in rows if row["method"] == "plain"}
    for row in rows:
        row["cpu_ratio"] = round(
            max(row["busiest_cpu"], row["manager_cpu"]) / max(plain[row["packing"]], 1e-3), 3
        )
    headline = [
        row["cpu_ratio"] for row in rows if (row["method"], row["processes"]) == (plan[1].method, HEADLINE)
    ]
    return {"busiest_cpu_ratio": max(headline, default=None), "results": rows}


def show(result: Row) -> None:
    columns: output.Columns = {
        "METHOD": "method",
        "PROCESSES": "processes",
        "AN UPDATE": "packing",
        **report.TIME_COLUMNS,
        "BUSIEST SHARE": lambda row: f"{row['busiest_share']:.2f}",
        "BUSIEST CPU s": lambda row: f"{row['busiest_cpu']:.2f}",
        "MANAGER CPU s": lambda row: f"{row['manager_cpu']:.2f}",
        "OF PLAIN": lambda row: f"{row['cpu_ratio']:.2f}",
    }
    output.table(columns, result["results"])
    if (cores := result["machine"]["cores"]) <= max(row["processes"] for row in result["results"]):
        output.say(
            f"With {cores} cores the processes take turns, so wall time cannot show the gain. CPU time does."
        )


def charts(result: Row) -> Iterator[plots.Chart]:
    packing = result["results"][-1]["packing"]
    points = [
        (row["method"], str(row["processes"]), row) for row in result["results"] if row["packing"] == packing
    ]
    yield plots.Chart("bgp", f"{result['routes']:,} routes, {packing} an UPDATE", "processes", points)
