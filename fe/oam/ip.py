"""BFD over IP: single hop (RFC 5881), multihop (RFC 5883), a bundle's members (RFC 7130), and echoes."""

import ipaddress
import struct
import time
from collections import Counter
from collections.abc import Callable, Iterator

import msgspec

from fe.oam import bfd
from fe.oam.bfd import Control, Invalid, Parameters
from fe.oam.driver import Driver
from fe.oam.latency import Probes
from fe.oam.messages import MICRO_MAC, RELAYED, Placed
from fe.oam.sockets import StampedSocket
from forz.formats import packets
from forz.formats.packets import UDP, Malformed
from forz.protocol.declared import BFD_PORTS, ECHO_PORT, LEAST_ECHO, MICRO, MULTIHOP, SINGLE_HOP, BfdSession
from forz.protocol.services import BfdState

_AUTHENTICATION = {"": 0, "keyed-sha1": bfd.KEYED_SHA1, "meticulous-keyed-sha1": bfd.METICULOUS_SHA1}
_ECHO = struct.Struct("!IIQ")
"""The session's discriminator, a number, and the time at which it was made."""
_KINDS = {port: kind for kind, port in BFD_PORTS.items()}


def _parameters(wanted: BfdSession) -> Parameters:
    echo = LEAST_ECHO * bool(wanted.echo) if wanted.echo_receive is None else wanted.echo_receive
    return Parameters(
        wanted.transmit, wanted.receive, wanted.multiplier, wanted.passive or not wanted.control,
        wanted.shutdown, _AUTHENTICATION[wanted.authentication], wanted.key_id, wanted.key.encode(),
        echo * (wanted.kind == SINGLE_HOP),
    )  # fmt: skip


class IpSession:
    def __init__(self, owner: "IpSessions", key: str, placed: Placed, now: float) -> None:
        self.key, self._owner = key, owner
        self.probes, self.next_echo = Probes(), now
        self.unanswered: int | None = None
        """The echoes sent since the last that came back. None until one has."""
        self._mac = b""
        self._place(placed)
        self.running = owner.driver.add(_parameters(placed.session), self, now, placed.session.discriminator)
        self._source_port = 49152 + self.running.row
        if (
            peers := placed.session.resumed
        ) and self.running.session.discriminator == placed.session.discriminator:
            self.running.session.resume(
                Control(0, bfd.UP, 0, *peers[:2], placed.session.discriminator, *peers[2:], 0, b"")
            )
            owner.driver.keep_alive(self.running, now)
        self.configure(placed, now)

    def configure(self, placed: Placed, now: float) -> None:
        self._place(placed)
        self._owner.driver.rename(self.running, placed.session.discriminator)
        self._owner.driver.change(
            self.running, now, lambda: self.running.session.configure(_parameters(placed.session))
        )

    def frame(self, packet: bytes) -> bytes:
        """With no daemon, a multihop session may have moved to another FE, which this one must not upset."""
        may_have_moved = self.wanted.kind == MULTIHOP and self.running.failed and self._owner.is_alone()
        is_silent = may_have_moved or not self.wanted.control
        return b"" if is_silent else self._udp(self.peer, BFD_PORTS[self.wanted.kind], packet)

    @property
    def echoes_detect(self) -> bool:
        """Whether they are RFC 5880's Echo function, and not only a measure."""
        return self.wanted.control and not self.wanted.echo_unasked

    def echo_interval(self) -> int:
        """0 while it must send none."""
        session = self.running.session
        if not self.echoes_detect:
            return self.wanted.echo
        least = session.remote.required_echo if session.remote and session.state == bfd.UP else 0
        return least and max(least, self.wanted.echo)

    def echo(self) -> bytes:
        """Addressed to ourselves, so that any neighbour that forwards IP sends it straight back."""
        now = time.time_ns()
        return self._udp(
            self.source,
            ECHO_PORT,
            _ECHO.pack(self.running.session.discriminator, self.probes.start(now) & 0xFFFFFFFF, now),
        )

    def can_send(self) -> bool:
        return bool(self._mac and self.source and self.port)

    def changed(self, now: float) -> None:
        self._owner.on_change(self.key)

    def heard_from(self, mac: bytes, now: float) -> None:
        """So that a neighbour's new address needs no daemon."""
        if mac != self._mac and self.wanted.kind not in (MICRO, MULTIHOP):
            self._mac = mac
            self._owner.driver.change(self.running, now)

    def _place(self, placed: Placed) -> None:
        self.wanted, self.port = placed.session, placed.port
        self.peer, self.source = (
            ipaddress.ip_address(placed.session.peer).packed,
            bytes.fromhex(placed.source),
        )
        self._own_mac = bytes.fromhex(placed.own_mac)
        self._mac = MICRO_MAC if placed.session.kind == MICRO else bytes.fromhex(placed.next_mac) or self._mac

    def _udp(self, destination: bytes, port: int, body: bytes) -> bytes:
        if not self.can_send():
            return b""
        datagram = struct.pack("!4H", self._source_port, port, 8 + len(body), 0) + body
        pseudo = packets.pseudo_header(self.source, destination, UDP, len(datagram))
        packet = packets.ip(self.source, destination, UDP, packets.with_checksum(datagram, 6, pseudo), 255)
        return self._mac + self._own_mac + packets.ethertype(packet) + packet


class IpSessions:
    def __init__(
        self,
        driver: Driver,
        echoes: StampedSocket,
        on_change: Callable[[str], None],
        punt: Callable[[int, bytes], None],
        is_alone: Callable[[], bool],
    ) -> None:
        self.driver, self.on_change, self.is_alone = driver, on_change, is_alone
        self.elsewhere: set[str] = set()
        self.all: dict[str, IpSession] = {}
        self.links: Counter[int] = Counter()
        """How many sessions run on each."""
        self._echoes, self._punt = echoes, punt
        self._by_address: dict[tuple[str, int, bytes, bytes], IpSession] = {}
        self._echoing: dict[str, IpSession] = {}
        self.next_echo = float("inf")

    def set(self, key: str, placed: Placed, now: float) -> None:
        if session := self.all.get(key):
            self._unlist(session)
            session.configure(placed, now)
        else:
            session = self.all[key] = IpSession(self, key, placed, now)
        self._by_address[_address(session)] = session
        self.links[session.port] += 1
        if placed.session.echo:
            self._echoing[key], self.next_echo = session, now

    def drop(self, key: str) -> None:
        if session := self.all.pop(key, None):
            self._unlist(session)
            self.driver.remove(session.running, silently=key in self.elsewhere)

    def reconsider(self) -> Iterator[None]:
        """A daemon has come, so those that kept silent without one may speak."""
        for key in [key for key, each in self.all.items() if each.wanted.kind == MULTIHOP]:
            if key in self.all:
                self.driver.change(self.all[key].running, time.monotonic())
            yield

    def _unlist(self, session: IpSession) -> None:
        self._by_address.pop(_address(session), None)
        self._echoing.pop(session.key, None)
        self.links[session.port] -= 1

    def receive(self, port: int, frame: bytes, now: float) -> None:
        try:
            packet = packets.in_frame(frame)
        except Malformed:
            return
        six = packet[0] >> 4 == 6
        source, destination, start = (
            (packet[8:24], packet[24:40], 40) if six else (packet[12:16], packet[16:20], 4 * (packet[0] & 15))
        )
        datagram = packet[start:]
        kind = _KINDS.get(int.from_bytes(datagram[2:4]), "")
        session = self._by_address.get((kind, 0 if kind == MULTIHOP else port, source, destination))
        session = session or self._by_discriminator(kind, port, datagram[16:20], destination)
        if session is None or not session.wanted.control:  # Linux has it too, and punts or relays it
            ends = map(ipaddress.ip_address, (source, destination))
            is_relayed = kind == MULTIHOP and "{} {} {}".format(kind, *ends) in self.elsewhere
            self.driver.invalid["unknown_session"] += (
                packet[7 if six else 8] == 255 or kind == MULTIHOP
            ) and not is_relayed
            return
        try:
            pseudo = packets.pseudo_header(source, destination, UDP, len(datagram))
            unfinished = (
                int.from_bytes(datagram[6:8]) == int.from_bytes(pseudo) % 0xFFFF
            )  # left to an offload
            if not 8 <= int.from_bytes(datagram[4:6]) == len(datagram):
                raise Invalid("length")
            if (six or any(datagram[6:8])) and not unfinished and packets.checksum(pseudo + datagram):
                raise Invalid("checksum")
            control = Control.parse(datagram[8:])
            if packet[7 if six else 8] < (session.wanted.least_ttl if kind == MULTIHOP else 255):
                raise Invalid("ttl")
            if control.yours not in (0, session.running.session.discriminator, session.running.former):
                if not frame.startswith(RELAYED):
                    self._punt(port, frame)
                raise Invalid("unknown_session")
            self.driver.receive(session.running, control, now, (port, frame))
            session.heard_from(frame[6:12], now)
        except Invalid as error:
            self.driver.invalid[error.args[0]] += 1

    def _by_discriminator(self, kind: str, port: int, yours: bytes, local: bytes) -> IpSession | None:
        """A peer's address may change while its session lasts."""
        running = self.driver.by_discriminator.get(int.from_bytes(yours))
        found = running.carrier if running and isinstance(running.carrier, IpSession) else None
        is_meant = found and _address(found) == (kind, 0 if kind == MULTIHOP else port, found.peer, local)
        return found if is_meant else None

    def send_echoes(self, now: float) -> None:
        for session in self._echoing.values():
            if session.next_echo <= now:
                self._send_echo(session, now)
        self.next_echo = min((each.next_echo for each in self._echoing.values()), default=float("inf"))

    def _send_echo(self, session: IpSession, now: float) -> None:
        """It counts echoes and not time, so that a stall of this process fails nothing."""
        interval, running = session.echo_interval(), session.running
        session.next_echo = now + (interval or session.wanted.echo) / 1e6
        if not (interval and session.can_send()):
            session.unanswered = session.unanswered and 0
        elif session.echoes_detect and (session.unanswered or 0) >= session.wanted.multiplier:
            session.unanswered = 0
            self.driver.change(running, now, lambda: running.session.fail(bfd.ECHO_FAILED))
        else:
            session.unanswered = None if session.unanswered is None else session.unanswered + 1
            self._echoes.send(session.port, session.echo())

    def timed(self, frame: bytes, when: int, *, sent: bool) -> None:
        """An echo, with the kernel's time for it."""
        start = 14 + (20 if frame[12:14] == packets.IPV4 else 40) + 8
        if len(frame) >= start + _ECHO.size:
            discriminator, number, _ = _ECHO.unpack_from(frame, start)
            running = self.driver.by_discriminator.get(discriminator)
            if running and isinstance(running.carrier, IpSession):
                (running.carrier.probes.left if sent else running.carrier.probes.back)(number, when)
                running.carrier.unanswered = running.carrier.unanswered if sent else 0

    def describe(self, key: str, now: float) -> BfdState:
        session = self.all[key]
        return msgspec.structs.replace(
            self.driver.describe(key, session.running, now),
            echoes_sent=session.probes.sent,
            echoes_received=session.probes.returned,
            **session.probes.summary(time.time_ns()),
        )


def _address(session: IpSession) -> tuple[str, int, bytes, bytes]:
    kind = session.wanted.kind
    return kind, 0 if kind == MULTIHOP else session.port, session.peer, session.source
