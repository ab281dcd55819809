"""forz bench convergence: a link's failure under a whole table, and the cost of an unrelated port's flap.

Every route has two next hops. Traffic enters at fe1, and the hop that fails is behind fe2. The routes are
written as FRR writes them, through one nexthop group, or as BIRD does, each with its own list of hops.
"""

import contextlib
import socket
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from forz.errors import ForzError
from forz.netlink import codec, routes
from forz.netlink.routes import Hop
from nem.bench import capture, plots, report, stage, table, traffic
from nem.bench.report import Row
from nem.bench.table import Prefix, Table
from nem.commands import output
from nem.lab import routing
from nem.lab.lab import Lab
from nem.lab.node import Node, wait_for

_NETWORKS = {"source": "172.30.9", "survivor": "172.30.10", "victim": "172.30.11", "bystander": "172.30.12"}
_PORTS = dict(zip(_NETWORKS, ("fe1-p1", "fe1-p2", "fe2-p1", "fe2-p2"), strict=True))
_HOPS, _GROUP = ("survivor", "victim"), 9
_TARGETS = [f"198.51.100.{n}" for n in range(1, 65)]
_UDP_PORT, _PACE, _PATIENCE, _BFD_MS = 7791, 0.0005, 120.0, 10


class Case(NamedTuple):
    job: str
    system: str
    method: str


CASES = (
    Case("carrier", "linux", "group"),
    Case("carrier", "forz", "group"),
    Case("flap", "forz", "group"),
    Case("bfd", "forz", "group"),
    Case("bfd", "forz", "multipath"),
)
JOBS = {"carrier": "a lost carrier", "flap": "an unrelated flap", "bfd": f"BFD at 3 x {_BFD_MS} ms"}


def _lab(case: Case) -> Lab:
    own = {"addresses": {_PORTS[name]: f"{network}.1/24" for name, network in _NETWORKS.items()}}
    hosts: dict[str, Any] = {name: {"addresses": {"eth0": f"{net}.2/24"}} for name, net in _NETWORKS.items()}
    hosts["source"]["routes"] = [f"default via {_NETWORKS['source']}.1"]
    for name in _HOPS:
        hosts[name]["routes"] = ["local 198.51.100.0/24 dev lo", f"default via {_NETWORKS[name]}.1"]
    tables: dict[str, Any] = {"host": hosts | {"wire": {}}}
    if case.system == "linux":
        tables["host"]["linux"] = own | {"forwarding": True}
        ends = {name: f"linux:{port}" for name, port in _PORTS.items()}
    else:
        tables |= {"ce": {stage.CE: own | {"id": stage.CE_ID}}, "fe": {"fe1": {"id": 1}, "fe2": {"id": 2}}}
        ends = {name: port.replace("-", ":") for name, port in _PORTS.items()}
    if case.job == "bfd":
        network, timers = _NETWORKS["victim"], f'interface "*" {{ interval {_BFD_MS} ms; multiplier 3; }};'
        tables["bfd"] = [{"peer": f"{network}.2", "interval_ms": _BFD_MS}]
        hosts["victim"]["bird"] = f"router id {network}.2; protocol bfd {{ {timers} neighbor {network}.1; }}"
    cables = [[end, "wire:near" if name == "victim" else f"{name}:eth0"] for name, end in ends.items()]
    return stage.build(tables | {"link": [{"ends": each} for each in [*cables, ["wire:far", "victim:eth0"]]]})


def _socket(node: Node, stack: contextlib.ExitStack) -> socket.socket:
    with node.entered():
        sock = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK))
    capture.stamp(sock)
    sock.bind(("", _UDP_PORT))
    return sock


class _Bench:
    def __init__(self, lab: Lab, case: Case, prefixes: list[Prefix], stack: contextlib.ExitStack) -> None:
        self._lab, self._case, self._wire = lab, case, lab.hosts["wire"]
        self._router = lab.node("linux" if case.system == "linux" else stage.CE)
        self._link = capture.BridgedLink(stack, self._wire, "near", "far")
        self._sockets = {name: _socket(lab.hosts[name], stack) for name in ("source", *_HOPS)}
        self._thread = stack.enter_context(ThreadPoolExecutor(1))
        self._targets = deque(_TARGETS)
        lab.start()
        self._make_group()
        every = [*prefixes, *(Prefix(socket.inet_aton(each), 32) for each in _TARGETS)]
        traffic.write_routes(self._router, table.requests(every, lambda *_: b"", more=self._way()))
        self._rest()

    def trial(self) -> dict[str, float]:
        return self._flap() if self._case.job == "flap" else self._fail()

    def _make_group(self) -> None:
        lines = [f"id {n} via {_NETWORKS[name]}.2 dev {_PORTS[name]}" for n, name in enumerate(_HOPS, 1)]
        for line in (*lines, f"id {_GROUP} group 1/2"):
            self._router.run("ip", "nexthop", "replace", *line.split())

    def _way(self) -> codec.Attributes:
        if self._case.method == "group":
            return {routes.NH_ID: codec.U32.pack(_GROUP)}
        with traffic.devices_of(self._router) as devices:
            indexes = {name: traffic.link_of(devices, _PORTS[name]).index for name in _HOPS}
        gateways = {name: socket.inet_aton(f"{_NETWORKS[name]}.2") for name in _HOPS}
        hops = [Hop(0, 0, indexes[name], codec.attribute(routes.GATEWAY, gateways[name])) for name in _HOPS]
        return routes.Route(codec.INET, 0, 0, 0, 0, 0, 0, 0, 0, {}).through(hops).attributes

    def _rest(self) -> None:
        if self._case.system == "forz":
            stage.settle(self._lab)
            stage.await_rest(self._lab)

    def _flap(self) -> dict[str, float]:
        with traffic.devices_of(self._router) as devices:
            start = time.monotonic()
            deque(devices.netlink.chunks(codec.GETROUTE, routes.RTMSG.pack(codec.INET, *[0] * 8)), maxlen=0)
            dump = time.monotonic() - start
        before, start = stage.cpu_seconds(self._lab), time.monotonic()
        for state in ("down", "up"):
            self._router.run("ip", "link", "set", _PORTS["bystander"], state)
            stage.settle(self._lab)
        seconds = time.monotonic() - start
        stage.await_rest(self._lab)
        used = stage.cpu_seconds(self._lab) - before
        return {"seconds": seconds, "cpu": used, "dump_seconds": dump, "cpu_over_dump": used / dump}

    def _fail(self) -> dict[str, float]:
        wait_for(self._find_a_target, _PATIENCE, lambda: "no traffic took the link that is to fail.")
        if self._case.job == "bfd":
            gap = self._gap(self._link.cut)
            self._link.mend()
        else:
            with traffic.devices_of(self._wire) as devices:
                near = traffic.link_of(devices, "near").index
                gap = self._gap(lambda: devices.set_up(near, False))
                self._rest()
                devices.set_up(near)
            port = ("ip", "link", "show", _PORTS["victim"])
            wait_for(lambda: "state UP" in self._router.run(*port), 60, lambda: "the port did not return.")
            self._make_group()
        self._rest()
        return {"seconds": gap}

    def _find_a_target(self) -> bool:
        """Another each time, since routes with their own hops are mended one after the other."""
        sessions = self._lab.elements["fe2"].client.stream("bfd") if self._case.job == "bfd" else ()
        if any(each["state"] != "up" for each in list(sessions)):
            return False
        self._targets.rotate()
        self._arrivals()
        self._send()
        time.sleep(0.05)
        return [bool(each) for each in self._arrivals()] == [False, True]

    def _send(self) -> None:
        self._sockets["source"].sendto(b"x", (self._targets[0], _UDP_PORT))

    def _arrivals(self) -> list[list[float]]:
        return [[when for when, _ in capture.arrivals(self._sockets[name], 1)] for name in _HOPS]

    def _gap(self, cut: Callable[[], object]) -> float:
        """From the last packet by the link that fails to the first by the other."""
        last, start, cutting = 0.0, time.monotonic(), None
        while time.monotonic() < start + _PATIENCE:
            self._send()
            time.sleep(_PACE)
            round_it, by_it = self._arrivals()
            last = max([last, *by_it])
            if last and cutting is None and time.monotonic() > start + 0.05:
                cutting = self._thread.submit(cut)
            if round_it and cutting:
                cutting.result()
                return max(round_it[0] - last, 0.0)
        raise ForzError(f"the traffic had not moved after {_PATIENCE:g} s.")


def run(loaded: Table, jobs: list[str], runs: int) -> Row:
    routing.require({"bird": "bird2"} if "bfd" in jobs else {})
    rows = []
    for case in (each for each in CASES if each.job in jobs):
        output.progress(f"{JOBS[case.job]}: {case.system}, {case.method}")
        with _lab(case).building() as lab, contextlib.ExitStack() as stack:
            bench = _Bench(lab, case, loaded.prefixes, stack)
            trials = [bench.trial() for _ in range(runs)]
        rows.append(case._asdict() | {"cpu": None, "cpu_over_dump": None} | report.summarise(trials))
    return {"results": rows}


def show(result: Row) -> None:
    columns: output.Columns = {
        "EVENT": lambda row: JOBS[row["job"]],
        "SYSTEM": "system",
        "ROUTES BY": "method",
        "ms": lambda row: f"{1000 * row['seconds']:.1f}",
        "SPREAD": lambda row: f"{1000 * row['seconds_min']:.1f} to {1000 * row['seconds_max']:.1f}",
        "CPU IN DUMPS": lambda row: row["cpu"] and f"{row['cpu_over_dump']:.1f}",
    }
    output.table(columns, result["results"])


def charts(result: Row) -> Iterator[plots.Chart]:
    points = [(f"{row['system']}, {row['method']}", JOBS[row["job"]], row) for row in result["results"]]
    yield plots.Chart("convergence", f"Under {result['routes']:,} routes", "", points)
