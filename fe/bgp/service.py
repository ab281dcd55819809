"""Runs the session manager beside forz-fe for as long as the router file asks for one here."""

import asyncio
import contextlib
import functools
import logging
import os
import sys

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


class BgpService(Service):
    def __init__(self, context: Context) -> None:
        self._options, self._failures, self._config = context.options, context.failures, Bgp()
        self._address = f"\0forz-bgp-{os.urandom(8).hex()}"
        self._task: asyncio.Task[object] | None = None

    def configure(self, assigned: Assigned) -> None:
        """A new manager takes over as a standby would, by graceful restart."""
        if (config := assigned.declared.bgp) != self._config:
            self._config = config
            self.close(forwards_on=True)
            if config.peers:
                run = functools.partial(self._run, config)
                self._task = self._failures.keep_running(
                    Part.BGP_MANAGER, "the BGP session manager ended", run
                )

    def commands(self) -> dict[str, Command]:
        return {"bgp": self._summary, "bgp-routes": self._routes}

    def close(self, *, forwards_on: bool) -> None:
        """The manager sends its packets through the daemon, so it cannot outlive it."""
        if self._task:
            self._task.cancel()
        self._task = None

    async def _summary(self) -> Items:
        yield [row | {"manager": self._options.name} for row in await self._ask("bgp")]

    async def _routes(self, prefix: str = "", limit: int = 1000) -> Items:
        yield await self._ask("bgp-routes", prefix=prefix, limit=limit)

    async def _ask(self, command: str, **arguments: object) -> list[Row]:
        try:
            return [row async for row in Remote(self._address).stream(command, **arguments)]
        except ConnectionError:
            raise ForzError(f"{self._options.name} does not hold the BGP sessions. Ask a CE.") from None

    async def _run(self, config: Bgp) -> None:
        options, level = self._options, logging.getLogger("forz").level
        orders = ManagerOrders(
            config, self._address, options.name, level, str(options.socket), options.id, beats=True
        )
        command, environment = (
            [sys.executable, "-P", "-m", "fe.bgp"],
            os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        process = await asyncio.create_subprocess_exec(
            *command, stdin=asyncio.subprocess.PIPE, stdout=asyncio.subprocess.PIPE, env=environment
        )
        try:
            assert process.stdin and process.stdout
            process.stdin.write(orders.line())
            if await _hangs(process.stdout, max(_HUNG_AFTER, 2 * options.dead_interval)):
                raise ForzError("it hung, and another takes its place.")
            await process.wait()
        finally:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.wait()
        await asyncio.sleep(_PAUSE)
        raise ForzError(f"its exit status was {process.returncode}, and another takes its place.")
