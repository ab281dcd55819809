"""The latency that an FE measures, beside half of ping's round trip over the same delay line."""

import contextlib
import re
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from forz.errors import ForzError
from nem.bench import processes, stage, table, traffic
from nem.bench.report import Row
from nem.bench.table import Table
from nem.commands import output
from nem.lab import wiring
from nem.lab.lab import Lab

DELAYS = (0, 1, 10)
_FAR, _EVERY, _PINGS, _ROUNDS = "10.0.1.2", 0.02, 50, 3


def _lab() -> Lab:
    ends = {"port": "fe1:p1", "pinger": "pinger:eth0", "far": "far:eth0"}
    return stage.build(
        {
            "ce": {stage.CE: {"id": stage.CE_ID, "addresses": {"fe1-p1": ["10.0.1.1/24", "fd00:1::1/64"]}}},
            "fe": {"fe1": {"id": 1}},
            "bfd": [{"peer": _FAR, "control": False, "echo_ms": 1000 * _EVERY}],
            "host": {
                "wire": {},
                "pinger": {"addresses": {"eth0": "10.0.1.3/24"}},
                "far": {"addresses": {"eth0": f"{_FAR}/24"}, "forwarding": True},
            },
            "link": [{"ends": [f"wire:{name}", end]} for name, end in ends.items()],
        }
    )


def _compare(lab: Lab) -> Row:
    """The round with the median error. The delay varies, so pings and echoes cover the same second."""
    return sorted((_round(lab) for _ in range(_ROUNDS)), key=lambda row: row["error"])[_ROUNDS // 2]


def _round(lab: Lab) -> Row:
    pinger = lab.hosts["pinger"]
    pinger.run("ping", "-n", "-c", "1", "-w", "20", _FAR)
    said = pinger.run("ping", "-n", "-c", str(_PINGS), "-i", str(_EVERY), _FAR)
    (link,) = lab.elements["fe1"].client.stream("links")
    if link["latency_ms"] is None:
        raise ForzError("no echo came back.")
    half = statistics.median(map(float, re.findall(r"time=([\d.]+)", said))) / 2
    error = round(abs(link["latency_ms"] / half - 1), 4)
    return {"latency_ms": round(link["latency_ms"], 4), "half_ping_ms": round(half, 4), "error": error}


def run(routes: Table) -> list[Row]:
    rows = []
    requests = table.requests(routes.prefixes[:100_000], lambda _, size: stage.gateway(0, size))
    with _lab().building() as lab, ThreadPoolExecutor(1) as thread:
        wire, ce = lab.hosts["wire"], lab.elements[stage.CE].router
        wiring.set_sysctls(lab.hosts["far"], {f"ipv4/conf/{n}/send_redirects": "0" for n in ("all", "eth0")})
        wiring.join(wire, "near", ["port", "pinger", "far"])
        lab.start()
        for delay in DELAYS:
            output.progress(f"Latency, with {delay} ms added")
            with contextlib.ExitStack() as stack:
                if delay:
                    wire.run("ip", "link", "set", "far", "nomaster")
                    wire.run("ip", "link", "set", "near", "promisc", "on")
                    command = [sys.executable, "-P", "-m", "nem.bench.delay", str(delay), "near", "far"]
                    stack.callback(
                        processes.end, subprocess.Popen(wire.command(command), stdin=subprocess.PIPE)
                    )
                rows.append({"delay_ms": delay, "loaded": False} | _compare(lab))
                with processes.stress(60):
                    loading = thread.submit(traffic.write_routes, ce, requests)
                    time.sleep(_EVERY)
                    rows.append({"delay_ms": delay, "loaded": True} | _compare(lab))
                loading.result()
                ce.run("ip", "route", "flush", "via", _FAR)
                ce.run("ip", "-6", "route", "flush", "via", "fd00:1::2")
    return rows
