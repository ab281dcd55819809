"""The transport contract with no sockets, for tests and simulation."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from forz.protocol.transport import Receiver, Traits

Carry = Callable[[str, str, Callable[[], None]], None]
"""Given the sending and the receiving host, runs a delivery later: once, or for a fault, never or twice."""


class MemoryNetwork:
    def __init__(self, carry: Carry, traits: Traits) -> None:
        self.carry, self.traits = carry, traits
        self.attached: dict[str, MemoryTransport] = {}


class MemoryTransport:
    def __init__(self, network: MemoryNetwork, host: str, receiver: Receiver) -> None:
        self._network, self._host, self._receiver = network, host, receiver
        self.traits = network.traits
        self._peers: dict[int, str] = {}
        network.attached[host] = self

    def options(self) -> dict[str, Any]:
        return {}

    def connect(self, peer: int, host: str, options: Mapping[str, Any]) -> None:
        self._peers[peer] = host

    def disconnect(self, peer: int) -> None:
        self._peers.pop(peer, None)

    def send(self, peers: Sequence[int], message: bytes) -> None:
        for peer in peers:
            if peer in self._peers:
                self._post(self._peers[peer], message)

    def publish(self, peers: Sequence[int], message: bytes) -> None:
        if not self.traits.multicast:
            self.send(peers, message)
            return
        for host, other in self._network.attached.items():
            if self._host in other._peers.values():
                self._post(host, message)

    def close(self) -> None:
        self._peers.clear()
        if self._network.attached.get(self._host) is self:
            del self._network.attached[self._host]

    def _post(self, host: str, message: bytes) -> None:
        def arrive() -> None:
            other = self._network.attached.get(host)
            if other and (admitted := other._receiver.admit(message, self._host)):
                other._peers[admitted.source] = self._host
                other._receiver.deliver(admitted)

        self._network.carry(self._host, host, arrive)
