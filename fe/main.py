"""The forz-fe command."""

import argparse
import os

from fe.role import ForwardingElement, Settings
from fe.router import ports
from forz import naming
from forz.linux.devices import Devices
from forz.linux.network import Network
from forz.plugins import BACKENDS, DEVICES
from forz.protocol.messages import FE
from forz.runtime import daemon, options
from forz.runtime.options import Options, UsageError


def main() -> None:
    # NumPy loads OpenBLAS, which Forz never calls. That would start threads, and it takes some virtual CPUs
    # for later ones and dies of an illegal instruction. The engine and the BGP manager inherit this.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if os.uname().machine == "x86_64":
        os.environ["OPENBLAS_CORETYPE"] = "Prescott"
    daemon.main(program())


def program() -> daemon.Program[Settings]:
    parser = options.parser(
        "forz-fe",
        "Run a forwarding element: it owns ports, and forwards as the CE says.",
        "--name fe1 --control eth1",
    )
    add = parser.add_argument
    add(
        "--port",
        action="append",
        default=[],
        metavar="IF",
        help="an interface to take over; repeat for each",
    )
    add("--backend", **options.plugin(BACKENDS), default="kernel", help="what forwards (default: kernel)")
    add("--device", **options.plugin(DEVICES), default="bpf", help="the ixp backend's device (default: bpf)")
    add(
        "--device-capacity", type=options.whole(1, 2**22), default=0, metavar="N",
        help="the routes of each family that fit into the device (default: its own)",
    )  # fmt: skip
    add(
        "--keep-forwarding",
        action="store_true",
        help="on SIGTERM, keep the ports and forward on, for an upgrade",
    )
    add(
        "--upgrade-grace", type=options.number(1), default=60.0, metavar="S",
        help="how long the others then wait for this FE to return (default: 60)",
    )  # fmt: skip
    return daemon.Program(FE, parser, _settings, _check, ForwardingElement)


def _settings(given: argparse.Namespace) -> Settings:
    names = list(dict.fromkeys(port.strip() for port in given.port))
    if len(names) > naming.MAX_PORTS:
        raise UsageError(f"{len(names)} ports are more than the limit of {naming.MAX_PORTS}")
    if given.id and not names:
        raise UsageError("an FE with an --id needs at least one --port")
    if names and not given.id:
        raise UsageError("--port needs --id. An FE with no id gets its ports from 'forz apply'")
    return Settings(
        names, given.backend, given.device, given.device_capacity, given.keep_forwarding, given.upgrade_grace
    )


def _check(settings: Settings, wanted: Options, outer: Devices, networks: tuple[Network, Network]) -> None:
    BACKENDS.load(settings.backend)
    if settings.backend == "ixp":
        DEVICES.load(settings.device)
    ports.check(settings.ports, wanted, outer, networks)
