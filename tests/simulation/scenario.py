"""One seeded run: changes and faults, then calm, after which every FE must equal the CE."""

import functools
import multiprocessing
from collections import Counter

from forz.mirror import kinds
from forz.netlink import codec
from forz.netlink.codec import APPEND, CREATE, REPLACE
from tests.simulation.kernel import Kernel, link, nexthop, route
from tests.simulation.world import Ce, Fe, World

STEADY_LINK, FLAPPING_LINKS = 2, (3, 4)
STEADY_ROUTES = 12


class Scenario:
    def __init__(self, seed, fes=None, is_large=False):
        """In a router that counts as large, spots are checked."""
        self.world = World(seed, is_large)
        self.random = self.world.random
        self.log_bytes = 2**24 if fes else self.random.choice([3000, 2**20])  # a tiny log is for a few FEs
        self.kernels = {fe: self._fe_kernel() for fe in range(1, 1 + (fes or self.random.randint(1, 3)))}
        self.changes = Counter()
        self.violations = []
        self._meddling = False
        self._boot()
        self.steady = {slot: self.kernel.forwarding(slot) for slot in self.kernel.slots}
        self.ce = Ce(self.world, self.kernel, self.log_bytes)
        self.fes = {}
        for fe in self.kernels:
            self.world.at(self.random.uniform(0, 1), functools.partial(self._start_fe, fe))

    def run(self, seconds=8.0, actions=40):
        world, draw = self.world, self.random
        world.loss, world.duplication = draw.choice([0, 0.02, 0.2]), draw.choice([0, 0.1])
        world.jitter = draw.choice([0, 0.05, 0.5])
        choices = [self._burst] * 12 + [
            self._drift,
            self._partition,
            self._crash_fe,
            self._crash_ce,
            self._reboot,
        ]
        choices += [self._flap, self._flap, self._blink] * world.is_large
        raced = set()  # a dump during which routes change gives only a rough count
        for _ in range(actions):
            world.run(draw.expovariate(actions / seconds))
            draw.choice(choices)()
            raced |= {(self.ce, self.ce.leader.number)} if self.ce.leader._survey else set()
            self._check_steady_routes()
        world.run(5)  # for those that are still to come back
        world.loss = 0
        for _ in range(120):
            world.run(0.5)
            self._check_steady_routes()
            if self._claims_agreement():
                break
        assert not self.violations, self.violations[:3]
        assert self._claims_agreement(), "it never converged"
        for fe, kernel in self.kernels.items():
            assert kernel.content() == self.kernel.content(), f"fe{fe} is said to be in sync, and is not"
        is_exact = self.ce.leader.routes == sum(map(len, self.kernel.slots.values()))
        assert is_exact or (self.ce, self.ce.leader.number) in raced

    def _claims_agreement(self):
        leader = self.ce.leader
        return set(leader.cursors) == set(self.kernels) and all(
            leader.is_current(fe)
            and cursor.installed == leader.log.head
            and not cursor.report.outcome.holding
            for fe, cursor in leader.cursors.items()
        )

    def _check_steady_routes(self):
        """Even through a reboot that gives their nexthop ids to other gateways."""
        for fe, kernel in self.kernels.items():
            for slot in self.steady.keys() & kernel.slots.keys():
                if kernel.forwarding(slot) != self.steady[slot]:
                    self.violations.append(f"at {self.world.now:.3f} fe{fe} misroutes {slot}")

    def _fe_kernel(self):
        def removed(slot):
            if not self._meddling and (slot in self.steady or self.changes[slot] == 1):
                self.violations.append(f"at {self.world.now:.3f} the unchanged route {slot} was removed")

        kernel = Kernel()
        kernel.on_removal = removed
        return kernel

    def _boot(self):
        """The steady routes come back with their nexthop ids dealt anew."""
        self.kernel = Kernel(queue_limit=self.random.choice([10, 1000]))
        self.kernel.set_lineage(self.random.randbytes(4).hex())
        self.changes.update(list(self.changes))
        self.kernel.on_removal = self.kernel.on_addition = lambda slot: self.changes.update([slot])
        self.kernel.apply([link(index) for index in (STEADY_LINK, *FLAPPING_LINKS)])
        ids = self.random.sample([101, 102, 103], 3)
        self.kernel.apply([nexthop(each, STEADY_LINK, bytes([10, 0, 0, n])) for n, each in enumerate(ids)])
        self.kernel.apply(
            [route(bytes([192, 0, n, 0]), 24, nhid=ids[n % 3]).request() for n in range(STEADY_ROUTES)]
        )

    def _some_route(self):
        draw = self.random
        destination = bytes([198, 18, draw.randrange(40), 0]) + bytes(draw.choice([0, 0, 12]))
        if draw.random() < 0.3:
            return route(destination, draw.choice([24, 25]), nhid=draw.randint(1, 3))
        device = draw.choice([STEADY_LINK, *FLAPPING_LINKS])
        return route(
            destination, draw.choice([24, 25]), device=device, gateway=bytes([10, 0, 0, draw.randrange(3)])
        )

    def _some_change(self):
        draw = self.random
        kind = draw.random()
        if kind < 0.04:
            return link(draw.choice(FLAPPING_LINKS), draw.random() < 0.7)
        if kind < 0.14:
            hop = nexthop(
                draw.randint(1, 3), draw.choice(FLAPPING_LINKS), bytes([10, 0, 0, draw.randrange(3)])
            )
            return hop if draw.random() < 0.7 else kinds.removal(hop)
        chosen = self._some_route()
        if kind < 0.4:
            return chosen.removal_of_first()
        modes = [REPLACE, REPLACE, APPEND] + [0] * (chosen.family == codec.INET)
        return chosen.request(CREATE | draw.choice(modes))

    def _burst(self):
        def change():
            self.kernel.apply([self._some_change()])
            self.ce.wake()

        spread = self.random.choice([0, 0.05, 0.5])
        for _ in range(self.random.choice([1, 3, 20])):
            self.world.at(self.world.now + self.random.uniform(0, spread), change)

    def _flap(self):
        states = self.random.choice([[False], [True], [False, True]])
        self.kernel.apply([link(self.random.choice(FLAPPING_LINKS), up) for up in states])
        self.ce.wake()

    def _blink(self):
        """One FE's port loses its carrier, and so its nexthops, too briefly for the CE to hear."""
        index, fe = self.random.choice(FLAPPING_LINKS), self.random.choice(list(self.kernels))
        self._meddling = True
        self.kernels[fe].apply(list(map(kinds.removal, self.kernels[fe].nexthops(index))))
        self._meddling = False
        if fe in self.fes:
            self.fes[fe].follower.suspect(index)
            self.fes[fe].wake()

    def _drift(self):
        fe = self.random.choice(list(self.kernels))
        junk = route(bytes([203, 0, 113, self.random.randrange(4)]), 32, device=STEADY_LINK, gateway=bytes(4))
        self._meddling = True
        self.kernels[fe].apply([junk.request(), self._some_route().removal_of_first()])
        self._meddling = False
        if fe in self.fes:
            self.fes[fe].follower.suspect()
            self.fes[fe].wake()

    def _partition(self):
        host = self.random.choice([self.ce, *self.fes.values()]).host
        self.world.cut.add(host)
        self.world.at(self.world.now + self.random.uniform(0.1, 4.5), lambda: self.world.cut.discard(host))

    def _start_fe(self, fe):
        self.fes[fe] = Fe(self.world, fe, self.kernels[fe])

    def _crash_fe(self):
        fe = self.random.choice(list(self.kernels))
        if daemon := self.fes.pop(fe, None):
            self.random.choice([daemon.kill, daemon.leave])()
            if self.random.random() < 0.3:
                self.kernels[fe] = self._fe_kernel()
            self.world.at(self.world.now + self.random.uniform(0, 4), functools.partial(self._start_fe, fe))

    def _crash_ce(self):
        def restart():
            self.ce = Ce(self.world, self.kernel, self.log_bytes)

        if self.ce.alive:
            self.ce.kill()
            self.world.at(self.world.now + self.random.uniform(0, 4), restart)

    def _reboot(self):
        if self.ce.alive:
            self._crash_ce()
            self._boot()


def attempt(seed):
    try:
        Scenario(seed, is_large=bool(seed % 2)).run()
    except Exception as error:
        return f"seed {seed}: {error!r}"
    return ""


def many(seeds, first):
    """The deterministic simulation, seed after seed."""
    with multiprocessing.Pool() as pool:
        failures = list(filter(None, pool.imap(attempt, range(first, first + seeds), 10)))
    return {"ok": not failures, "passed": seeds - len(failures), "failures": failures}
