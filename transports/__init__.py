"""The transports that a CE can announce. Each is loaded only when it is used."""

import importlib
from collections.abc import Callable

from forz.errors import ForzError
from forz.protocol.transport import Receiver, Site, Transport
from forz.text import suggest

MODULES = {
    "tcp": "transports.tcp",
    "zmq": "transports.zeromq",
    "norm": "transports.norm",
    "udp": "transports.udp",
}
"""Each has `create(site, receiver)`. Importing one raises ForzError if what it needs is not installed."""


def check(name: str) -> Callable[[Site, Receiver], Transport]:
    if name not in MODULES:
        raise ForzError(f"there is no transport {name}. {suggest(name, MODULES)}")
    factory: Callable[[Site, Receiver], Transport] = importlib.import_module(MODULES[name]).create
    return factory


def create(name: str, site: Site, receiver: Receiver) -> Transport:
    """This needs a running event loop."""
    return check(name)(site, receiver)
