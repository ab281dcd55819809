"""A transport that deflates each message, and carries it over Forz's own TCP transport.

Does that pay, when the log's entries are compressed already? Ask the benchmark:

    forz bench transport --transport tcp,deflate --sweep compression
"""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

from forz.errors import Cause, Rejected
from forz.plugins import TRANSPORTS
from forz.protocol.envelope import MAX_MESSAGE, Message
from forz.protocol.transport import Receiver, Site, Traits, Transport


class Deflate:
    """It is a `Transport` to the element above it, and a `Receiver` to the transport below it."""

    traits = Traits(multicast=False)

    def __init__(self, site: Site, receiver: Receiver) -> None:
        self._above = receiver
        self._below: Transport = TRANSPORTS.load("tcp")(site, self)

    def options(self) -> dict[str, Any]:
        return self._below.options()

    def connect(self, peer: int, host: str, options: Mapping[str, Any]) -> None:
        self._below.connect(peer, host, options)

    def disconnect(self, peer: int) -> None:
        self._below.disconnect(peer)

    def send(self, peers: Sequence[int], message: bytes) -> None:
        self._below.send(peers, zlib.compress(message, 1))

    def publish(self, peers: Sequence[int], message: bytes) -> None:
        self.send(peers, message)

    def close(self) -> None:
        self._below.close()

    def admit(self, data: bytes, origin: str) -> Message | None:
        try:  # it is not known to be authentic yet, so its size is bounded
            return self._above.admit(zlib.decompressobj().decompress(data, MAX_MESSAGE), origin)
        except zlib.error as error:
            self.reject(Rejected(Cause.MALFORMED, f"it is not deflated ({error})"), origin)
            return None

    def deliver(self, message: Message) -> None:
        self._above.deliver(message)

    def reject(self, error: Rejected, origin: str) -> None:
        self._above.reject(error, origin)
