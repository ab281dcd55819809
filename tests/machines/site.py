"""The guide's machines, switches and hosts. The switches are bridges in a namespace of their own.

ce1   fe1   fe2   fe3      eth1 of each is on the control switch, and eth2 on the data switch
       |     |     |       eth3
       h1    h2    h3      host hN is a namespace, with 10.0.N.2 and the gateway 10.0.N.1
"""

import contextlib
import os
import re
import socket
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from nem.lab import wiring
from tests.lab.harness import eventually, running, unique_name
from tests.machines.guest import Guest

_ETH_P_ALL = 3
_MOST_FRAMES = 100_000


class Site:
    def __init__(self, rig, home):
        self.hosts, self.guests = rig.hosts, {}
        self._switch, self._home = rig.switch, home
        for name in ("control", "data"):
            wiring.bridge(self._switch.node, name)

    def add(self, name, hardware, disk):
        networks = {1: "control", 2: "data"}
        if name.startswith("fe"):
            networks[3] = f"cable{name[2:]}"
            wiring.join(self._switch.node, networks[3], [f"h{name[2:]}"])
        taps = {number: f"{name}-eth{number}" for number in networks}
        for number, tap in taps.items():
            self._switch.ip(
                f"tuntap add {tap} mode tap",
                f"link set {tap} mtu {1600 if number == 2 else 1500} master {networks[number]} up",
            )
        guest = self.guests[name] = Guest(name, hardware, disk, self._home / name, self._switch, taps)
        guest.power_on()
        return guest

    def replace(self, name, disk):
        """With a new machine on the same cables."""
        old = self.guests[name]
        old.cut_power()
        home = self._home / f"{name}-new"
        guest = self.guests[name] = Guest(name, old.hardware, disk, home, self._switch, old.taps)
        guest.power_on()
        guest.await_boot()
        return guest

    def on_each(self, work, names=None):
        """Does `work(guest)` on all of them at once."""
        with ThreadPoolExecutor() as pool:
            return list(pool.map(work, [self.guests[name] for name in names or self.guests]))

    def forwards(self, source, sink, seconds=300):
        """Waits until packets of the full size cross the router, both ways."""
        eventually(lambda: self.hosts[source].pings(f"10.0.{sink[1:]}.2", "-W3 -M do -s 1472"), seconds)

    def carries_tcp(self, source, sink):
        """The hosts leave checksums and segmentation to the cards, so this tries those too."""
        data = os.urandom(300_000)
        with (
            self.hosts[sink].socket() as listener,
            self.hosts[source].socket() as sender,
            ThreadPoolExecutor() as pool,
        ):
            listener.settimeout(120)
            listener.bind((f"10.0.{sink[1:]}.2", 0))
            listener.listen()
            sender.settimeout(120)
            sender.connect(listener.getsockname())
            pool.submit(sender.sendall, data)
            with listener.accept()[0] as receiver, receiver.makefile("rb") as stream:
                receiver.settimeout(120)
                assert stream.read(len(data)) == data

    @contextlib.contextmanager
    def pinging(self, source, sink):
        """Yields a list, which afterwards has the numbers of the pings that got no answer."""
        self.forwards(source, sink)
        lost = []
        with tempfile.NamedTemporaryFile("r") as log, open(log.name, "w") as out:
            ping = self.hosts[source].spawn(f"ping -n -i 0.1 -w 3600 10.0.{sink[1:]}.2", stdout=out)

            def answered():
                return {int(n) for n in re.findall(r"icmp_seq=(\d+) ttl", Path(log.name).read_text())}

            try:
                eventually(answered)
                yield lost
                last = max(answered()) + 20
                eventually(lambda: max(answered()) > last + 20, 120)
                lost += sorted(set(range(1, last)) - answered())
            finally:
                ping.kill()
                ping.wait()

    @contextlib.contextmanager
    def capture(self, tap):
        """Yields a list, which gets the frames on that card's cable."""
        frames, stopping = [], threading.Event()

        def collect():
            while len(frames) < _MOST_FRAMES:
                try:
                    frames.append(sock.recv(2**16))
                except TimeoutError:
                    if stopping.is_set():
                        return

        with self._switch.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as sock:
            with self._switch.node.entered():
                sock.bind((tap, _ETH_P_ALL))
            sock.settimeout(0.02)
            thread = threading.Thread(target=collect)
            thread.start()
            try:
                yield frames
            finally:
                stopping.set()
                thread.join()


@contextlib.contextmanager
def built():
    hosts = {
        f"h{n}": {"addresses": {"eth0": [f"10.0.{n}.2/24"]}, "routes": [f"default via 10.0.{n}.1"]}
        for n in (1, 2, 3)
    }
    links = [{"ends": [f"{host}:eth0", f"switch:{host}"]} for host in hosts]
    with (
        tempfile.TemporaryDirectory(prefix="forz-machines-") as home,
        running({"name": unique_name(), "host": hosts | {"switch": {}}, "link": links}) as rig,
    ):
        site = Site(rig, Path(home))
        try:
            yield site
        finally:
            for guest in site.guests.values():
                guest.cut_power()
