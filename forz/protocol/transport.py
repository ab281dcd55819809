"""What replication asks of a transport. nem/contracts/test_transport.py holds each one to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from forz.errors import Rejected
from forz.protocol.envelope import Message


@dataclass(frozen=True)
class Tuning:
    norm_rate: float = 100e6
    """Bits a second."""
    norm_parity: int = 0
    """Parity segments sent unasked with each block of 64."""
    udp_offload: bool = True


@dataclass(frozen=True)
class Site:
    """Where a transport runs: this element's place on the control network."""

    ne: int
    host: str
    interface: str
    mtu: int
    serve: bool
    """A CE serves, and an FE connects."""
    tuning: Tuning = field(default_factory=Tuning)


@dataclass(frozen=True)
class Traits:
    multicast: bool = False
    """Whether `publish` reaches every FE, for the price of one."""
    patience: float = 0.5
    """How long to wait for an acknowledgement before asking what is missing."""


class Receiver(Protocol):
    """The element above a transport."""

    def admit(self, data: bytes, origin: str) -> Message | None:
        """The message, if it is authentic and fresh. Its `source` tells the transport who is there."""

    def deliver(self, message: Message) -> None:
        """Take a message that was admitted. This may send."""

    def reject(self, error: Rejected, origin: str) -> None:
        """Count something that the transport itself turned away."""


class Transport(Protocol):
    """Carries sealed messages between a CE and its FEs.

    - A message arrives whole or not at all. It may be lost, repeated or overtaken, since the log
      repairs that, but on a healthy network none is.
    - An FE speaks first, and with a small message: a CE may be unable to reach it until then.
    - No call blocks or calls the receiver back. A stalled peer delays no other, and what is queued
      for it is bounded.
    - A broken path is mended with no help, and says nothing about whether the peer is alive.
    """

    traits: Traits

    def options(self) -> dict[str, Any]:
        """What a CE puts in its HELLO, so that FEs can reach it."""

    def connect(self, peer: int, host: str, options: Mapping[str, Any]) -> None:
        """On an FE: reach the CE that announced `options`."""

    def disconnect(self, peer: int) -> None:
        """Forget a peer, and whatever is queued for it."""

    def send(self, peers: Sequence[int], message: bytes) -> None:
        """To each of `peers`, and to no other."""

    def publish(self, peers: Sequence[int], message: bytes) -> None:
        """On a CE: to each of `peers` in the cheapest way, which may reach the other FEs too."""

    def close(self) -> None: ...
