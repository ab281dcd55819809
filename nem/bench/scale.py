"""forz bench scale: what starting, resting and one change cost as the ports grow in number."""

import time
from collections.abc import Iterator

from nem.bench import plots, report, stage
from nem.bench.report import Row
from nem.commands import output
from nem.lab.lab import Lab

_AFTER_A_CHANGE = 3.0


def _lab(fes: int, ports: int) -> Lab:
    names = [f"p{n}" for n in range(ports)]
    members = {f"fe{n}": {"id": n, "ports": names} for n in range(1, fes + 1)}
    return stage.build({"ce": {stage.CE: {"id": stage.CE_ID}}, "fe": members})


def _plug_in(lab: Lab) -> None:
    """The far ends of the ports, which the lab leaves loose."""
    for switch in lab.switches.values():
        ends = [
            f"loose{each.spec.id}-{n}" for each in lab.elements.values() for n in range(len(each.spec.ports))
        ]
        switch.run("ip", "-batch", "-", given="".join(f"link set {end} up\n" for end in ends))


def _trial(fes: int, ports: int, seconds: float) -> dict[str, float]:
    with _lab(fes, ports).building() as lab:
        _plug_in(lab)
        ce, names = lab.elements[stage.CE], lab.spec.interfaces(stage.CE)
        commands = [
            f"link set {name} up\naddress add 10.{n // 256}.{n % 256}.1/24 dev {name}\n"
            for n, name in enumerate(names)
        ]
        start = time.monotonic()
        for element in lab.elements.values():
            element.start()
        lab.await_ports(stage.CE)
        ce.router.run("ip", "-batch", "-", given="".join(commands))
        stage.settle(lab)
        found = {"seconds": time.monotonic() - start}

        time.sleep(seconds / 2)
        before, start = stage.cpu_seconds(lab), time.monotonic()
        time.sleep(seconds)
        found["idle_cores"] = (stage.cpu_seconds(lab) - before) / (time.monotonic() - start)

        before, start = stage.cpu_seconds(lab), time.monotonic()
        ce.router.run("ip", "link", "set", names[0], "down")
        stage.settle(lab)
        found["port_down_seconds"] = time.monotonic() - start
        time.sleep(_AFTER_A_CHANGE)
        found["port_down_cpu"] = stage.cpu_seconds(lab) - before
        found["lost"] = ce.log.read_text(errors="replace").count("fell silent")
        return found


def run(fes: int, counts: list[int], runs: int, seconds: float) -> Row:
    trials: dict[int, list[dict[str, float]]] = {ports: [] for ports in counts}
    for number in range(runs):
        for ports in counts:
            output.progress(f"[run {number + 1}/{runs}] {fes} FEs with {ports} ports each")
            trials[ports].append(_trial(fes, ports, seconds))
    rows = [{"ports": fes * ports, **report.summarise(each)} for ports, each in trials.items()]
    return {"fes": fes, "duration": seconds, "results": rows}


def show(result: Row) -> None:
    columns: output.Columns = {
        "PORTS": "ports",
        "READY s": lambda row: f"{row['seconds']:.1f}",
        "CORES AT REST": lambda row: f"{row['idle_cores']:.3f}",
        "PORT DOWN s": lambda row: f"{row['port_down_seconds']:.2f}",
        "ITS CPU s": lambda row: f"{row['port_down_cpu']:.2f}",
        "FES LOST": lambda row: f"{row['lost']:g}",
    }
    output.table(columns, result["results"])


def charts(result: Row) -> Iterator[plots.Chart]:
    points = [("ready", f"{row['ports']:,}", row) for row in result["results"]]
    yield plots.Chart("scale", f"{result['fes']} FEs, until every port is usable", "ports", points)
