"""Runs the session manager beside forz-fe for as long as the router file asks for one here."""

import asyncio
import contextlib
import logging
import os
import sys

import msgspec

from fe.service import Assigned, Context, Service
from forz.errors import ForzError
from forz.protocol.declared import Bgp
from forz.protocol.services import ManagerOrders
from forz.runtime.api import Command, Items
from forz.runtime.failures import Part
from forz.runtime.remote import Remote
from forz.runtime.views import Row

_PAUSE, _HUNG_AFTER, _TO_START = 0.5, 10.0, 60.0


async def _hangs(beats: asyncio.StreamReader, patience: float) -> bool:
    """False once it has ended. It counts single seconds, so that a stall of this process counts as one."""
    left = max(patience, _TO_START)
    while left > 0:
        try:
            if not await asyncio.wait_for(beats.read(4096), 1):
                return False
            left = patience
        except TimeoutError:
            left -= 1
    return True


def _way(config: Bgp) -> object:
    return bool(config.managers), config.method, config.send_to_all


class BgpService(Service):
    def __init__(self, context: Context) -> None:
        self._options, self._failures, self._config = context.options, context.failures, Bgp()
        self._address = f"\0forz-bgp-{os.urandom(8).hex()}"
        self._task: asyncio.Task[object] | None = None
        self._orders: asyncio.StreamWriter | None = None

    def configure(self, assigned: Assigned) -> None:
        """For another way of sharing, a new manager takes over as a standby would, by graceful restart."""
        before, self._config = self._config, assigned.declared.bgp
        if _way(before) != _way(self._config):
            self.close(forwards_on=True)
            if self._config.managers:
                self._task = self._failures.keep_running(
                    Part.BGP_MANAGER, "the BGP session manager ended", self._run
                )
        elif before != self._config and self._orders:
            self._orders.write(msgspec.json.encode(self._config) + b"\n")

    def commands(self) -> dict[str, Command]:
        return {"bgp": self._summary, "bgp-routes": self._routes, "bgp-report": self._report}

    def close(self, *, forwards_on: bool) -> None:
        """The manager sends its packets through the daemon, so it cannot outlive it."""
        if self._task:
            self._task.cancel()
        self._task = None

    async def _summary(self) -> Items:
        yield [row | {"manager": self._options.name} for row in await self._ask("bgp")]

    async def _routes(self, prefix: str = "", limit: int = 1000) -> Items:
        yield await self._ask("bgp-routes", prefix=prefix, limit=limit)

    async def _report(self, text: str) -> Items:
        yield await self._ask("bgp-report", text=text)

    async def _ask(self, command: str, **arguments: object) -> list[Row]:
        try:
            return [row async for row in Remote(self._address).stream(command, **arguments)]
        except ConnectionError:
            raise ForzError(f"{self._options.name} does not hold the BGP sessions. Ask a CE.") from None

    async def _run(self) -> None:
        options, level = self._options, logging.getLogger("forz").level
        command = [sys.executable, "-P", "-m", "fe.bgp"]
        process = await asyncio.create_subprocess_exec(
            *command, stdin=asyncio.subprocess.PIPE, stdout=asyncio.subprocess.PIPE
        )
        try:
            assert process.stdin and process.stdout
            orders = ManagerOrders(
                self._config, self._address, options.name, level, str(options.socket), options.id, beats=True
            )
            process.stdin.write(orders.line())
            self._orders = process.stdin
            if await _hangs(process.stdout, max(_HUNG_AFTER, 2 * options.dead_interval)):
                raise ForzError("it hung, and another takes its place.")
            await process.wait()
        finally:
            self._orders = None if self._orders is process.stdin else self._orders
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.wait()
        await asyncio.sleep(_PAUSE)
        raise ForzError(f"its exit status was {process.returncode}, and another takes its place.")
