"""A CE and three FEs on one bridge, each with a transport and an event loop of its own."""

import asyncio
import concurrent.futures
import threading

import pytest

import transports
from forz.protocol.envelope import Message
from forz.protocol.transport import Site, Traits, Tuning
from nem.bench import stage
from tests.lab.harness import Box, eventually, running, unique_name
from transports.memory import MemoryNetwork, MemoryTransport

CE, FES = 9, (1, 2, 3)
VARIANTS = {
    "memory": ("memory", Tuning()),
    "memory-multicast": ("memory", Tuning()),
    **{name: (name, Tuning(norm_rate=400e6)) for name in transports.MODULES},
    "udp-no-offload": ("udp", Tuning(udp_offload=False)),
}


class End:
    """A message is authentic here if its first byte, the sender's id, is not 0."""

    def __init__(self, identity, machine, make):
        self.id, self.machine, self.host = identity, machine, stage.address(identity)
        self.got, self.rejected, self._make = [], [], make
        self.loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()
        self.open()

    def _run(self):
        with self.machine.node.entered():
            self.loop.run_forever()

    def call(self, function, *arguments):
        async def inside():
            return function(*arguments)

        return asyncio.run_coroutine_threadsafe(inside(), self.loop).result(10)

    def open(self):
        self.transport = self.call(self._make, self)

    def join(self, ce):
        self.call(self.transport.connect, CE, ce.host, ce.call(ce.transport.options))
        self.greet(ce)

    def greet(self, ce):
        """As a follower does: until both paths are known to work."""

        def answered():
            self.send([CE], b"hello")
            ce.send([self.id], b"welcome")
            ce.publish([self.id], b"everybody")
            return {b"welcome", b"everybody"} <= {body for _, body in self.got}

        self.got.clear()
        eventually(answered)

    def send(self, peers, body):
        self.call(self.transport.send, peers, bytes([self.id]) + body)

    def publish(self, peers, body):
        self.call(self.transport.publish, peers, bytes([self.id]) + body)

    def bodies(self, sender):
        greetings = (b"hello", b"welcome", b"everybody")
        return [body for source, body in list(self.got) if source == sender and body not in greetings]

    def stall(self):
        """Until the returned future is given a result."""
        gate = concurrent.futures.Future()
        self.loop.call_soon_threadsafe(gate.result, 60)
        return gate

    def admit(self, data, origin):
        return Message(0, data[0], 0, 0, 0, data[1:]) if data[0] else None

    def deliver(self, message):
        self.got.append((message.source, message.payload))

    def reject(self, error, origin):
        self.rejected.append(error)

    def close(self):
        self.call(self.transport.close)
        self.call(lambda: None)
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()


@pytest.fixture(params=VARIANTS)
def ends(request):
    """The CE's end, then the FEs', all joined."""
    name, tuning = VARIANTS[request.param]
    by_host = {}
    memory = MemoryNetwork(
        lambda sender, receiver, arrive: by_host[receiver].loop.call_soon_threadsafe(arrive),
        Traits(multicast=request.param == "memory-multicast"),
    )

    def make(end):
        by_host[end.host] = end
        if name == "memory":
            return MemoryTransport(memory, end.host, end)
        return transports.create(name, Site(1, end.host, "ctl0", 1500, end.id == CE, tuning), end)

    tables = {
        "name": unique_name(),
        "ce": {"ce1": {"id": CE}},
        "fe": {f"fe{n}": {"id": n, "ports": ["p1"]} for n in FES},
    }
    with running(tables, start=False) as rig:
        made = [End(each.spec.id, Box(rig, each.machine), make) for each in rig.lab.elements.values()]
        try:
            for fe in made[1:]:
                fe.join(made[0])
            yield made
        finally:
            for end in reversed(made):
                end.close()
