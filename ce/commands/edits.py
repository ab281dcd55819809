"""The API's changes to ports, addresses and routes. Each returns once every FE has it."""

from collections.abc import Callable

from ce.kernel.configurator import Configurator
from ce.peers import Peers
from forz.errors import ForzError
from forz.linux.devices import Devices
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.runtime.api import Command, Items


class Edits:
    def __init__(self, namespace: Namespace, index_of: Callable[[str], int], peers: Peers) -> None:
        # On a socket of its own, so that the capture takes these for an operator's changes.
        self._configurator = Configurator(Devices(Netlink(namespace)), index_of)
        self._peers = peers

    def commands(self) -> dict[str, Command]:
        return {"set-port": self._set_port, "set-address": self._set_address, "set-route": self._set_route}

    async def _installed(self, timeout: float) -> Items:
        async for batch in self._peers.ask_lead("wait", timeout=timeout):
            for result in batch:
                if not result["installed"]:
                    reasons = [
                        f"{fe['name']} is {fe['state'].replace('_', ' ')}"
                        + "".join(f" ({each['object']}: {each['problem']})" for each in fe["errors"][:1])
                        for fe in result["behind"]
                    ]
                    raise ForzError(f"it is set on the CE, but {'; '.join(reasons) or 'there is no FE'}.")
        yield []

    def _set_port(self, port: str, up: bool, timeout: float = 30.0) -> Items:
        self._configurator.port(port, up)
        return self._installed(timeout)

    def _set_address(self, port: str, address: str, remove: bool = False, timeout: float = 30.0) -> Items:
        self._configurator.address(port, address, remove)
        return self._installed(timeout)

    def _set_route(
        self, prefix: str, via: str = "", port: str = "", metric: int = 0, table: int = 254,
        remove: bool = False, timeout: float = 30.0,
    ) -> Items:  # fmt: skip
        self._configurator.route(prefix, via.split(), port, metric, table, remove)
        return self._installed(timeout)
