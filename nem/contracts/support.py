"""What the suites share."""

import contextlib
import secrets
import socket
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import nem.lab.node
from forz.errors import ForzError
from nem.bench import stage
from nem.lab.lab import Lab
from nem.lab.node import Node

T = TypeVar("T")


def eventually(check: Callable[[], T], seconds: float = 45.0) -> T:
    """Poll until `check` returns something true. It may also fail on what is not there yet.

    A long wait polls less often, since most checks start a program and other tests need the cores.
    """
    start = time.monotonic()
    while True:
        waited = time.monotonic() - start
        late = waited > seconds * nem.lab.node.SLOWNESS
        try:
            if result := check():
                return result
            assert not late, f"still false after {seconds} s"
        except (AssertionError, ForzError, LookupError, StopIteration, TypeError, ValueError):
            if late:
                raise
        time.sleep(min(0.03 + waited / 10, 0.3))


def unique_name() -> str:
    return f"t{secrets.token_hex(3)}"


@contextlib.contextmanager
def wired(tables: dict[str, Any]) -> Iterator[Lab]:
    """A lab that has not been started."""
    with stage.build({"name": unique_name()} | tables).building() as lab:
        yield lab


def socket_in(node: Node, family: int, kind: int) -> socket.socket:
    with node.entered():
        return socket.socket(family, kind)


def ip(node: Node, *commands: str) -> None:
    for command in commands:
        node.run("ip", *command.split())
