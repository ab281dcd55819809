"""The real protocol code on a fake clock and a faulty network. Everything follows from one seed."""

import functools
import heapq
import itertools
import math
import random

from forz.errors import Cause, Rejected
from forz.protocol.association import Association, Joined
from forz.protocol.envelope import ALL_FES, Envelope
from forz.protocol.keys import Keyring
from forz.protocol.messages import CE, FE, Endpoint, Profile
from forz.protocol.transport import Traits
from forz.replication.delivery import Delivery
from forz.replication.follower import Follower
from forz.replication.hold import HoldRule
from forz.replication.leader import Leader, Policy
from forz.replication.log import Log
from transports.memory import MemoryNetwork, MemoryTransport

KEYS = Keyring([bytes(range(32))])
HOLD = HoldRule(quiet=3.0, share=0.9, limit=6.0)
CE_ID = 1000


class World:
    def __init__(self, seed, is_large=False):
        self.random = random.Random(seed)
        self.now = 0.0
        self.loss = self.duplication = self.jitter = 0.0
        self.cut = set()
        self.daemons = {}
        self.network = MemoryNetwork(
            self.carry, self.random.choice([Traits(), Traits(multicast=True, patience=0.05)])
        )
        self.is_large = is_large
        self._queue, self._order = [], itertools.count()

    def at(self, when, action):
        heapq.heappush(self._queue, (max(when, self.now), next(self._order), action))

    def run(self, seconds):
        end = self.now + seconds
        while self._queue and self._queue[0][0] <= end:
            self.now, _, action = heapq.heappop(self._queue)
            action()
        self.now = end

    def carry(self, sender, receiver, arrive):
        if sender in self.cut or receiver in self.cut:
            return
        for _ in range(1 + (self.random.random() < self.duplication)):
            if self.random.random() >= self.loss:
                self.at(self.now + 0.0005 + self.jitter * self.random.random() ** 4, arrive)


class Daemon:
    """Does for the protocol code what forz.runtime does, with no sockets."""

    def __init__(self, world, role, identity, kernel):
        self.world, self.id, self.kernel = world, identity, kernel
        self.host = f"10.0.{identity >> 8}.{identity & 255}"
        self.envelope = Envelope(1, identity, world.random.getrandbits(63) + 1, KEYS)
        where = Endpoint(self.host, 1)
        profile = Profile(role, f"{role}{identity}", "ns", where, where, 3.0)
        self.association = Association(self.envelope, profile, 1.0, world.now, world.random.randbytes)
        self.transport = MemoryTransport(world.network, self.host, self)
        self.slowness = world.random.choice([0.001, 0.001, 0.03])
        self._timers = {}
        world.daemons[self.host] = self
        self._later(self._tick, world.now)

    @property
    def alive(self):
        return self.world.daemons.get(self.host) is self

    def kill(self):
        del self.world.daemons[self.host]
        self.transport.close()

    def leave(self):
        self.association.leave()
        self._handle([])
        self.kill()

    def send(self, peers, kind, payload):
        for peer in peers:
            self.transport.send([peer], self.envelope.seal(kind, peer, payload))

    def publish(self, peers, kind, payload):
        self.transport.publish(peers, self.envelope.seal(kind, ALL_FES, payload))

    def admit(self, data, origin):
        try:
            message = self.envelope.open(data)
            self.association.admit(message, self.world.now)
        except Rejected as error:
            return self.reject(error, origin)
        return message

    def reject(self, error, origin):
        assert error.cause in (Cause.REPLAYED, Cause.UNASSOCIATED), error

    def wake(self):
        self._later(self._work, self.world.now + self.slowness)

    def _later(self, action, when):
        def fire():
            if self.alive and self._timers.get(action) == when:
                del self._timers[action]
                action()

        if when < self._timers.get(action, math.inf):
            self._timers[action] = when
            self.world.at(when, fire)

    def _work(self):
        self._later(self._work, max(self.step(self.world.now), self.world.now + self.slowness))

    def _tick(self):
        self._handle(self.association.expire(self.world.now))

    def _datagram(self, data, by_group):
        events = []
        try:
            message = self.envelope.open(data)
            if self.alive and self.association.concerns_us(message):
                events = self.association.receive(message, self.world.now, by_group=by_group)
                self._handle(events)
        except Rejected as error:
            self.reject(error, "")

    def _handle(self, events):
        for address, data in self.association.datagrams():
            for host in [address[0]] if address else self.world.daemons:
                if other := self.world.daemons.get(host):
                    self.world.carry(self.host, host, functools.partial(other._datagram, data, not address))
        for event in events:
            if hasattr(event, "member") and event.member.profile.role != self.association.profile.role:
                self.membership(event.member, isinstance(event, Joined))
                self.wake()
        self._later(self._tick, self.association.next_deadline())


class Ce(Daemon):
    def __init__(self, world, kernel, log_bytes=2**20):
        super().__init__(world, CE, CE_ID, kernel)
        kernel.listen_anew()
        delivery = Delivery(Log(self.envelope.run, log_bytes), self.send, self.publish, self.transport.traits)
        # The slow timer is off, so that it cannot hide a repair that nothing asked for.
        policy = Policy(HOLD, compare_interval=1e9, small=0 if world.is_large else 10_000)
        self.leader = Leader(kernel, kernel.lineage(), delivery, policy)

    def membership(self, member, joined):
        self.transport.disconnect(member.id)
        if joined:
            self.leader.add(member.id, knows_spots=True)
        else:
            self.leader.remove(member.id)

    def deliver(self, message):
        self.leader.receive(message.source, message.type, message.payload, self.world.now)
        self.wake()

    def step(self, now):
        more = self.leader.record(now)
        deadline = self.leader.step(now)
        return now if more else deadline


class Fe(Daemon):
    def __init__(self, world, identity, kernel):
        super().__init__(world, FE, identity, kernel)
        self.follower = Follower(identity, kernel, self.send, lambda outcome, previous: None)
        self.step = self.follower.step

    def membership(self, member, joined):
        self.transport.disconnect(member.id)
        if joined:
            self.transport.connect(member.id, member.profile.control.host, {})
        self.follower.follow(member.id if joined else 0, knows_spots=True)

    def deliver(self, message):
        if message.source == self.follower.ce:
            self.follower.receive(message.type, message.payload)
        self.wake()
