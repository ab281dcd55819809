"""The product's own lab, with what tests need to poke it and to watch it.

h1 - fe1-p1 [ ce1 ] fe2-p1 - h3        host hN is 10.0.N.2 and fd00:N::2
h2 - fe1-p2 [     ] fe2-p2 - h4        the router is 10.0.N.1 and fd00:N::1
"""

import contextlib
import difflib
import itertools
import json
import select
import shlex
import signal
import socket
import subprocess
import sys
import threading
import time
import urllib.request

from nem.contracts.support import eventually as eventually
from nem.contracts.support import unique_name as unique_name
from nem.files.tomlfile import Section
from nem.lab import record, routing, spec, wiring
from nem.lab.lab import Lab
from tests.lab.logs import Logs

PORTS = {1: "fe1-p1", 2: "fe1-p2", 3: "fe2-p1", 4: "fe2-p2"}
FAR = {socket.AF_INET: "198.51.100.0/24", socket.AF_INET6: "2001:db8::/32"}
"""A probe makes every host but its sender hold these, so that it shows where the router sends them."""
SLOW_TO_START = ["--dead-interval", "30"]
"""For an FE that must not be given up while it restarts, which takes seconds on a busy machine."""
FORZ = [sys.executable, "-P", "-m", "nem"]


def becomes(read, wanted, seconds=45.0):
    def check():
        found = read()
        assert found == wanted, f"{found!r} is not {wanted!r}"
        return True

    eventually(check, seconds)


def forz(*arguments, timeout=200, **options):
    return subprocess.run(
        [*FORZ, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options
    )


def family_of(address):
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def standard(ce_flags=(), fe_flags=(), transport="tcp"):
    """The lab file, as the tables that TOML would give."""
    addresses = {n: lambda last, n=n: [f"10.0.{n}.{last}/24", f"fd00:{n}::{last}/64"] for n in PORTS}
    return {
        "name": unique_name(),
        "transport": transport,
        "ce": {
            "ce1": {
                "id": 201,
                "flags": list(ce_flags),
                "addresses": {PORTS[n]: addresses[n](1) for n in PORTS},
            }
        },
        "fe": {f"fe{n}": {"id": n, "flags": list(fe_flags)} for n in (1, 2)},
        "host": {
            f"h{n}": {
                "addresses": {"eth0": addresses[n](2)},
                "routes": [f"default via 10.0.{n}.1", f"::/0 via fd00:{n}::1"],
            }
            for n in PORTS
        },
        "link": [{"ends": [f"h{n}:eth0", port.replace("-", ":")]} for n, port in PORTS.items()],
    }


class Box:
    """A namespace."""

    def __init__(self, rig, node):
        self.rig, self.node = rig, node

    def attempt(self, command, stdin=None):
        arguments = self.node.command(shlex.split(command) if isinstance(command, str) else command)
        return subprocess.run(arguments, input=stdin, capture_output=True, text=True, timeout=600)

    def run(self, command, stdin=None):
        done = self.attempt(command, stdin)
        assert done.returncode == 0, f"{self.node.name}: {command}: {done.stderr}{done.stdout}"
        return done.stdout

    def spawn(self, command, **options):
        arguments = self.node.command(shlex.split(command) if isinstance(command, str) else command)
        self.rig.lab.processes.append(subprocess.Popen(arguments, text=True, **options))
        return self.rig.lab.processes[-1]

    def ip(self, *commands):
        for command in commands:
            self.run(f"ip {command}")

    def show(self, what):
        return json.loads(self.attempt(f"ip -j {what}").stdout or "[]")

    def link(self, name):
        return next(iter(self.show(f"link show dev {name}")), None)

    def has_carrier(self, name):
        return "LOWER_UP" in self.link(name)["flags"]

    def socket(self, *arguments):
        with self.node.entered():
            return socket.socket(*arguments)

    def ping(self, target, options=""):
        return self.attempt(f"ping -n -c1 -W1 {options} {target}").stdout

    def pings(self, target, options=""):
        return " 1 received" in self.ping(target, options)

    def reply(self, target, options=""):
        """For a packet that must get through the first time. `ping` is for polling, and waits briefly."""
        return self.ping(target, f"-W10 {options}")

    def is_answered(self, target, options=""):
        return " 1 received" in self.reply(target, options)

    def frr(self, config):
        self.rig.lab.processes += routing.start_frr(self.node, config)

    def bird(self, config):
        self.rig.lab.processes.append(routing.start_bird(self.node, config))

    def vtysh(self, command):
        return json.loads(self.run(["vtysh", "-c", f"{command} json"]))

    def tables(self):
        """Routes, nexthops, rules and addresses as iproute2 shows them, which owes nothing to Forz."""
        lines = []
        for family in ("-4", "-6"):
            shown = self.show(f"{family} -d route show table all")
            for route in shown:
                route.pop("expires", None)
            own = [
                r
                for r in shown
                if r["protocol"] != "kernel" or (r["type"] == "unicast" and r["dst"] != "fe80::/64")
            ]
            lines += sorted(own, key=lambda route: (route["table"], route["dst"]))
            lines += self.show(f"{family} rule")
        for nexthop in self.show("nexthop"):
            nexthop.get("resilient_args", {}).pop("unbalanced_time", None)
            lines.append(nexthop)
        held = [
            (link["ifname"], a["local"], a["prefixlen"])
            for link in self.show("addr")
            for a in link["addr_info"]
        ]
        return [json.dumps(line, sort_keys=True) for line in lines + sorted(held)]

    def probe(self, target, flows=4, patience=0.2):
        """The hosts that get UDP sent from here to `target`. With many flows, the address varies too.

        The first packet has `patience` seconds to arrive.
        """
        family = family_of(target)
        with contextlib.ExitStack() as stack:
            sinks = {}
            for name, host in self.rig.hosts.items():
                host.attempt(f"ip route {'del' if host is self else 'replace'} local {FAR[family]} dev lo")
                sink = stack.enter_context(host.socket(family, socket.SOCK_DGRAM))
                sink.bind(("", 7777))
                sinks[sink] = name
            start = socket.inet_pton(family, target)
            for flow in range(flows):
                address = socket.inet_ntop(family, start[:-1] + bytes([start[-1] + flow * (flows > 4)]))
                with self.socket(family, socket.SOCK_DGRAM) as sender:
                    sender.sendto(b"probe", (address, 7777))
            reached = set()
            while ready := select.select(list(sinks), [], [], 0.2 if reached else patience)[0]:
                reached.update(sinks[sink] for sink in ready if sink.recv(64))
            return reached

    def reaches(self, target, *hosts, flows=4, seconds=45.0):
        becomes(lambda: self.probe(target, flows), set(hosts), seconds)


class Element(Box):
    """A daemon. As a `Box`, it is its router namespace."""

    def __init__(self, rig, element):
        super().__init__(rig, element.router)
        self.element, self.name, self.client = element, element.name, element.client
        self.machine = Box(rig, element.machine)

    @property
    def log(self):
        """On a shared lab, only what was written during this test."""
        return self.rig.logs.since_check(self.name)

    def start(self):
        self.element.start()

    def send(self, number):
        self.element.process.send_signal(number)

    def stop(self, number=signal.SIGTERM):
        self.send(number)
        return self.element.process.wait(60)

    def restart(self):
        self.stop(signal.SIGKILL)
        self.start()

    def reboot(self):
        """The router namespace, and all that ran in it, is lost."""
        self.stop(signal.SIGKILL)
        record.end_processes([self.node.path])
        subprocess.run(["ip", "netns", "delete", self.node.netns], check=True)
        wiring.create(self.node)
        self.start()

    def set_flag(self, flag, value):
        self.element.arguments[self.element.arguments.index(flag) + 1] = str(value)

    def forz(self, *arguments):
        return forz("--socket", self.client.path, *arguments)

    def status(self, name=None):
        report = self.client.call("status")
        return report if name is None else next((e for e in report["elements"] if e["name"] == name), {})

    def has_fes_in_sync(self):
        """Which may be so while a lost CE fails the check."""
        return {each["state"] for each in self.status()["elements"] if each["role"] == "fe"} == {"in_sync"}

    def metrics(self):
        """Of a daemon that has --metrics 9470."""
        with self.machine.node.entered(), urllib.request.urlopen("http://127.0.0.1:9470/metrics") as page:
            return page.read().decode()

    def deafen(self, match=""):
        """Drop what arrives at its machine and matches, in place of what was dropped before."""
        chain = f"chain in {{ type filter hook input priority 0; {match} drop; }};" if match else ""
        self.machine.run(
            "nft -f -", f"table inet deaf\ndelete table inet deaf\ntable inet deaf {{ {chain} }}\n"
        )

    def lose(self, percent):
        """Drop this share of what comes from the control network."""
        share = f"numgen random mod 100 < {percent}" * (percent < 100)
        self.deafen(f'iifname "ctl0" {share}' * bool(percent))


class Rig:
    def __init__(self, lab):
        self.lab = lab
        self.hosts = {name: Box(self, node) for name, node in lab.hosts.items()}
        self.elements = {name: Element(self, element) for name, element in lab.elements.items()}
        self.fes = [each for each in self.elements.values() if each.element.spec.role == "fe"]
        vars(self).update(self.hosts | self.elements)
        self.ce = self.elements.get("ce1")
        self.logs = Logs(lab.record.directory, lab.hosts)

    def expect_error(self, pattern):
        """Lets the daemons log errors that match this regular expression, until the test ends."""
        self.logs.expect(pattern)

    def print_logs(self):
        for name in self.logs.news():
            print(f"--- {name}\n{self.logs.since_check(name)[-3000:]}", file=sys.stderr)

    def settle(self, seconds=30):
        result = eventually(lambda: self.ce.client.call("wait", timeout=seconds), seconds)
        assert result["installed"], (
            self.ce.forz("status").stdout + self.ce.forz("verify", "--timeout", 5).stdout
        )

    def agree(self, seconds=45.0):
        def check():
            wanted = self.ce.tables()
            for fe in self.fes:
                held = fe.tables()
                assert held == wanted, "\n".join(difflib.unified_diff(wanted, held, "ce1", fe.name, n=1))
            return True

        eventually(check, seconds)

    @contextlib.contextmanager
    def traffic(self, source="h1", sink="h3", target="10.0.3.2", size=4, pause=0.002):
        """Packets flow from before the block until after it, however short it is."""
        stream = Stream(getattr(self, source), getattr(self, sink), target, size, pause)
        try:
            stream.await_sending(10)
            yield stream
            stream.await_sending(10)
        finally:
            stream.stop()


class Stream:
    """Numbered UDP packets, about 500 a second, for an hour at most."""

    def __init__(self, source, sink, target, size=4, pause=0.002):
        self.sent, self.received, self._size, self._pause = 0, [], size, pause
        self.arrivals = [time.monotonic()]
        self._sender = source.socket(family_of(target), socket.SOCK_DGRAM)
        self._sink = sink.socket(family_of(target), socket.SOCK_DGRAM)
        self._sink.bind((target, 0))
        self._sink.setblocking(False)
        self._sink.setsockopt(socket.SOL_SOCKET, 33, 2**23)  # SO_RCVBUFFORCE, for the burst after a stall
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def _run(self):
        while not self._stopping.wait(self._pause) and self.sent < 1_800_000:
            self._sender.sendto(self.sent.to_bytes(4).ljust(self._size), self._sink.getsockname())
            self.sent += 1
            self._collect()

    def _collect(self):
        with contextlib.suppress(BlockingIOError):
            while True:
                self.received.append(int.from_bytes(self._sink.recv(4)))
                self.arrivals.append(time.monotonic())

    def await_sending(self, count):
        goal = self.sent + count
        eventually(lambda: self.sent >= goal, 60)

    def stop(self):
        self._stopping.set()
        self._thread.join()
        while len(self.received) < self.sent and select.select([self._sink], [], [], 3)[0]:
            self._collect()
        self._sender.close()
        self._sink.close()

    def longest_gap(self):
        """When it began and how long it lasted, for finding the cause of a loss in the logs."""
        start, end = max(itertools.pairwise(self.arrivals), key=lambda pair: pair[1] - pair[0])
        began = time.strftime("%X", time.localtime(time.time() - time.monotonic() + start))
        return f"{end - start:.2f} s from {began}"

    @property
    def lost(self):
        assert len(set(self.received)) == len(self.received), "packets came twice"
        return self.sent - len(self.received)


@contextlib.contextmanager
def running(tables, *, start=True):
    """A lab, which fails at its end if a daemon has logged an error. See `Rig.expect_error`."""
    with Lab(spec.parse(Section(tables, "test"))).building() as lab:
        rig = Rig(lab)
        try:
            if start:
                lab.start()
            yield rig
        finally:
            rig.print_logs()
        rig.logs.check()
