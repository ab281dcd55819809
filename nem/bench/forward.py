"""forz bench forward: each kind of FE beside one plain Linux router, all with the same table."""

import contextlib
import re
import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from forz.errors import ForzError
from forz.plugins import BACKENDS, DEVICES
from nem.bench import plots, report, setups, stage, table, traffic
from nem.bench.report import Row
from nem.bench.systems import MARKER, TIMEOUT
from nem.bench.table import Table
from nem.commands import output
from nem.lab.lab import Lab
from nem.lab.node import Node, wait_for

SYSTEMS = {
    "linux": [],
    **{name: ["--backend", name] for name in BACKENDS if name != "ixp"},
    **{name: ["--backend", "ixp", "--device", name] for name in DEVICES},
}
_SOURCE, _TARGET = "172.30.9.2", str(MARKER).partition("/")[0]
_FREEING_RATE = 150_000
_FIGURES = (
    "seconds", "fast_path_seconds", "packets_per_second", "tcp_gbit_s", "fast_share", "nanoseconds",
    "daemon_mb", "kernel_mb", "device_mb", "element_ms",
)  # fmt: skip


def _lab() -> Lab:
    sides = (["10.0.1.1/24", "fd00:1::1/64"], "172.30.9.1/24")
    through = {"routes": [f"{MARKER} via 10.0.1.2"]}
    tables: dict[str, Any] = {
        "ce": {
            stage.CE: {"id": stage.CE_ID, "addresses": {"fe1-p1": sides[0], "fe1-p2": sides[1]}, **through}
        },
        "fe": {"fe1": {"id": 1}},
        "host": {"linux": {"forwarding": True, "addresses": {"p1": sides[0], "p2": sides[1]}, **through}},
        "link": [],
    }
    for router in ("fe1", "linux"):
        sink = {"eth0": "10.0.1.2/24", "lo": str(MARKER)}
        tables["host"][f"{router}-sink"] = {"addresses": sink, "routes": ["default via 10.0.1.1"]}
        source = {"eth0": f"{_SOURCE}/24"}
        tables["host"][f"{router}-source"] = {"addresses": source, "routes": ["default via 172.30.9.1"]}
        tables["link"] += [
            {"ends": [f"{router}-{end}:eth0", f"{router}:p{n}"]} for n, end in ((1, "sink"), (2, "source"))
        ]
    return stage.build(tables)


def _kernel_megabytes(node: Node) -> float:
    """Of its IPv4 table."""
    with node.entered():
        text = Path("/proc/thread-self/net/fib_triestat").read_text()
    return int(re.findall(r"Total size: (\d+)", text)[0]) * 1024 / 1e6


class _Bench:
    def __init__(self, lab: Lab, routes: Table, seconds: float, setup: str) -> None:
        self._lab, self._seconds, self._count = lab, seconds, len(routes.prefixes)
        self._ce, self._fe = lab.elements[stage.CE], lab.elements["fe1"]
        self._arguments = self._fe.arguments
        self._requests = table.requests(routes.prefixes, lambda _, size: stage.gateway(0, size))
        lab.start()
        self._fe.stop()
        traffic.write_routes(self._ce.router, self._requests)
        self._setup = setup
        for router in (self._ce.router, lab.hosts["linux"]):
            setups.configure(router, setup)

    def trial(self, system: str) -> dict[str, float]:
        time.sleep(self._count / _FREEING_RATE)  # the kernel frees the last table in the background
        return self._linux() if system == "linux" else self._forz(system)

    def _linux(self) -> dict[str, float]:
        router = self._lab.hosts["linux"]
        start = time.monotonic()
        traffic.write_routes(router, self._requests)
        found = {"seconds": time.monotonic() - start, "kernel_mb": _kernel_megabytes(router)}
        found |= self._traffic("linux", router, "p2") | self._change(router, router)
        router.run("ip", "link", "set", "p1", "down")  # which is the quick way to empty its table
        self._lab.configure("linux", self._lab.spec.configs["linux"])
        return found

    def _forz(self, system: str) -> dict[str, float]:
        fe, found, device = self._fe, {}, "ixp" in SYSTEMS[system]

        def ask(command: str) -> Row:
            fe.check_alive()
            with contextlib.suppress(ForzError):
                return dict(fe.client.call(command))
            return {}

        def loaded() -> bool:
            told = ask("device")
            return bool(told.get("ready") and told["routes"] + told["left_out"] >= self._count)

        self._ce.client.call("wait", timeout=0)  # it has read its kernel's news
        fe.arguments, start = self._arguments + SYSTEMS[system], time.monotonic()
        fe.start()
        if device:
            wait_for(loaded, TIMEOUT, lambda: f"the {system} device never held the table.")
            found["fast_path_seconds"] = time.monotonic() - start
        if not self._in_sync():
            raise ForzError(f"the {system} FE did not take the table.")
        found["seconds"] = time.monotonic() - start
        wait_for(lambda: not device or loaded(), TIMEOUT, lambda: f"the {system} device is not ready.")
        self._ce.client.call("verify")
        found |= self._traffic("fe1", fe.router, "fe1-p2")
        found |= self._change(self._ce.router, fe.router) if system != "pcap" else {}
        status = ask("status")
        if device:
            counted = status["counters"]["packets"]
            found["fast_share"] = counted["fast"] / max(counted["fast"] + counted["slow"], 1)
            found["device_mb"] = status["device"]["memory"] / 1e6
        if system == "bpf":
            port = next(each["index"] for each in fe.client.stream("ports") if each["port"] == "p2")
            timings = [fe.client.call("time-lookups", port=port, source=_SOURCE) for _ in range(5)]
            found["nanoseconds"] = statistics.median(each["nanoseconds"] for each in timings)
        assert fe.process
        peak = Path(f"/proc/{fe.process.pid}/status").read_text().partition("VmHWM:")[2].split()[0]
        found |= {"daemon_mb": int(peak) * 1024 / 1e6, "kernel_mb": _kernel_megabytes(fe.router)}
        fe.stop()
        return found

    def _change(self, given_to: Node, forwarder: Node) -> dict[str, float]:
        return (
            {"element_ms": setups.element_milliseconds(given_to, forwarder)} if self._setup == "set" else {}
        )

    def _in_sync(self) -> bool:
        def present() -> bool:
            self._fe.check_alive()
            return all(each["state"] != "left" for each in self._ce.client.call("status")["elements"])

        wait_for(present, 30, lambda: "the FE did not join.")
        return bool(self._ce.client.call("wait", timeout=280)["installed"])

    def _traffic(self, name: str, router: Node, ingress: str) -> dict[str, float]:
        source, sink = self._lab.hosts[f"{name}-source"], self._lab.hosts[f"{name}-sink"]
        with traffic.devices_of(router) as devices:
            mac = traffic.link_of(devices, ingress).mac
        return {
            "tcp_gbit_s": traffic.tcp_rate(source, sink, _TARGET, self._seconds) / 1e9,
            "packets_per_second": traffic.packet_rate(source, sink, (_SOURCE, _TARGET), mac, self._seconds),
        }


def run(routes: Table, systems: list[str], runs: int, seconds: float, setup: str) -> Row:
    trials: dict[str, list[dict[str, float]]] = {name: [] for name in systems}
    with _lab().building() as lab:
        bench = _Bench(lab, routes, seconds, setup)
        for number in range(runs):
            for name in systems:  # in turn, so that a slow minute of the machine's falls on all alike
                output.progress(f"[run {number + 1}/{runs}] {name}")
                trials[name].append(bench.trial(name))
    rows = [
        {"system": name, **dict.fromkeys(_FIGURES), **report.summarise(each)} for name, each in trials.items()
    ]
    return {"duration": seconds, "setup": setup, "results": rows}


def show(result: Row) -> None:
    def shown(key: str, form: str) -> Any:
        return lambda row: None if row[key] is None else format(row[key], form)

    columns: output.Columns = {
        "SYSTEM": "system",
        "PACKETS/s": shown("packets_per_second", ",.0f"),
        "TCP Gbit/s": shown("tcp_gbit_s", ".2f"),
        "LOAD s": shown("seconds", ".2f"),
        "TO FAST PATH s": shown("fast_path_seconds", ".2f"),
        "FAST": shown("fast_share", ".2%"),
        **({"ELEMENT ms": shown("element_ms", ".1f")} if result["setup"] == "set" else {}),
        "ns": shown("nanoseconds", ".0f"),
        **{f"{part.upper()} MB": shown(f"{part}_mb", ".0f") for part in ("daemon", "kernel", "device")},
    }
    output.table(columns, result["results"])


def charts(result: Row) -> Iterator[plots.Chart]:
    title = f"{result['routes']:,} routes, until they are installed"
    yield plots.Chart("forward", title, "", [("load", row["system"], row) for row in result["results"]])
