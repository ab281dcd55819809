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


async def _in_router(orders: ManagerOrders) -> None:
    daemon, own = await Remote.open(orders.daemon), orders.id
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(daemon.watch())
        if orders.beats:
            tasks.create_task(_beat())
        standby = tasks.create_task(_hold(daemon, active=False))
        await _stand_by(daemon, own)
        tasks.create_task(_hold(daemon, active=True))
        standby.cancel()
        logging.getLogger("forz").info("this FE now holds the BGP sessions")
        tunnel, registered = Tunnel(orders.bgp, daemon), asyncio.Event()
        tasks.create_task(tunnel.run(registered))
        await registered.wait()
        manager = Manager(orders.bgp, tunnel.outside.namespace)
        tasks.create_task(_serve(manager, orders.socket))
        while not any(each.active and each.id < own for each in await _services(daemon, MANAGER)):
            manager.pool.set_processes(
                {each.id: tunnel.process(each.element) for each in await _services(daemon, PROCESS)}
            )
            await asyncio.sleep(2 * _POLL)
        raise ForzError("another session manager is active too, and this one gives way.")


async def _alone(orders: ManagerOrders) -> None:
    manager = Manager(orders.bgp, Namespace.current())
    paths = enumerate(orders.namespaces, 1)
    manager.pool.set_processes({n: Process(f"p{n}", Namespace(Path(path))) for n, path in paths})
    await _serve(manager, orders.socket)


def main() -> None:
    orders = msgspec.json.decode(sys.stdin.readline(), type=ManagerOrders)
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
