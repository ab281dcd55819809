"""forz bench failover: the shipped redundant lab under a table, and the death of one part at a time.

`main` announces the table, and `customer` gets it. Packets flow both ways between them, by fe2 and fe3.
A machine dies as by a power cut: its links go first, so that nothing says goodbye.
"""

import contextlib
import os
import re
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from forz.errors import ForzError
from forz.linux.namespace import Namespace
from forz.linux.netlink import Monitor
from forz.netlink import routes
from nem.bench import capture, plots, report, stage, traffic
from nem.bench.report import Row
from nem.bench.systems import TIMEOUT
from nem.bench.table import Prefix, Table
from nem.bench.watch import Watch, sample_of
from nem.commands import output
from nem.files.tomlfile import Section
from nem.lab import record, routing
from nem.lab.commands import DEMO
from nem.lab.lab import Lab
from nem.lab.node import Node, wait_for

JOBS = {"bgpd": "the lead's bgpd", "ce": "the standby CE", "lead": "the lead", "manager": "the manager's FE"}
RESERVED = ("10.0.0.0/16", "198.18.0.0/15", "203.0.113.0/24", "2001:db8::/32", "fd00::/16")
_VICTIMS = {"ce": "ce2", "lead": "ce1", "manager": "fe1"}
_TARGETS, _MARKERS = ([Prefix(bytes([198, n, 16 * each, 0]), 24) for each in range(16)] for n in (18, 19))
"""Far enough apart to fall into both shares. The markers are announced at the death."""
_CUSTOMER, _UDP_PORT, _PACE = "203.0.113.9", 7792, 0.002
_PEERS, _FES = ("main", "customer"), ("fe2", "fe3")
_ROUTE_GROUPS, _BUFFER = (7, 11), 64 * 2**20


def _statics(name: str, prefixes: list[Prefix], *, is_on: bool = True) -> str:
    return "".join(
        f"protocol static {name}{version} {{ {'' if is_on else 'disabled;'} ipv{version};\n"
        + "".join(f"route {each} blackhole;\n" for each in prefixes if len(each.address) == size)
        + "}\n"
        for version, size in ((4, 4), (6, 16))
    )


def _lab(prefixes: list[Prefix]) -> Lab:
    tables: dict[str, Any] = dict(Section.read(DEMO.with_name("redundant.toml"), "lab file").values)
    del tables["name"]
    tables["host"]["main"]["routes"] = ["local 198.18.0.0/16 dev lo"]
    tables["host"]["main"]["bird"] += _statics("marker", _MARKERS, is_on=False)
    lab = stage.build(tables)
    lab.spec.configs["main"].bird += _statics("whole", prefixes + _TARGETS[1:])  # too long for a lab file
    return lab


class _Streams:
    """Packets both ways, to each target in turn, for no longer than a benchmark may wait."""

    def __init__(self, lab: Lab, stack: contextlib.ExitStack) -> None:
        self.sent = self.received = 0
        self._sockets = [self._open(lab.hosts[name], stack) for name in _PEERS]
        self._sockets[0].bind(("", _UDP_PORT))
        self._sockets[1].bind((_CUSTOMER, _UDP_PORT))
        self._stopping, self._thread = threading.Event(), threading.Thread(target=self._run)
        self._thread.start()
        stack.callback(self.stop)

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()

    @staticmethod
    def _open(node: Node, stack: contextlib.ExitStack) -> socket.socket:
        with node.entered():
            sock = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK))
        capture.stamp(sock)
        return sock

    def _run(self) -> None:
        deadline = time.monotonic() + 3 * TIMEOUT
        while not self._stopping.wait(_PACE) and time.monotonic() < deadline:
            target = socket.inet_ntoa(_TARGETS[self.sent // 2 % len(_TARGETS)].address[:3] + b"\x09")
            for sock, address in zip(self._sockets, (_CUSTOMER, target), strict=True):
                self.sent += 1
                with contextlib.suppress(OSError):  # a peer that has lost its route has lost the packet
                    sock.sendto(b"x", (address, _UDP_PORT))
            self._collect()
        time.sleep(1)
        self._collect()

    def _collect(self) -> None:
        self.received += sum(1 for sock in self._sockets for _ in capture.arrivals(sock, 1))


class _Trial:
    def __init__(self, lab: Lab, prefixes: list[Prefix], stack: contextlib.ExitStack) -> None:
        self._lab, self._stack, self._table = lab, stack, {*prefixes, *_TARGETS}
        self._watches = [
            stack.enter_context(contextlib.closing(Watch(lab.node(name)))) for name in (*_FES, "customer")
        ]
        lab.start()
        self._await(lambda: self._have([*sample_of(prefixes), *_TARGETS]), "the table did not arrive")
        self._rest("ce1", {"ce1", "ce2"})

    def kill(self, job: str) -> dict[str, float]:
        lab, victim = self._lab, _VICTIMS.get(job, "")
        sizes = self._megabytes()
        monitors = [self._monitor(lab.node(name)) for name in _FES]
        sessions, streams = self._sessions(), _Streams(lab, self._stack)
        time.sleep(1)
        start = time.monotonic()
        if victim:
            self._cut_power(victim)
        else:
            os.kill(int((lab.node("ce1").home / "run/frr/bgpd.pid").read_text()), signal.SIGKILL)
        routing.ask_bird(lab.hosts["main"], "enable marker4")
        self._await(lambda: self._have(_MARKERS), "changes did not flow again")
        seconds = time.monotonic() - start
        alive = {"ce1", "ce2"} - {victim}
        self._rest(min(alive), alive - ({"ce1"} if job == "bgpd" else set()))
        streams.stop()
        return {
            "seconds": seconds,
            "sent": streams.sent,
            "lost": streams.sent - streams.received,
            "flapped": sum(abs(a - b) > 0.5 for a, b in zip(sessions, self._sessions(), strict=True)),
            "rewritten": sum(map(self._rewritten, monitors)),
            "ce_mb": max(sizes, self._megabytes()),
        }

    def _await(self, check: Callable[[], object], failure: str) -> None:
        def done() -> bool:
            routing.ask_bird(
                self._lab.hosts["main"], "show status"
            )  # an idle BIRD holds its last UPDATE back
            with contextlib.suppress(ForzError):
                if check():
                    return True
            time.sleep(0.05)
            return False

        wait_for(done, TIMEOUT, lambda: f"{failure} in {TIMEOUT:g} s.")

    def _have(self, prefixes: list[Prefix]) -> bool:
        return all(watch.has(prefix) for watch in self._watches for prefix in prefixes)

    def _rest(self, lead: str, processes: set[str]) -> None:
        """Until the shares have moved, no route is only held, and nothing works any more."""
        client = self._lab.elements[lead].client

        def is_settled() -> bool:
            time.sleep(1)
            found = client.call("bgp")
            sessions = [each for each in found["sessions"] if each["state"] == "established"]
            is_whole = len(sessions) >= len(_PEERS) and all(
                set(e["processes"]) == processes for e in sessions
            )
            is_held = any(each.get("stale") for each in client.call("status")["elements"])
            return is_whole and found["settled"] and not is_held

        def is_quiet() -> bool:
            before = stage.cpu_seconds(self._lab)
            time.sleep(2)
            return stage.cpu_seconds(self._lab) - before < 0.3

        self._await(lambda: is_settled() and is_quiet(), "the router did not come to rest")

    def _sessions(self) -> list[float]:
        """The second of the day from which each has been up. BIRD works that out anew at each question."""
        answers = (routing.ask_bird(self._lab.hosts[name], "show protocols forz") for name in _PEERS)
        found = (re.search(r"(\d+):(\d+):([\d.]+) +Established", each) for each in answers)
        return [int(each[1]) * 3600 + int(each[2]) * 60 + float(each[3]) if each else -1 for each in found]

    def _cut_power(self, name: str) -> None:
        element = self._lab.elements[name]
        for node in (element.machine, element.router)[: 1 + (name not in self._lab.record.ces)]:
            with traffic.devices_of(node) as devices:
                for link in devices.all():
                    devices.set_up(link.index, False)
        record.end_processes([element.machine.path, element.router.path])
        element.stop()
        element.process = None

    def _monitor(self, node: Node) -> Monitor:
        namespace = self._stack.enter_context(contextlib.closing(Namespace(node.path)))
        return self._stack.enter_context(contextlib.closing(Monitor(namespace, _ROUTE_GROUPS, _BUFFER)))

    def _rewritten(self, monitor: Monitor) -> int:
        """If the kernel has had too many changes to tell of, they count as the whole table."""
        changed = set[Prefix]()
        while True:
            notes, has_overflowed = monitor.read(10_000)
            if has_overflowed or not notes:
                return len(self._table if has_overflowed else changed & self._table)
            for route in map(routes.Route.parse, notes):
                changed.add(Prefix(route.attributes.get(routes.DST, b""), route.dst_len))

    def _megabytes(self) -> int:
        """The most that a CE's daemon has ever had."""
        daemons = (self._lab.elements[name].process for name in self._lab.record.ces)
        texts = (Path(f"/proc/{each.pid}/status").read_text() for each in daemons if each)
        return max(round(int(text.split("VmHWM:")[1].split()[0]) * 1024 / 1e6) for text in texts)


def run(loaded: Table, jobs: list[str], runs: int) -> Row:
    rows = []
    for job in jobs:
        trials = []
        for number in range(runs):
            output.progress(f"[run {number + 1}/{runs}] the death of {JOBS[job]}")
            with _lab(loaded.prefixes).building() as lab, contextlib.ExitStack() as stack:
                trials.append(_Trial(lab, loaded.prefixes, stack).kill(job))
        worst = {key: max(each[key] for each in trials) for key in ("lost", "flapped", "rewritten", "ce_mb")}
        rows.append({"job": job} | report.summarise(trials) | worst)
    return {"results": rows}


def show(result: Row) -> None:
    columns: output.Columns = {
        "DEATH OF": lambda row: JOBS[row["job"]],
        "PACKETS LOST": lambda row: f"{row['lost']:,} of {row['sent']:,.0f}",
        "FLAPS": "flapped",
        "ROUTES REWRITTEN": "rewritten",
        "CHANGES FLOW AFTER s": lambda row: f"{row['seconds']:.1f}",
        "CE MB": "ce_mb",
    }
    output.table(columns, result["results"])


def charts(result: Row) -> Iterator[plots.Chart]:
    points = [("until changes flow", JOBS[row["job"]], row) for row in result["results"]]
    yield plots.Chart("failover", f"Under {result['routes']:,} routes", "the death of", points)
