"""Runs the session manager beside forz-fe for as long as the router file asks for one here."""

import asyncio
import contextlib
import dataclasses
import json
import logging
import os
import sys

from forz.errors import ForzError
from forz.protocol.declared import Bgp
from forz.runtime.api import Command, Items
from forz.runtime.options import Options
from forz.runtime.remote import Remote

_PAUSE = 1.0


class Supervisor:
    def __init__(self, options: Options) -> None:
        self._options, self._config = options, Bgp()
        self._address = f"\0forz-bgp-{os.urandom(8).hex()}"
        self._task: asyncio.Task[None] | None = None

    def commands(self) -> dict[str, Command]:
        def summary() -> Items:
            return self._ask("bgp")

        def routes(prefix: str = "", limit: int = 1000) -> Items:
            return self._ask("bgp-routes", prefix=prefix, limit=limit)

        return {"bgp": summary, "bgp-routes": routes}

    def configure(self, config: Bgp) -> None:
        """A new manager takes over as a standby would, by graceful restart."""
        if config != self._config:
            self._config = config
            if self._task:
                self._task.cancel()
            self._task = asyncio.create_task(self._run(config)) if config.peers else None

    async def _ask(self, command: str, **arguments: object) -> Items:
        try:
            rows = [row async for row in Remote(self._address).stream(command, **arguments)]
        except ConnectionRefusedError:
            raise ForzError(f"{self._options.name} does not hold the BGP sessions. Ask a CE.") from None
        yield [row | {"manager": self._options.name} if command == "bgp" else row for row in rows]

    async def _run(self, config: Bgp) -> None:
        orders = {
            "bgp": dataclasses.asdict(config),
            "daemon": str(self._options.socket),
            "socket": self._address,
            "name": self._options.name,
            "id": self._options.id,
            "log_level": logging.getLogger("forz").level,
        }
        while True:
            process = await asyncio.create_subprocess_exec(
                sys.executable,
                "-P",
                "-m",
                "fe.bgp",
                stdin=asyncio.subprocess.PIPE,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            )
            try:
                await process.communicate(json.dumps(orders).encode() + b"\n")
            finally:
                with contextlib.suppress(ProcessLookupError):
                    process.kill()
                await process.wait()
            await asyncio.sleep(_PAUSE)
