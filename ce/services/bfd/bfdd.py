"""The messages between FRR's bfdd and a data plane. They are big-endian, with times in microseconds."""

import ipaddress
import struct
from typing import NamedTuple

from forz.protocol.declared import MULTIHOP, SINGLE_HOP, BfdSession
from forz.protocol.services import BfdState

HEADER = struct.Struct("!BxHHH")
ECHO_REQUEST, ECHO_REPLY, ADD, DELETE, STATE_CHANGE, REQUEST_COUNTERS, COUNTERS = range(7)
_SESSION = struct.Struct("!I16s16s6IBBxxI64s")
_MULTIHOP, _ECHO, _IPV6, _PASSIVE, _SHUTDOWN = 0x01, 0x08, 0x10, 0x20, 0x40
_STATES = ("admin_down", "down", "init", "up")


class Request(NamedTuple):
    session: BfdSession
    """With the port that bfdd names, if it is one of the router's, and with bfdd's discriminator."""
    interface: str


def message(kind: int, identity: int, body: bytes) -> bytes:
    return HEADER.pack(1, kind, identity, HEADER.size + len(body)) + body


def parse_session(body: bytes) -> Request:
    """Raises ValueError or struct.error."""
    flags, source, peer, mine, transmit, receive, echo, echo_receive, _, ttl, multiplier, index, name = (
        _SESSION.unpack_from(body)
    )
    size = 16 if flags & _IPV6 else 4
    session = BfdSession(
        peer=str(ipaddress.ip_address(peer[:size])),
        local=str(ipaddress.ip_address(source[:size])) if any(source) else "",
        kind=MULTIHOP if flags & _MULTIHOP else SINGLE_HOP,
        port=index,
        transmit=transmit,
        receive=receive,
        multiplier=multiplier,
        passive=bool(flags & _PASSIVE),
        shutdown=bool(flags & _SHUTDOWN),
        least_ttl=ttl if flags & _MULTIHOP else 0,
        echo=max(echo, 10_000) if flags & _ECHO and not flags & _MULTIHOP else 0,
        discriminator=mine,
        echo_receive=echo_receive,
    )
    return Request(session, name.partition(b"\0")[0].decode(errors="replace"))


def state_change(discriminator: int, session: BfdState) -> bytes:
    remote = session.remote
    intervals = (round(1000 * each) for each in (remote.transmit_ms, remote.receive_ms, remote.echo_ms))
    meant = session.state == "down" and remote.state == "admin_down"  # bfdd's clients take that as no failure
    state = 0 if meant else _STATES.index(session.state)
    flags = (remote.flags & 0x08) >> 3 | remote.flags & 0x02
    fields = (
        discriminator,
        remote.discriminator,
        flags,
        *intervals,
        state,
        remote.diagnostic,
        remote.multiplier,
    )
    return message(STATE_CHANGE, 0, struct.pack("!6I3Bx", *fields))


def counters(identity: int, discriminator: bytes, session: BfdState | None) -> bytes:
    counts = (
        (session.received, session.sent, session.echoes_received, session.echoes_sent)
        if session
        else (0,) * 4
    )
    pairs = (
        each for count, size in zip(counts, (24, 24, 16, 16), strict=True) for each in (count * size, count)
    )
    padding = message(ECHO_REPLY, 0, bytes(16)) * 2  # bfdd makes room in its buffer only after every third
    return padding + message(
        COUNTERS, identity, discriminator[:4].ljust(8, b"\0") + struct.pack("!8Q", *pairs)
    )
