"""The session manager's process. forz-fe starts it, and gives it its orders as a line of JSON on stdin.

With `namespaces` in place of a `daemon`, it talks straight to the processes there: that is for benchmarks.
"""

import asyncio
import contextlib
import gc
import logging
import os
import socket
import sys
from pathlib import Path

import msgspec

from fe.bgp.manager import Manager
from fe.bgp.pool import Process
from fe.bgp.tunnel import Tunnel
from fe.bgp.views import Views
from forz.errors import ForzError
from forz.linux.namespace import Namespace
from forz.protocol import services
from forz.protocol.declared import Bgp
from forz.protocol.messages import MANAGER, PROCESS
from forz.protocol.services import ManagerOrders, Registered
from forz.runtime import logs
from forz.runtime.api import Api
from forz.runtime.remote import Remote

_POLL, _LISTEN_FIRST, _GIVE_WAY = 0.1, 1.0, 2.0


async def _services(daemon: Remote, kind: str) -> list[Registered]:
    found = services.from_rows(Registered, [row async for row in daemon.stream("services")])
    return [each for each in found if (each.name, each.kind) == ("bgp", kind)]


async def _hold(daemon: Remote, *, active: bool) -> None:
    async for _ in daemon.stream("register-service", name="bgp", kind=MANAGER, active=active):
        pass


async def _stand_by(daemon: Remote, own: int) -> None:
    """Until no manager is active, and none with a lower id is about to be."""
    await asyncio.sleep(_LISTEN_FIRST)
    vacant = 0.0
    while True:
        others = [each for each in await _services(daemon, MANAGER) if each.id != own]
        vacant = 0.0 if any(each.active for each in others) else vacant + _POLL
        if vacant > _GIVE_WAY or (vacant and all(each.id > own for each in others)):
            return
        await asyncio.sleep(_POLL)


def _command_failed(name: str, error: BaseException) -> None:
    logging.getLogger("forz").error("the command %s failed", name, exc_info=error)


async def _serve(manager: Manager, address: str) -> None:
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(address)
    listener.listen()
    async with await Api(Views(manager).commands(), _command_failed).serve(listener):
        await manager.run()


async def _beat() -> None:
    while os.write(sys.stdout.fileno(), b"."):
        await asyncio.sleep(1)


async def _follow_the_file(changes: list[Bgp]) -> None:
    """Each further line of stdin is the whole of `[bgp]`."""
    lines = asyncio.StreamReader(2**24)
    await asyncio.get_running_loop().connect_read_pipe(lambda: asyncio.StreamReaderProtocol(lines), sys.stdin)
    while line := await lines.readline():
        changes.append(msgspec.json.decode(line, type=Bgp))


async def _in_router(orders: ManagerOrders) -> None:
    daemon, own, changes = await Remote.open(orders.daemon), orders.id, [orders.bgp]
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(daemon.watch())
        if orders.beats:
            tasks.create_task(_beat())
            tasks.create_task(_follow_the_file(changes))
        standby = tasks.create_task(_hold(daemon, active=False))
        await _stand_by(daemon, own)
        tunnel = Tunnel(daemon)
        manager = Manager(changes[-1], tunnel.outside.namespace, tunnel.hold)
        tasks.create_task(_serve(manager, orders.socket))
        tasks.create_task(_hold(daemon, active=True))
        standby.cancel()
        logging.getLogger("forz").info("this FE now holds the BGP sessions")
        while not any(each.active and each.id < own for each in await _services(daemon, MANAGER)):
            found = await _services(daemon, PROCESS)
            manager.pool.set_processes({each.id: tunnel.process(each.element) for each in found})
            del changes[:-1]
            manager.configure(changes[0])
            tunnel.catch(manager.filters(), manager)
            await asyncio.sleep(2 * _POLL)
        raise ForzError("another session manager is active too, and this one gives way.")


async def _alone(orders: ManagerOrders) -> None:
    manager = Manager(orders.bgp, Namespace.current(), lambda stack, address: None)
    paths = enumerate(orders.namespaces, 1)
    manager.pool.set_processes({n: Process(f"p{n}", Namespace(Path(path))) for n, path in paths})
    for peer in orders.bgp.peers:
        manager.admits(peer.address, peer.local_address, 255)
    await _serve(manager, orders.socket)


def _first_line() -> bytes:
    """With no buffer, which could take in the next."""
    line = bytearray()
    while (byte := os.read(sys.stdin.fileno(), 1)) not in b"\n":
        line += byte
    return bytes(line)


def main() -> None:
    orders = msgspec.json.decode(_first_line(), type=ManagerOrders)
    logs.set_up(orders.name, orders.log_level)
    gc.set_threshold(100_000)  # tables hold no cycles, and walking them is slow
    status = 0
    try:
        with contextlib.suppress(KeyboardInterrupt):
            asyncio.run((_in_router if orders.daemon else _alone)(orders))
    except* (ForzError, OSError) as failures:
        first: BaseException = failures
        while isinstance(first, BaseExceptionGroup):
            first = first.exceptions[0]
        logging.getLogger("forz").warning("the BGP session manager ends: %s", first)
        status = 1
    sys.exit(status)


main()
