"""What the multicast transports share: the log goes to a group, and everything else over TCP."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from forz.protocol.transport import Receiver, Site
from transports.tcp import TcpTransport

NORM_PORT = 7208
"""Here, since `transports.norm` cannot be imported on a machine with no libnorm."""


def group_of(ne: int) -> str:
    return f"239.254.{ne >> 8}.{ne & 255}"


class MulticastTransport(ABC):
    def __init__(self, site: Site, receiver: Receiver) -> None:
        self.site, self.receiver = site, receiver
        self._unicast = TcpTransport(site, receiver)

    @abstractmethod
    def join(self, host: str, options: Mapping[str, Any]) -> None:
        """Start receiving what the CE at `host` publishes."""

    @abstractmethod
    def leave(self) -> None:
        """Stop receiving, or on a CE, publishing."""

    def options(self) -> dict[str, Any]:
        return self._unicast.options()

    def connect(self, peer: int, host: str, options: Mapping[str, Any]) -> None:
        self.leave()
        self.join(host, options)
        self._unicast.connect(peer, host, options)

    def disconnect(self, peer: int) -> None:
        self._unicast.disconnect(peer)
        if not self.site.serve:
            self.leave()

    def send(self, peers: Sequence[int], message: bytes) -> None:
        self._unicast.send(peers, message)

    def close(self) -> None:
        self._unicast.close()
        self.leave()

    def received(self, data: bytes, origin: str) -> None:
        if message := self.receiver.admit(data, origin):
            self.receiver.deliver(message)
