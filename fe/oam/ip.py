"""BFD over IP: single hop (RFC 5881), multihop (RFC 5883), a bundle's members (RFC 7130), and echoes."""

import ipaddress
import struct
import time
from collections import Counter
from collections.abc import Callable

import msgspec

from fe.oam import bfd
from fe.oam.bfd import Control, Invalid, Parameters
from fe.oam.driver import Driver
from fe.oam.latency import Probes
from fe.oam.messages import Placed
from fe.oam.sockets import StampedSocket
from forz.formats import packets
from forz.formats.packets import UDP, Malformed
from forz.protocol.declared import BFD_PORTS, ECHO_PORT, MICRO, MULTIHOP, BfdSession
from forz.protocol.services import BfdState

MICRO_MAC = bytes.fromhex("01005e900001")
_AUTHENTICATION = {"": 0, "keyed-sha1": bfd.KEYED_SHA1, "meticulous-keyed-sha1": bfd.METICULOUS_SHA1}
_ECHO = struct.Struct("!IIQ")
"""The session's discriminator, a number, and the time at which it was made."""
_KINDS = {port: kind for kind, port in BFD_PORTS.items()}


def _parameters(wanted: BfdSession) -> Parameters:
    return Parameters(
        wanted.transmit, wanted.receive, wanted.multiplier, wanted.passive or not wanted.control,
        wanted.shutdown, _AUTHENTICATION[wanted.authentication], wanted.key_id, wanted.key.encode(),
    )  # fmt: skip


class IpSession:
    def __init__(self, owner: "IpSessions", key: str, placed: Placed, now: float) -> None:
        self.key, self._owner = key, owner
        self.probes, self.next_echo = Probes(), now
        self._mac = b""
        self._place(placed)
        self.running = owner.driver.add(_parameters(placed.session), self, now, placed.session.discriminator)
        self._source_port = 49152 + self.running.row
        self.configure(placed, now)

    def configure(self, placed: Placed, now: float) -> None:
        self._place(placed)
        self._owner.driver.rename(self.running, placed.session.discriminator)
        self._owner.driver.change(
            self.running, now, lambda: self.running.session.configure(_parameters(placed.session))
        )

    def frame(self, packet: bytes) -> bytes:
        return self._udp(self.peer, BFD_PORTS[self.wanted.kind], packet) if self.wanted.control else b""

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
    ) -> None:
        self.driver, self.on_change = driver, on_change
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
            self.driver.remove(session.running)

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
        if (
            session is None or not session.wanted.control
        ):  # Linux has it too, and punts it if it is the router's
            self.driver.invalid["unknown_session"] += packet[7 if six else 8] == 255 or kind == MULTIHOP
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
                self._punt(port, frame)
                raise Invalid("unknown_session")
            self.driver.receive(session.running, control, now, (port, frame))
            session.heard_from(frame[6:12], now)
        except Invalid as error:
            self.driver.invalid[error.args[0]] += 1

    def send_echoes(self, now: float) -> None:
        for session in self._echoing.values():
            if session.next_echo <= now:
                session.next_echo = now + session.wanted.echo / 1e6
                if session.can_send():
                    self._echoes.send(session.port, session.echo())
        self.next_echo = min((each.next_echo for each in self._echoing.values()), default=float("inf"))

    def timed(self, frame: bytes, when: int, *, sent: bool) -> None:
        """An echo, with the kernel's time for it."""
        start = 14 + (20 if frame[12:14] == packets.IPV4 else 40) + 8
        if len(frame) >= start + _ECHO.size:
            discriminator, number, _ = _ECHO.unpack_from(frame, start)
            running = self.driver.by_discriminator.get(discriminator)
            if running and isinstance(running.carrier, IpSession):
                (running.carrier.probes.left if sent else running.carrier.probes.back)(number, when)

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
