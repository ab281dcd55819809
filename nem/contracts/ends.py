"""A CE and three FEs on one bridge, each with a transport and an event loop of its own."""

import asyncio
import concurrent.futures
import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from forz.errors import Rejected
from forz.plugins import TRANSPORTS
from forz.protocol.envelope import Message
from forz.protocol.transport import Site, Traits, Transport, Tuning
from nem.bench import stage
from nem.contracts.support import eventually, wired
from nem.lab.node import Node
from transports.memory import MemoryNetwork, MemoryTransport

T = TypeVar("T")
CE, FES = 9, (1, 2, 3)
VARIANTS = {
    "memory": ("memory", Tuning()),
    "memory-multicast": ("memory", Tuning()),
    **{name: (name, Tuning(norm_rate=400e6)) for name in TRANSPORTS},
    "udp-no-offload": ("udp", Tuning(udp_offload=False)),
}


class End:
    """A message is authentic here if its first byte, the sender's id, is not 0."""

    def __init__(self, identity: int, machine: Node, make: Callable[["End"], Transport]) -> None:
        self.id, self.machine, self.host, self._make = identity, machine, stage.address(identity), make
        self.got: list[tuple[int, bytes]] = []
        self.rejected: list[Rejected] = []
        self.answers: dict[bytes, bytes] = {}
        """What to send back at once, for a body that arrives."""
        self.loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()
        self.open()

    def _run(self) -> None:
        with self.machine.entered():
            self.loop.run_forever()

    def call(self, function: Callable[..., T], *arguments: object) -> T:
        async def inside() -> T:
            return function(*arguments)

        return asyncio.run_coroutine_threadsafe(inside(), self.loop).result(10)

    def open(self) -> None:
        self.transport = self.call(self._make, self)

    def join(self, ce: "End") -> None:
        self.call(self.transport.connect, CE, ce.host, ce.call(ce.transport.options))
        self.greet(ce)

    def greet(self, ce: "End") -> None:
        """As a follower does: until both paths are known to work."""

        def answered() -> bool:
            self.send([CE], b"hello")
            ce.send([self.id], b"welcome")
            ce.publish([self.id], b"everybody")
            return {b"welcome", b"everybody"} <= {body for _, body in self.got}

        self.got.clear()
        eventually(answered)

    def send(self, peers: Sequence[int], body: bytes) -> None:
        self.call(self.transport.send, peers, bytes([self.id]) + body)

    def publish(self, peers: Sequence[int], body: bytes) -> None:
        self.call(self.transport.publish, peers, bytes([self.id]) + body)

    def bodies(self, sender: int) -> list[bytes]:
        greetings = (b"hello", b"welcome", b"everybody")
        return [body for source, body in list(self.got) if source == sender and body not in greetings]

    def stall(self) -> concurrent.futures.Future[None]:
        """Until the returned future is given a result."""
        gate: concurrent.futures.Future[None] = concurrent.futures.Future()
        self.loop.call_soon_threadsafe(gate.result, 60)
        return gate

    def admit(self, data: bytes, origin: str) -> Message | None:
        return Message(0, data[0], 0, 0, 0, data[1:]) if data[0] else None

    def deliver(self, message: Message) -> None:
        self.got.append((message.source, message.payload))
        if answer := self.answers.get(message.payload):
            self.transport.send([message.source], bytes([self.id]) + answer)

    def reject(self, error: Rejected, origin: str) -> None:
        self.rejected.append(error)

    def close(self) -> None:
        self.call(self.transport.close)
        self.call(lambda: None)
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()


@contextlib.contextmanager
def joined(variant: str) -> Iterator[list[End]]:
    """The CE's end, then the FEs'."""
    name, tuning = VARIANTS[variant]
    by_host: dict[str, End] = {}

    def carry(sender: str, receiver: str, arrive: Callable[[], None]) -> None:
        by_host[receiver].loop.call_soon_threadsafe(arrive)

    memory = MemoryNetwork(carry, Traits(multicast=variant == "memory-multicast"))

    def make(end: End) -> Transport:
        by_host[end.host] = end
        create = (lambda *_: MemoryTransport(memory, end.host, end)) if name == "memory" else None
        return (create or TRANSPORTS.load(name))(Site(1, end.host, "ctl0", 1500, end.id == CE, tuning), end)

    tables = {"ce": {"ce1": {"id": CE}}, "fe": {f"fe{n}": {"id": n, "ports": ["p1"]} for n in FES}}
    with wired(tables) as lab, contextlib.ExitStack() as stack:
        made = [
            stack.enter_context(contextlib.closing(End(each.spec.id, each.machine, make)))
            for each in lab.elements.values()
        ]
        for fe in made[1:]:
            fe.join(made[0])
        yield made
