"""forz demo."""

import os

from forz.errors import ForzError
from nem.commands import inspection, operation, output
from nem.files.tomlfile import Section
from nem.lab import spec
from nem.lab.commands import DEMO, SUMMARY
from nem.lab.lab import Lab
from nem.lab.node import wait_for
from nem.lab.traceroute import traceroute

_TARGET = "198.51.100.9"
_PATH = ["10.0.1.1", _TARGET]


def _heading(text: str) -> None:
    print(f"\n== {text}", flush=True)


def run() -> None:
    plan = spec.parse(Section.read(DEMO, "lab file"))
    plan.name = f"demo{os.getpid()}"  # beside any lab that is up
    with Lab(plan, output.progress).building() as lab:
        lab.start()
        _heading("One router: FRR on ce1, and a port each on fe1 and fe2")
        output.table(SUMMARY, lab.summary())
        _show(lab)
    print("\nThe lab is gone. To keep one and look around, use 'forz lab up'.")


def _show(lab: Lab) -> None:
    ce = lab.elements["ce1"]

    def converged() -> bool:
        learnt = [route for route in ce.client.stream("routes") if route["protocol"] == "bgp"]
        return len(learnt) == 3 and "10.0.1.0/24 via" in lab.node("peer").run("ip", "route")

    _heading("Unchanged FRR learns routes from its BGP neighbour")
    wait_for(converged, 60, lambda: "FRR and BIRD exchanged no routes in 60 s.")
    ce.client.call("wait")
    print(ce.router.run("vtysh", "-c", "show ip route bgp").strip().split("\n\n")[-1])

    _heading(f"From h1 to {_TARGET}, in at fe1 and out at fe2: the router is one hop")
    path = list(traceroute(lab.node("h1"), _TARGET))
    print(f"traceroute to {_TARGET}")
    for distance, (address, seconds) in enumerate(path, 1):
        print(f"{distance:>2}  {address:<15} {seconds * 1000:.2f} ms")
    if [address for address, _ in path] != _PATH:
        raise ForzError(f"the path should have been {' and '.join(_PATH)}.")

    for name in ("fe1", "fe2"):
        _heading(f"The kernel's table on {name}")
        print(lab.node(name).run("ip", "route").strip())

    _heading("forz status")
    ce.client.call("wait")
    inspection.show_status(ce.client.call("status"))
    _heading("forz verify")
    result = ce.client.call("verify")
    operation.show_verdicts(result)
    if not result["agree"]:
        raise ForzError("the FEs do not agree with the CE.")
