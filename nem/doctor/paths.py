"""Whether each way between the elements is open.

The running elements try their UDP ways all the time, with real packets, and are asked what they have found.
The TCP ports are tried from here too.
"""

import errno
import select
import socket
import time
from collections.abc import Iterator, Sequence

from forz.linux import vxlan
from forz.protocol import reach
from forz.protocol.management import LOG, MULTICAST, Announce, Loss
from forz.protocol.messages import CE, FE
from forz.runtime.options import ENCRYPTED
from forz.runtime.sockets import PORTS
from nem.doctor.check import SKIPPED, Check, judge
from transports import multicast, udp

_PATIENCE = 3.0
QUERIER = "turn off the switch's IGMP snooping, or give the network an IGMP querier"


def checks(running: Sequence[Announce]) -> Iterator[Check]:
    """Of the elements of one NE."""
    told = {note.name: note.paths for note in running if note.paths}
    if len(running) < 2 or not told:
        why = "this needs two running elements that report on their paths. Run it again after 'forz apply'"
        yield from (Check(name, SKIPPED, why) for name in ("control", "transport", "data", "fabric"))
        return
    losses = [each for paths in told.values() for each in paths.losses]
    losses += [
        Loss(note.name, name, reach.CONTROL)
        for name, paths in told.items()
        for note in running
        if note.name not in (name, *paths.members)
    ]

    def lost(way: str) -> list[str]:
        found = (each for each in losses if each.way == way)
        texts = (
            f"{'large ' * each.only_large}packets from {each.sender} to {each.receiver}" for each in found
        )
        return list(dict.fromkeys(texts))

    def check(name: str, way: str, remedy: str, *, vital: bool = True) -> Check:
        problem = f"lost: {', '.join(found)}" if (found := lost(way)) else ""
        return judge(name, problem, f"nothing is lost between {', '.join(told)}", remedy, vital=vital)

    control, data = (f"UDP {PORTS[CE][n]} to the CEs and UDP {PORTS[FE][n]} to the FEs" for n in (0, 1))
    ports = sorted({port for paths in told.values() for port in paths.tcp_ports})
    tcp = f"On the control network, pass TCP {' and '.join(map(str, ports))} to the CEs."
    is_encrypted = any(each.fabric == ENCRYPTED for each in told.values())
    fabric = (
        f"UDP {vxlan.FABRIC_PORT} to the FEs and UDP {vxlan.CE_PORT} to the CEs" + ", and ESP" * is_encrypted
    )
    large = "Its MTU must be large enough on every machine and switch."
    yield check(
        "control", reach.CONTROL, f"On the control network, pass {control}. With no multicast, give peers."
    )
    closed = _closed([(note, port) for note in running if note.paths for port in note.paths.tcp_ports])
    yield (
        judge("transport", f"no connection to {', '.join(closed)}", "", tcp)
        if closed
        else check("transport", LOG, tcp)
    )
    if lost(MULTICAST):
        remedy = (
            f"Unicast is used instead. Pass UDP {udp.PORT} and {multicast.NORM_PORT} "
            f"to 239.254.0.0/16, and {QUERIER}."
        )
        yield check("log multicast", MULTICAST, remedy, vital=False)
    yield check("data", reach.DATA, f"On the data network, pass {data}, and IP fragments. {large}")
    yield check("fabric", reach.FABRIC, f"On the data network, pass {fabric}. {large}")


def _closed(listeners: list[tuple[Announce, int]]) -> list[str]:
    waiting: dict[socket.socket, str] = {}
    failed = []
    for note, port in listeners:
        sock, name = (
            socket.socket(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK),
            f"TCP {port} of {note.name}",
        )
        waiting[sock] = name
        if sock.connect_ex((note.control, port)) not in (0, errno.EINPROGRESS):
            failed.append(waiting.pop(sock))
            sock.close()
    deadline = time.monotonic() + _PATIENCE
    while waiting and (left := deadline - time.monotonic()) > 0:
        for sock in select.select([], list(waiting), [], left)[1]:
            with sock:
                name = waiting.pop(sock)
                failed += [name] * bool(sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))
    for sock in waiting:
        sock.close()
    return sorted([*failed, *waiting.values()])
