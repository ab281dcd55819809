"""Real daemons under faults, with routes churning and numbered packets flowing.

All the while the CE is asked what `forz status --check` would say. A *silent loss* is a fault during which it
passed although no packet had arrived for the dead interval plus 5 s. A *false alarm* is one after which it
failed with the router at rest, or a harmless one during which it named a fault of the networks.
"""

import contextlib
import itertools
import math
import os
import random
import select
import signal
import threading
import time
from collections import Counter, defaultdict

from forz.errors import ForzError
from forz.linux import tap
from forz.linux.namespace import Namespace
from forz.netlink import codec
from tests.lab import bulk
from tests.lab.harness import PORTS, Box, eventually, running, standard

TARGET = "198.51.100.9"
GRACE, FULL_SIZE, AT_REST = 5, 1472, 1.5
CUTS_TRAFFIC = (
    "long_partition", "dead_data_link", "blocked_fabric", "small_mtu", "deaf_to_an_fe", "deaf_to_the_ce",
    "new_interface", "new_address", "deleted_vif", "hung_daemon",
)  # fmt: skip
HARMLESS = ("stall", "loss", "short_partition", "duplication", "reordering", "drift", "bad_disk")


@contextlib.contextmanager
def in_background(action):
    """Calls `action` over and over."""
    done = threading.Event()

    def repeat():
        while not done.is_set():
            action()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


class Chaos:
    def __init__(self, lab, seed, dead_interval):
        self.lab, self.draw, self._dead_interval = lab, random.Random(seed), dead_interval
        self._churn_draw = random.Random(seed + 1)
        self._prefixes = bulk.prefixes(20_000)
        self._switch = Box(lab, lab.lab.switches[""])
        lab.h3.ip(f"addr add {TARGET}/32 dev lo")
        self._route_to_target()
        bulk.write(lab.ce, self._prefixes)
        self._addresses = itertools.count()

    def churn(self):
        draw = self._churn_draw
        some = draw.sample(self._prefixes, draw.choice([1, 10, 500]))
        with contextlib.suppress(OSError):  # the CE is rebooting
            bulk.write(
                self.lab.ce,
                some,
                draw.randint(2, 4),
                draw.choice([codec.NEWROUTE, codec.NEWROUTE, codec.DELROUTE]),
            )
        time.sleep(draw.expovariate(20))

    def _route_to_target(self):
        """The route by a gateway outlasts a loss of carrier, which takes the nexthop object."""
        identity = self.draw.randint(1, 3)
        self.lab.ce.ip(f"route replace {TARGET} via 10.0.3.2 metric 9")
        self.lab.ce.ip(
            f"nexthop add id {identity} via 10.0.3.2 dev {PORTS[3]}", f"route add {TARGET} nhid {identity}"
        )

    def _victim(self):
        return self.draw.choice(list(self.lab.elements.values()))

    def crash(self):
        victim = self._victim()
        victim.stop(signal.SIGKILL)
        time.sleep(self.draw.uniform(0, 5 if victim is self.lab.ce else 0.5))
        victim.start()
        eventually(victim.status)

    def stall(self):
        victim = self._victim()
        victim.send(signal.SIGSTOP)
        time.sleep(self.draw.uniform(0, 1.5))
        victim.send(signal.SIGCONT)

    def _lose(self, percent, seconds):
        victim = self._victim()
        victim.lose(percent)
        time.sleep(seconds)
        victim.lose(0)

    def loss(self):
        self._lose(self.draw.choice([1, 10, 20]), 3)

    def short_partition(self):
        self._lose(100, self.draw.uniform(0.1, 1.4))

    def long_partition(self):
        self._lose(100, self._dead_interval + self.draw.uniform(0, 3))

    def _outlast_the_grace(self):
        time.sleep(self._dead_interval + GRACE + self.draw.uniform(1, 3))

    def _on_the_switch(self, element, change, undo):
        self._switch.ip(f"link set data0-{element.element.spec.id} {change}")
        self._outlast_the_grace()
        self._switch.ip(f"link set data0-{element.element.spec.id} {undo}")

    def _deafen(self, victim, match):
        victim.deafen(match)
        self._outlast_the_grace()
        victim.deafen()

    def dead_data_link(self):
        self._on_the_switch(self._victim(), "down", "up")

    def small_mtu(self):
        self._on_the_switch(self.draw.choice(self.lab.fes), "mtu 1500", "mtu 9100")

    def blocked_fabric(self):
        self._deafen(self.lab.fe2, "udp dport 4789")

    def deaf_to_an_fe(self):
        self._deafen(self.lab.fe1, "ip saddr 172.30.0.2")

    def deaf_to_the_ce(self):
        self._deafen(self.draw.choice(self.lab.fes), "ip saddr 172.30.0.201")

    def _address(self, machine, device):
        (held,) = machine.show(f"-4 addr show dev {device}")[0]["addr_info"]
        return held["local"], held["prefixlen"]

    def new_interface(self):
        victim = self._victim()
        machine, port = victim.machine, f"ctl0-{victim.element.spec.id}"
        address, length = self._address(machine, "ctl0")
        mac = machine.link("ctl0")["address"]
        machine.ip("link del ctl0")
        time.sleep(self.draw.uniform(0, 5))
        peer = f"peer name ctl0 mtu 9100 address {mac} netns {machine.node.netns}"
        self._switch.ip(f"link add {port} up mtu 9100 master ctl0 type veth {peer}")
        self._restarts(victim, f"addr add {address}/{length} dev ctl0", "link set ctl0 up")

    def new_address(self):
        victim = self._victim()
        address, length = self._address(victim.machine, "data0")
        new = f"{address.rpartition('.')[0]}.{10 + next(self._addresses) % 150}/{length}"
        self._restarts(victim, "-4 addr flush dev data0", f"addr add {new} dev data0")

    def _restarts(self, victim, *commands):
        before = victim.log.count("started as id")
        victim.machine.ip(*commands)
        eventually(lambda: victim.log.count("started as id") > before)

    def deleted_vif(self):
        self.lab.ce.ip(f"link del {PORTS[1]}")
        eventually(lambda: self.lab.ce.link(PORTS[1]))

    def hung_daemon(self):
        victim = self.draw.choice(self.lab.fes)
        victim.send(signal.SIGSTOP)
        self._outlast_the_grace()
        victim.send(signal.SIGCONT)

    def bad_disk(self):
        """A daemon restarts while it can write no state file."""
        victim = self._victim()
        state = victim.machine.node.home / "state"
        obstacles = [state / f"{name}.new" for name in ("ports", "paths", "roster")]
        for each in obstacles:
            each.mkdir()
        assert victim.forz("restart").returncode == 0
        for each in obstacles:
            each.rmdir()

    def route_again(self):
        """As a routing daemon would, after a loss of carrier."""
        self.lab.settle(60)
        eventually(lambda: all(port["carrier"] for port in self.lab.ce.client.stream("ports")))
        self.lab.ce.ip("nexthop flush")
        self._route_to_target()

    def _detour(self, verb):
        """A fifth of what one element sends on the control network takes a slow way round, or both ways."""
        with contextlib.closing(Namespace(self._switch.node.path)) as namespace:
            detour = tap.attach(namespace, "detour", 9000)
        self._switch.ip(
            "link set detour up mtu 9100 master ctl0",
            "link set detour type bridge_slave learning off flood off mcast_flood off",
        )
        hook = f'type filter hook ingress device "ctl0-{self._victim().element.spec.id}" priority 0'
        rule = f'numgen random mod 5 == 0 {verb} to "detour"'
        self._switch.run("nft -f -", f"table netdev detour {{\nchain divert {{ {hook}; {rule}; }}\n}}\n")

        def carry():
            if select.select([detour], [], [], 0.1)[0]:
                time.sleep(0.03)
                for frame in reversed(tap.read(detour, 1000)):
                    os.write(detour, frame)

        with in_background(carry):
            time.sleep(3)
            self._switch.run("nft delete table netdev detour")
        os.close(detour)
        self._switch.ip("link del detour")

    def duplication(self):
        self._detour("dup")

    def reordering(self):
        self._detour("fwd")

    def drift(self):
        fe = self.draw.choice(self.lab.fes)
        bulk.write(fe, self.draw.sample(self._prefixes, 50), host=1)
        bulk.write(fe, self.draw.sample(self._prefixes, 50), kind=codec.DELROUTE)

    def reboot(self):
        self.lab.ce.reboot()
        eventually(
            lambda: all(self.lab.ce.status(fe.name).get("state") == "stale" for fe in self.lab.fes), 60
        )
        self._route_to_target()
        bulk.write(self.lab.ce, self._prefixes)
        self.lab.ce.client.call("end-hold")


FAULTS = ("crash", "crash", "reboot", *HARMLESS, *CUTS_TRAFFIC)


class Checks:
    """Each answer of the CE, with when it was asked for and when it came."""

    def __init__(self, ce):
        self._ce, self.answers = ce, []

    def ask(self):
        start, status = time.monotonic(), {"in_sync": False, "faults": []}
        with contextlib.suppress(ForzError):
            status = self._ce.status()
        self.answers.append((start, time.monotonic(), status["in_sync"], status["faults"]))
        time.sleep(0.1)

    def passed_during_a_loss(self, arrivals, seconds):
        """An answer counts if the loss began that long before it was asked for, and outlasted it."""
        gaps = [(a + seconds, b) for a, b in itertools.pairwise([*arrivals, math.inf]) if b - a > seconds]
        return any(ok and a < start and end < b for start, end, ok, _ in self.answers for a, b in gaps)


def run(seconds, seed, transport, dead_interval=3, faults=FAULTS):
    """Crashes, loss, partitions, dead links and more, for real daemons."""
    tally, order = defaultdict(Counter), []
    wrong = {"disagreements": [], "silent_losses": [], "false_alarms": []}
    with running(standard(transport=transport) | {"dead_interval": dead_interval}) as lab:
        chaos, end = Chaos(lab, seed, dead_interval), time.monotonic() + seconds
        while time.monotonic() < end:
            order = order or chaos.draw.sample(faults, len(faults))
            fault, checks, at_rest = order.pop(), Checks(lab.ce), Checks(lab.ce)
            lab.settle(60)
            eventually(lambda: lab.h1.pings(TARGET))
            with lab.traffic(target=TARGET, size=FULL_SIZE) as stream, in_background(checks.ask):
                # While routes change, the check may fail for that alone, and would hide a silent loss.
                with contextlib.nullcontext() if fault in CUTS_TRAFFIC else in_background(chaos.churn):
                    getattr(chaos, fault)()
                    time.sleep(0.5)
                eventually(lambda: lab.ce.status()["in_sync"], 60)
                if fault in CUTS_TRAFFIC:
                    chaos.route_again()
                lab.settle(60)
            findings = {
                "disagreements": len({bulk.digest(each) for each in lab.elements.values()}) != 1,
                "silent_losses": checks.passed_during_a_loss(stream.arrivals, dead_interval + GRACE),
            }
            with in_background(at_rest.ask):
                time.sleep(AT_REST)
            named = fault in HARMLESS and any(found for *_, found in checks.answers)
            findings["false_alarms"] = named or not all(ok for _, _, ok, _ in at_rest.answers)
            for kind in (each for each, found in findings.items() if found):
                wrong[kind].append(fault)
            is_long = any(b - a > dead_interval + GRACE for a, b in itertools.pairwise(stream.arrivals))
            tally[fault].update(times=1, sent=stream.sent, lost=stream.lost, long_losses=is_long)
    lossless = not any(counts["lost"] for fault, counts in tally.items() if fault not in CUTS_TRAFFIC)
    return {"ok": lossless and not any(wrong.values()), **wrong, "faults": tally}
