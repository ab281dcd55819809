"""A far end of BFD and of an LSP, written from the RFCs. It uses no code of Forz's."""

import contextlib
import hashlib
import select
import socket
import struct
import threading
import time
from types import SimpleNamespace

from tests.lab.harness import eventually

ADMIN_DOWN, DOWN, INIT, UP = range(4)
P, F, C, A, D, M = (1 << n for n in range(5, -1, -1))
CC, CV, LM, DM, FM = 0x22, 0x23, 0x0A, 0x0C, 0x58
_LAYOUT = "!BBBBLLLLL"


def mac_of(box, link):
    return bytes.fromhex(box.link(link)["address"].replace(":", ""))


def decode(packet):
    first, second, *rest = struct.unpack_from(_LAYOUT, packet)
    names = ("multiplier", "length", "mine", "yours", "desired", "required", "echo")
    return SimpleNamespace(
        version=first >> 5, diagnostic=first % 32, state=second >> 6, flags=second % 64, raw=packet,
        **dict(zip(names, rest, strict=True)),
    )  # fmt: skip


class Neighbor:
    """RFC 5880's state machine. Its attributes may be changed while it runs, for ten minutes at most."""

    def __init__(self, host):
        self.mac, self.heard = mac_of(host, "eth0"), []
        self.state, self.diagnostic, self.flags, self.multiplier = DOWN, 0, 0, 100
        self.mine, self.yours = 0x1234, 0
        self.desired, self.required, self.echo = 100_000, 100_000, 0
        self.speaks = self.answers_polls = True
        self._wire = host.socket(socket.AF_PACKET, socket.SOCK_RAW)
        self._wire.bind(("eth0", 3))
        self._ends, self._thread = time.monotonic() + 600, threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._ends = 0
        self._thread.join()
        self._wire.close()

    def packet(self, **changes):
        own = SimpleNamespace(**(vars(self) | changes))
        numbers = own.mine, own.yours, own.desired, own.required, own.echo
        return struct.pack(
            _LAYOUT, 32 + own.diagnostic, own.state * 64 + own.flags, own.multiplier, 24, *numbers
        )

    def tick(self):
        self.send(self.packet())

    def next(self, **wanted):
        """The first packet from now on that has these fields."""
        start = len(self.heard)
        return eventually(lambda: next(e for e in self.heard[start:] if wanted.items() <= vars(e).items()))

    def during(self, seconds, listed=None):
        """What comes in so long, and how long that really was. Only silence and rates need this."""
        listed = self.heard if listed is None else listed
        began, start = time.monotonic(), len(listed)
        time.sleep(seconds)
        return listed[start:], time.monotonic() - began

    def synchronise(self):
        """Until the router has taken all that was sent, and all that it sent before has come."""
        start = len(self.heard)
        self.send(self.packet(flags=self.flags | P))
        return eventually(lambda: next(each for each in self.heard[start:] if each.flags & F))

    def hear(self, packet, **more):
        told = decode(packet)
        vars(told).update(more)
        self.yours = told.mine
        if self.state == DOWN:
            self.state = {DOWN: INIT, INIT: UP}.get(told.state, DOWN)
        elif self.state != ADMIN_DOWN:
            has_fallen = told.state == ADMIN_DOWN or (told.state, self.state) == (DOWN, UP)
            self.state = DOWN if has_fallen else UP if told.state >= INIT else self.state
        if told.flags & P and self.speaks and self.answers_polls:
            self.send(self.packet(flags=self.flags | F))
        self.heard.append(told)

    def _run(self):
        due = 0
        while time.monotonic() < self._ends:
            with contextlib.suppress(OSError):  # its link is down
                if select.select([self._wire], [], [], 0.02)[0]:
                    frame, (_, _, way, *_) = self._wire.recvfrom(2000)
                    if way != socket.PACKET_OUTGOING:
                        self.take(frame)
                if self.speaks and time.monotonic() > due:
                    due = time.monotonic() + 0.09
                    self.tick()


class IpNeighbor(Neighbor):
    """Over IPv4, on host n. With a `key` it uses Meticulous Keyed SHA1."""

    def __init__(self, host, n, router, port=3784, key=b""):
        super().__init__(host)
        self.router, self.port, self.key, self.tag = router, port, key, b""
        self.ends = bytes([10, 0, n, 2, 10, 0, n, 1])
        self.echoes, self.loops_echoes, self.sequence = [], True, 2**32 - 5

    def send(self, packet, ttl=255, source=None, sequence=None):
        if self.key:
            self.sequence += 1
            number = (self.sequence if sequence is None else sequence) % 2**32
            packet = (
                bytes([packet[0], packet[1] | A, packet[2], 52])
                + packet[4:]
                + struct.pack("!3BxL", 5, 28, 1, number)
            )
            packet += hashlib.sha1(packet + self.key.ljust(20, b"\0")).digest()
        ends = bytes(source or self.ends[:4]) + self.ends[4:]
        head = struct.pack("!HH4xBB", 0x45C0, 28 + len(packet), ttl, 17)
        check = 0xFFFF - int.from_bytes(head + ends) % 0xFFFF
        udp = struct.pack("!4H", 49999, self.port, 8 + len(packet), 0) + packet
        self._wire.send(self.router + self.mac + self.tag + b"\x08\0" + head + check.to_bytes(2) + ends + udp)

    def take(self, frame):
        source, port = struct.unpack_from("!HH", frame, 34)
        if frame[12:14] != b"\x08\0" or frame[23] != 17:
            return
        if port == self.port:
            self.hear(frame[42:], ttl=frame[22], source_port=source, ends=frame[26:34], to=frame[:6])
        elif port == 3785:
            self.echoes.append(frame)
            if self.loops_echoes:
                self._wire.send(frame[6:12] + self.mac + self.tag + frame[12:])


class LspNeighbor(Neighbor):
    """It sends with the label 200 + n, and gets 100 + n."""

    def __init__(self, host, n=1):
        super().__init__(host)
        self.classes = set()
        self.n, self.tag, self.messages, self.data = n, b"", {each: [] for each in (CV, LM, DM, FM)}, []

    def send_labelled(self, entries, payload, tag=None):
        stack = b"".join(each.to_bytes(4) for each in entries)
        frame = bytes.fromhex("01005e900000") + self.mac + (self.tag if tag is None else tag) + b"\x88\x47"
        self._wire.send((frame + stack + payload).ljust(60, b"\0"))

    def send(self, message, channel=CC):
        self.send_labelled(
            [200 + self.n << 12 | 0xEFF, 0xDF01], struct.pack("!HH", 0x1000, channel) + message
        )

    def take(self, frame):
        top, second, _, channel = struct.unpack_from("!LLHH", frame, 14)
        if frame[12:14] != b"\x88\x47" or top >> 12 != 100 + self.n:
            return
        if top & 0x100 or second >> 12 != 13:
            self.data.append(frame)
        elif channel == CC:
            self.hear(frame[26:], gal=second)
        elif channel in self.messages:
            self.classes.add(top >> 9 & 7)
            self.messages[channel].append(frame[26:])

    def next_message(self, channel, where=bool):
        start = len(self.messages[channel])
        return eventually(lambda: next(filter(where, self.messages[channel][start:])))

    def ask(self, channel, query):
        """The response, cut to its length."""
        start = len(self.messages[channel])
        self.send(query, channel)
        found = eventually(lambda: next(e for e in self.messages[channel][start:] if e[8:12] == query[8:12]))
        return found[: int.from_bytes(found[2:4])]
