"""forz bench transport: communication alone, on a shaped control link."""

import gc
import json
import multiprocessing
import os
import random
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from forz.errors import ForzError
from forz.protocol.transport import Tuning
from nem.bench import peers, plots, report, stage, table
from nem.bench.report import Row
from nem.commands import output
from nem.lab.lab import Lab

SWEEPS = ("fes", "batch", "compression", "norm-rate", "loss", "size")
LOSSES = (0, 1, 10)
MULTICAST = ("norm", "udp")
_FEC_PARITY = 16
_SWEEP_FES = 4
_TIMEOUT = 600.0
_INPUT_HOOK = "type filter hook input priority 0"
_NORM_NACK = "meta l4proto udp @th,64,8 0x14"


@dataclass(frozen=True)
class Case:
    transport: str
    fes: int
    norm_rate: float
    batch: int = 4000
    compression: bool = True
    loss: float = 0
    parity: int = 0
    size: int = 0


@dataclass(frozen=True)
class Plan:
    transports: list[str]
    sweeps: list[str]
    fes: int
    rate: float
    next_hops: int
    runs: int
    losses: list[float]
    sizes: list[int]
    routes: int

    def cases(self) -> Iterator[tuple[str, Case]]:
        for sweep in self.sweeps:
            for name in self.transports:
                base = Case(name, min(self.fes, _SWEEP_FES), self.rate, size=self.routes)
                yield from ((sweep, replace(base, **change)) for change in self._changes(sweep, name))

    def _changes(self, sweep: str, transport: str) -> list[dict[str, Any]]:
        if sweep == "fes":
            return [{"fes": n} for n in sorted({self.fes, *(2**k for k in range(self.fes.bit_length()))})]
        if sweep == "batch":
            return [{"batch": size} for size in (100, 1000, 4000, 16000)]
        if sweep == "size":
            return [{"size": size} for size in self.sizes]
        if sweep == "compression":
            return [{"compression": on} for on in (True, False)]
        if sweep == "norm-rate":
            return [{"norm_rate": self.rate * share} for share in (0.25, 0.5, 1, 2) if transport == "norm"]
        parities = (0, _FEC_PARITY) if transport == "norm" else (0,)
        return [{"loss": loss, "parity": parity} for parity in parities for loss in self.losses]


class _Rig:
    def __init__(self, lab: Lab, rate: float, requests: list[bytes]) -> None:
        self._machines = {each.spec.id: each.machine for each in lab.elements.values()}
        whole = b"".join(requests)
        ce = self._ce = self._machines[stage.CE_ID]
        for machine in self._machines.values():  # real frames, so that counters and loss are true to a wire
            machine.run("ip", "link", "set", "ctl0", "mtu", str(peers.MTU), "gso_max_segs", "1")
        burst = str(max(3200, int(rate / 8 / 4000)))
        ce.run(
            "tc",
            "qdisc",
            "add",
            "dev",
            "ctl0",
            "root",
            "tbf",
            "rate",
            f"{rate:.0f}",
            "burst",
            burst,
            "latency",
            "200ms",
        )
        ce.run(
            "nft",
            f"table ip bench {{ chain nacks {{ {_INPUT_HOOK}; {_NORM_NACK} counter; }}; }}",
        )
        self._pipes: dict[int, Connection] = {}
        gc.freeze()  # or each process would copy the table by scanning it
        for identity, machine in self._machines.items():
            self._pipes[identity], theirs = multiprocessing.Pipe()
            process = multiprocessing.get_context("fork").Process(
                target=peers.serve, args=(theirs, machine, identity, requests, whole), daemon=True
            )
            process.start()
            theirs.close()
            if identity == stage.CE_ID:
                self._counters = Path(f"/proc/{process.pid}/net")

    def measure(self, case: Case) -> dict[str, float]:
        order = peers.Order(
            case.transport,
            case.fes,
            case.batch,
            case.compression,
            Tuning(case.norm_rate, case.parity),
            os.urandom(32),
            case.size,
        )
        fes, ce = range(1, case.fes + 1), self._pipes[stage.CE_ID]
        ce.send(order)
        options = self._hear(stage.CE_ID)
        for fe in fes:
            self._pipes[fe].send(order)
            self._pipes[fe].send(options)
        self._hear(stage.CE_ID)
        for fe in fes if case.loss else ():
            stage.lose(self._machines[fe], case.loss)
        before = self._count(case)
        ce.send("go")
        seconds, resent = self._hear(stage.CE_ID)
        counts = {key: value - before[key] for key, value in self._count(case).items()}
        for fe in fes if case.loss else ():
            self._machines[fe].run("nft", "delete table inet loss")
        for identity in (stage.CE_ID, *fes):
            self._pipes[identity].send("stop")
        self._hear(stage.CE_ID)
        if wrong := [f"fe{fe}" for fe in fes if not self._hear(fe)]:
            raise ForzError(
                f"{', '.join(wrong)} did not get exactly the routes that were sent over {case.transport}."
            )
        return {"seconds": seconds, "log_repairs": resent, **counts}

    def _hear(self, identity: int) -> Any:
        pipe = self._pipes[identity]
        try:
            answer = pipe.recv() if pipe.poll(_TIMEOUT) else TimeoutError(f"no answer in {_TIMEOUT:g} s")
        except EOFError:
            answer = EOFError("its process has ended")
        if isinstance(answer, Exception):
            raise ForzError(f"the run failed on {self._machines[identity].name}: {answer}")
        return answer

    def _count(self, case: Case) -> dict[str, int]:
        link = (self._counters / "dev").read_text().split("ctl0:")[1].split()
        names, values = (
            line.split() for line in (self._counters / "snmp").read_text().split("\n") if line[:4] == "Tcp:"
        )
        nacks = 0
        if case.transport == "norm":
            rule = json.loads(self._ce.run("nft", "--json", "list table ip bench"))["nftables"][-1]["rule"]
            nacks = rule["expr"][-1]["counter"]["packets"]
        return {
            "wire_bytes": int(link[8]),
            "tcp_retransmits": int(values[names.index("RetransSegs")]),
            "norm_nacks": nacks,
        }


def run(routes: table.Table, plan: Plan) -> Row:
    draw = random.Random(1)
    requests = table.requests(
        routes.prefixes, lambda _, size: stage.gateway(draw.randrange(plan.next_hops), size), 2**24 + 1025
    )
    cases, measured = list(plan.cases()), dict[Case, Row]()
    if not cases:
        raise ForzError("there is nothing to measure: the norm-rate sweep needs the norm transport.")
    with stage.lab(max(case.fes for _, case in cases)).building() as lab:
        rig = _Rig(lab, plan.rate, requests)
        for number, (sweep, case) in enumerate(cases, 1):
            output.progress(
                f"[{number}/{len(cases)}] {sweep}: {case.transport}, {_setting(sweep, asdict(case))}"
            )
            if case not in measured:
                measured[case] = report.summarise([rig.measure(case) for _ in range(plan.runs)])
    rows = [{"sweep": sweep, **asdict(case), **measured[case]} for sweep, case in cases]
    for row in rows:
        row["wire_bytes_per_route"] = round(row["wire_bytes"] / row["size"], 2)
    return {"link_rate": plan.rate, "next_hops": plan.next_hops, **_headline(rows, plan.fes), "results": rows}


def _headline(rows: list[Row], fes: int) -> Row:
    by_size = {(row["transport"], row["fes"]): row for row in rows if row["sweep"] == "fes"}
    best = min(
        (by_size[name, fes] for name in MULTICAST if (name, fes) in by_size),
        key=lambda row: row["seconds"],
        default=None,
    )
    tcp = by_size.get(("tcp", fes))
    return {
        "fes": fes,
        "best_multicast": best and best["transport"],
        "multicast_seconds": best and best["seconds"],
        "multicast_vs_tcp": best and tcp and round(tcp["seconds"] / best["seconds"], 2),
        "wire_bytes_per_route": best and best["wire_bytes_per_route"],
        "bytes_vs_one_fe": best
        and round(best["wire_bytes"] / by_size[best["transport"], 1]["wire_bytes"], 2),
    }


def _setting(sweep: str, row: output.Row) -> str:
    return {
        "fes": f"{row['fes']} FEs",
        "size": f"{row['size']:,} routes",
        "batch": f"{row['batch']} routes a batch",
        "compression": "compressed" if row["compression"] else "not compressed",
        "norm-rate": f"{row['norm_rate'] / 1e6:g} Mbit/s",
        "loss": f"{row['loss']}% loss" + f", FEC {row['parity']}/64" * bool(row["parity"]),
    }[sweep]


def show(result: Row) -> None:
    columns: output.Columns = {
        "SWEEP": "sweep",
        "TRANSPORT": "transport",
        "FES": "fes",
        "SETTING": lambda row: "" if row["sweep"] == "fes" else _setting(row["sweep"], row),
        **report.TIME_COLUMNS,
        "BYTES/ROUTE": "wire_bytes_per_route",
        "REPAIRS": lambda row: round(row["tcp_retransmits"] + row["norm_nacks"] + row["log_repairs"]),
    }
    output.table(columns, result["results"])
    if result["multicast_vs_tcp"]:
        print()
        output.say(
            "With {fes} FEs, {best_multicast} takes {multicast_seconds:.3f} s, {multicast_vs_tcp} times "
            "faster than tcp. The CE sends {wire_bytes_per_route} bytes a route, {bytes_vs_one_fe} times as "
            "much as for one FE.".format_map(result)
        )


def charts(result: Row) -> Iterator[plots.Chart]:
    axes: dict[str, tuple[str, Callable[[Row], object]]] = {
        "fes": ("FEs", lambda row: row["fes"]),
        "size": ("routes", lambda row: f"{row['size']:,}"),
        "batch": ("routes a batch", lambda row: row["batch"]),
        "compression": ("compression", lambda row: "on" if row["compression"] else "off"),
        "norm-rate": ("NORM's rate (Mbit/s)", lambda row: f"{row['norm_rate'] / 1e6:g}"),
        "loss": ("packet loss (%)", lambda row: row["loss"]),
    }
    for sweep, (label, position) in axes.items():
        if rows := [row for row in result["results"] if row["sweep"] == sweep]:
            fes = "" if sweep == "fes" else f" to {rows[0]['fes']} FEs"
            what = "Routes" if sweep == "size" else f"{result['routes']:,} routes"
            title = f"{what}{fes} over {result['link_rate'] / 1e6:g} Mbit/s"
            points = [
                (row["transport"] + " with FEC" * bool(row["parity"]), str(position(row)), row)
                for row in sorted(rows, key=lambda row: row["parity"])  # so a transport keeps its colour
            ]
            yield plots.Chart(f"transport-{sweep}", title, label, points)
