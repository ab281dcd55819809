"""Sharded BGP on a CE: gives the managers their peers, and passes `forz bgp` to the one that is active."""

from collections.abc import Callable
from dataclasses import replace

from ce.services.base import Context, Service
from forz.errors import ForzError
from forz.protocol.declared import Bgp, Declared
from forz.protocol.messages import MANAGER
from forz.runtime.api import Command, Items


class BgpService(Service):
    def __init__(self, context: Context, shard: Callable[[Bgp], None]) -> None:
        """`shard` prepares this CE for holding only a part of these peers' routes."""
        self._reach, self._shard = context.reach, shard
        self._config = Bgp()

    def configure(self, declared: Declared) -> None:
        self._config = declared.bgp
        self._shard(declared.bgp)

    def assign(self, fe: int, part: Declared) -> Declared:
        return replace(part, bgp=self._config) if self._reach.name(fe) in self._config.managers else part

    def commands(self) -> dict[str, Command]:
        return {"bgp": self._summary, "bgp-routes": self._routes}

    async def _summary(self) -> Items:
        active, standbys = self._managers()
        rows = await self._reach.ask_one(active, "bgp", {}, 20)
        yield [row | {"standbys": sorted(map(self._reach.name, standbys))} for row in rows]

    async def _routes(self, prefix: str = "", limit: int = 1000) -> Items:
        yield await self._reach.ask_one(
            self._managers()[0], "bgp-routes", {"prefix": prefix, "limit": limit}, 20
        )

    def _managers(self) -> tuple[int, set[int]]:
        """The active one, and the others."""
        if not self._config.peers:
            raise ForzError("BGP is not sharded here: the router file has no [bgp]. Ask FRR with vtysh.")
        managers = [
            (service.active, fe)
            for fe, profile in self._reach.profiles().items()
            for service in profile.services
            if (service.name, service.kind) == ("bgp", MANAGER)
        ]
        active = min((fe for is_active, fe in managers if is_active), default=0)
        if not active:
            raise ForzError(f"no session manager is active on {' or '.join(self._config.managers)}.")
        return active, {fe for _, fe in managers} - {active}
