"""The two ends of a communication-only run: the daemons' own log, tags and transports, with no kernel.

Each runs as a process in its element's machine, and takes its orders through a pipe.
"""

import asyncio
import contextlib
import signal
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

from forz.errors import Rejected
from forz.plugins import TRANSPORTS
from forz.protocol.envelope import ALL_FES, Envelope, Message, Type
from forz.protocol.keys import Keyring
from forz.protocol.messages import Finding
from forz.protocol.replay import ReplayWindow
from forz.protocol.transport import Site, Tuning
from forz.replication.delivery import Delivery
from forz.replication.follower import Follower
from forz.replication.image import Image
from forz.replication.leader import Leader, Policy
from forz.replication.log import Log
from forz.replication.table import Changes, Refusal
from forz.runtime.worker import Worker
from nem.bench import stage
from nem.lab.node import Node

MTU = 1500


@dataclass(frozen=True)
class Order:
    transport: str
    fes: int
    batch: int
    compression: bool
    tuning: Tuning
    key: bytes
    size: int


class _Empty:
    """A table with nothing in it, to which the burst is the first change."""

    def objects(self) -> list[bytes]:
        return []

    def routes(self, family: int, image: Image) -> Iterator[None]:
        return iter(())


class _Burst(_Empty):
    def __init__(self) -> None:
        self.batches: deque[bytes] = deque()

    def changes(self) -> Changes:
        return Changes(self.batches.popleft(), more=bool(self.batches)) if self.batches else Changes()

    def barrier(self) -> None:
        pass

    def settings(self) -> dict[str, str]:
        return {}


class _Discard(_Empty):
    def __init__(self, expected: bytes) -> None:
        self._expected, self._offset, self._intact = expected, 0, True

    @property
    def complete(self) -> bool:
        return self._intact and self._offset == len(self._expected)

    def install(self, batch: bytes, *, ordered: bool) -> list[Refusal]:
        self._intact &= self._expected.startswith(batch, self._offset)
        self._offset += len(batch)
        return []

    def repair(self, requests: list[bytes]) -> list[Refusal]:
        return []

    def configure(self, settings: Mapping[str, str]) -> dict[str, str]:
        return {}

    def faults(self) -> list[Finding]:
        return []

    def lineage(self) -> str:
        return ""

    def set_lineage(self, lineage: str) -> None:
        pass


class _Peer:
    def __init__(self, identity: int, order: Order, deliver: Callable[[Message], None]) -> None:
        self.deliver = deliver
        self._envelope = Envelope(1, identity, identity, Keyring([order.key]))
        self._windows: dict[tuple[int, int], ReplayWindow] = defaultdict(lambda: ReplayWindow(0))
        site = Site(1, stage.address(identity), "ctl0", MTU, identity == stage.CE_ID, order.tuning)
        self.transport = TRANSPORTS.load(order.transport)(site, self)

    def send(self, peers: Sequence[int], kind: Type, payload: bytes) -> None:
        for peer in peers:
            self.transport.send([peer], self._envelope.seal(kind, peer, payload))

    def publish(self, peers: Sequence[int], kind: Type, payload: bytes) -> None:
        self.transport.publish(peers, self._envelope.seal(kind, ALL_FES, payload))

    def admit(self, data: bytes, origin: str) -> Message | None:
        with contextlib.suppress(Rejected):  # left over from the run before, which had another key
            message = self._envelope.open(data)
            return (
                message if self._windows[message.source, message.destination].take(message.counter) else None
            )
        return None

    def reject(self, error: Rejected, origin: str) -> None:
        pass


async def _next_order(pipe: Connection) -> Any:
    ready, loop = asyncio.Event(), asyncio.get_running_loop()
    loop.add_reader(pipe, ready.set)
    await ready.wait()
    loop.remove_reader(pipe)
    return pipe.recv()


async def _send(pipe: Connection, order: Order, requests: list[bytes]) -> None:
    def deliver(message: Message) -> None:
        leader.receive(message.source, message.type, message.payload, time.monotonic())
        worker.wake()

    def step(now: float) -> float:
        more = leader.record(now)
        deadline = leader.step(now)
        if not more and all(
            leader.is_current(fe) and each.installed == log.head for fe, each in leader.cursors.items()
        ):
            caught_up.set()
        return now if more else deadline

    peer, source, caught_up = _Peer(stage.CE_ID, order, deliver), _Burst(), asyncio.Event()
    log = Log(stage.CE_ID, max_bytes=2**40, compress=order.compression)  # the whole burst is written at once
    delivery = Delivery(log, peer.send, peer.publish, peer.transport.traits)
    leader, worker = (
        Leader(source, "bench", delivery, Policy(compare_interval=1e9)),
        Worker(step),
    )
    for fe in range(1, order.fes + 1):
        leader.add(fe)
    batches = [
        b"".join(requests[start : start + order.batch]) for start in range(0, len(requests), order.batch)
    ]
    pipe.send(peer.transport.options())
    await caught_up.wait()
    pipe.send("ready")
    await _next_order(pipe)
    resent, start = delivery.resent, time.monotonic()
    source.batches += batches
    caught_up.clear()
    worker.run()
    await caught_up.wait()
    pipe.send((time.monotonic() - start, delivery.resent - resent))
    await _next_order(pipe)
    worker.stop()
    peer.transport.close()
    pipe.send("closed")


async def _receive(pipe: Connection, order: Order, identity: int, expected: bytes) -> None:
    def deliver(message: Message) -> None:
        follower.receive(message.type, message.payload)
        worker.wake()

    peer, sink = _Peer(identity, order, deliver), _Discard(expected)
    follower = Follower(identity, sink, peer.send, lambda outcome, previous: None)
    worker = Worker(follower.step)
    peer.transport.connect(stage.CE_ID, stage.address(stage.CE_ID), await _next_order(pipe))
    follower.follow(stage.CE_ID)
    worker.wake()
    await _next_order(pipe)
    worker.stop()
    peer.transport.close()
    pipe.send(sink.complete)


def serve(pipe: Connection, machine: Node, identity: int, requests: list[bytes], whole: bytes) -> None:
    """One run for each order, until the lab ends this process."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with machine.entered(), contextlib.suppress(EOFError):
        while order := pipe.recv():
            is_all = order.size == len(requests)
            try:
                asyncio.run(
                    _send(pipe, order, requests if is_all else requests[: order.size])
                    if identity == stage.CE_ID
                    else _receive(
                        pipe, order, identity, whole if is_all else b"".join(requests[: order.size])
                    )
                )
            except Exception as error:
                pipe.send(error)
