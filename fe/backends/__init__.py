"""The backends that an FE can forward with. Each is loaded only when it is used."""

import importlib
from collections.abc import Callable

from fe.backends.contract import Backend, Host

MODULES = {
    "kernel": "fe.backends.kernel.backend",
    "pcap": "fe.backends.pcap.backend",
    "ixp": "fe.backends.ixp.backend",
}
"""Each has `create(host)`. Importing one raises ForzError if what it needs is not installed."""
DEVICES = {"bpf": "fe.backends.ixp.bpf.device", "x10": "fe.backends.ixp.x10.device"}
"""For the ixp backend. Each has `create(host)`, which gives a `fe.backends.ixp.api.Device`."""


def check(name: str) -> Callable[[Host], Backend]:
    factory: Callable[[Host], Backend] = importlib.import_module(MODULES[name]).create
    return factory
