"""forz snmp: the ports as IF-MIB (RFC 2863), for a `pass_persist` line of snmpd's."""

import bisect
import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator

import typer

from forz.errors import ForzError
from nem.commands.output import Row
from nem.commands.ports import counted_ports
from nem.commands.target import InLab, Socket, connect

app = typer.Typer()

Oid = tuple[int, ...]
Value = tuple[str, object]
_NUMBER, _TABLE, _EXTENSION = (
    (1, 3, 6, 1, 2, 1, 2, 1, 0),
    (1, 3, 6, 1, 2, 1, 2, 2, 1),
    (1, 3, 6, 1, 2, 1, 31, 1, 1, 1),
)
_ETHERNET, _UP, _DOWN, _NOT_PRESENT = 6, 1, 2, 6
_COUNTERS = {
    10: "rx_bytes", 11: "rx_packets", 13: "rx_dropped", 14: "rx_errors",
    16: "tx_bytes", 17: "tx_packets", 19: "tx_dropped", 20: "tx_errors",
}  # fmt: skip
_WIDE_COUNTERS = {6: "rx_bytes", 7: "rx_packets", 10: "tx_bytes", 11: "tx_packets"}
_FRESH = 2.0


def _columns(port: Row) -> Iterator[tuple[Oid, Value]]:
    """A count that is unknown is left out, since a zero would read as a wrap."""
    state = _NOT_PRESENT if not port["present"] else _UP if port["up"] and port["carrier"] else _DOWN
    speed = port["speed_mbps"] or 0
    basic: dict[int, Value] = {
        1: ("integer", port["index"]),
        2: ("string", port["name"]),
        3: ("integer", _ETHERNET),
        4: ("integer", port["mtu"]),
        5: ("gauge", min(speed * 10**6, 2**32 - 1)),
        6: ("octet", port["mac"].replace(":", " ")),
        7: ("integer", _UP if port["up"] else _DOWN),
        8: ("integer", state),
    }
    extended: dict[int, Value] = {1: ("string", port["name"]), 15: ("gauge", speed)}
    if port["rx_bytes"] is not None:
        basic |= {column: ("counter", port[key] % 2**32) for column, key in _COUNTERS.items()}
        extended |= {column: ("counter64", port[key]) for column, key in _WIDE_COUNTERS.items()}
    for table, values in ((_TABLE, basic), (_EXTENSION, extended)):
        yield from (((*table, column, port["index"]), value) for column, value in values.items())


class Mib:
    def __init__(self, read: Callable[[], list[Row]]) -> None:
        self._read, self._expires = read, -math.inf
        self._values: dict[Oid, Value] = {}
        self._order: list[Oid] = []

    def answer(self, request: str, text: str) -> str:
        if time.monotonic() > self._expires:
            self._values = {}
            with contextlib.suppress(ForzError):  # with no daemon there are no ports
                ports = self._read()
                self._values = {oid: value for port in ports for oid, value in _columns(port)}
                self._values[_NUMBER] = "integer", len(ports)
            self._order, self._expires = sorted(self._values), time.monotonic() + _FRESH
        try:
            oid = tuple(map(int, text.strip(".").split(".")))
        except ValueError:
            return "NONE"
        if request == "getnext":
            place = bisect.bisect(self._order, oid)
            oid = self._order[place] if place < len(self._order) else ()
        if oid not in self._values:
            return "NONE"
        return ".{}\n{}\n{}".format(".".join(map(str, oid)), *self._values[oid])


@app.command()
def snmp(context: typer.Context, socket: Socket = None, _lab: InLab = None) -> None:
    """Serve the ports' true counters to snmpd, which runs this command."""
    mib = Mib(lambda: counted_ports(connect(context, socket, 5.0)))
    lines = (line.strip() for line in sys.stdin)
    for request in iter(lambda: next(lines, ""), ""):
        if request == "PING":
            answer = "PONG"
        elif request == "set":
            _, _, answer = next(lines, ""), next(lines, ""), "not-writable"
        else:
            answer = mib.answer(request, next(lines, ""))
        print(answer, flush=True)
