"""BGP's messages, as far as a session manager has to understand them (RFC 4271, 4724, 4760, 6793)."""

import re
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

OPEN, UPDATE, NOTIFICATION, KEEPALIVE, REFRESH = range(1, 6)
MARKER, HEADER_BYTES, MAX_BYTES = b"\xff" * 16, 19, 4096
IPV4, IPV6 = 1, 2
HEADER_ERROR, OPEN_ERROR, UPDATE_ERROR, HOLD_EXPIRED, STATE_ERROR, CEASE = range(1, 7)
SHUTDOWN, UNCONFIGURED, RESET, REJECTED, COLLISION = 2, 3, 4, 5, 7
_UNICAST, _AS_TRANS = 1, 23456
_MULTIPROTOCOL, _ROUTE_REFRESH, _GRACEFUL_RESTART, _FOUR_OCTETS = 1, 2, 64, 65
_EXTENDED_MESSAGES = 6
_PASSED_ON = (5, _EXTENDED_MESSAGES, 9, 73, 75)
"""What asks nothing more of a manager: extended next hops and messages, roles, and two names."""
AS_PATH, NEXT_HOP, _REACH, _UNREACH = 2, 3, 14, 15
_BITS = {IPV4: 32, IPV6: 128}

Path = bytes | tuple[bytes, bytes]
"""A route's attributes; with its next hop beside them if it came in MP_REACH_NLRI."""


class Notification(Exception):
    """What is wrong with the peer, in the RFC's terms."""

    def __init__(self, code: int, subcode: int = 0, data: bytes = b"") -> None:
        super().__init__(f"{code}/{subcode}")
        self.code, self.subcode, self.data = code, subcode, data

    def message(self) -> bytes:
        return message(
            NOTIFICATION, (bytes([self.code, self.subcode]) + self.data)[: MAX_BYTES - HEADER_BYTES]
        )


def message(kind: int, body: bytes = b"") -> bytes:
    return MARKER + struct.pack("!HB", HEADER_BYTES + len(body), kind) + body


@dataclass(frozen=True)
class Restart:
    seconds: int = 0
    restarting: bool = False
    families: dict[int, bool] = field(default_factory=dict)
    """Each with whether its forwarding has gone on."""


@dataclass(frozen=True)
class Open:
    asn: int
    hold: int
    identifier: bytes
    families: tuple[int, ...] = (IPV4,)
    four_octets: bool = True
    refresh: bool = True
    restart: Restart | None = None
    others: tuple[tuple[int, bytes], ...] = ()
    """Further capabilities, each with its value."""

    @property
    def longest(self) -> int:
        """The longest message that its sender takes (RFC 8654)."""
        return 2**16 - 1 if _EXTENDED_MESSAGES in dict(self.others) else MAX_BYTES

    def message(self) -> bytes:
        found = [(_MULTIPROTOCOL, struct.pack("!HxB", family, _UNICAST)) for family in self.families]
        found += [(_ROUTE_REFRESH, b"")] * self.refresh + [
            (_FOUR_OCTETS, self.asn.to_bytes(4))
        ] * self.four_octets
        if self.restart:
            each = (struct.pack("!HBB", f, _UNICAST, kept << 7) for f, kept in self.restart.families.items())
            found.append(
                (
                    _GRACEFUL_RESTART,
                    (self.restart.restarting << 15 | self.restart.seconds).to_bytes(2) + b"".join(each),
                )
            )
        capabilities = b""
        for code, value in (*found, *self.others):  # a name too long to fit is left out
            capabilities += (bytes([code, len(value)]) + value) * (len(capabilities) + len(value) < 250)
        options = bytes([2, len(capabilities)]) + capabilities if found else b""
        asn = self.asn if self.asn < 2**16 else _AS_TRANS
        return message(
            OPEN, struct.pack("!BHH4sB", 4, asn, self.hold, self.identifier, len(options)) + options
        )

    @staticmethod
    def parse(body: bytes) -> "Open":
        version, asn, hold, identifier, length = struct.unpack_from("!BHH4sB", body)
        if version != 4:
            raise Notification(OPEN_ERROR, 1, b"\0\4")
        options, width = body[10:], 1
        if length and options[:1] == b"\xff":  # RFC 9072
            length, options, width = int.from_bytes(options[1:3]), options[3:], 2
        if length != len(options):
            raise Notification(OPEN_ERROR)
        capabilities: list[tuple[int, bytes]] = []
        for kind, value in _pairs(options, width):
            if kind != 2:
                raise Notification(OPEN_ERROR, 4)
            capabilities += _pairs(value, 1)
        named = dict(capabilities)
        offered = [value for code, value in capabilities if code == _MULTIPROTOCOL]
        if any(len(each) != 4 for each in [*offered, named.get(_FOUR_OCTETS, bytes(4))]):
            raise Notification(OPEN_ERROR)
        if hold in (1, 2):
            raise Notification(OPEN_ERROR, 6)
        if not any(identifier):
            raise Notification(OPEN_ERROR, 3)
        families = tuple(
            f for f in _BITS if any((each[:2], each[3]) == (f.to_bytes(2), _UNICAST) for each in offered)
        )
        return Open(
            int.from_bytes(named[_FOUR_OCTETS]) if _FOUR_OCTETS in named else asn, hold, identifier,
            families if offered else (IPV4,), _FOUR_OCTETS in named, _ROUTE_REFRESH in named,
            _restart(named[_GRACEFUL_RESTART]) if _GRACEFUL_RESTART in named else None,
            tuple(sorted(each for each in capabilities if each[0] in _PASSED_ON)),
        )  # fmt: skip


def _pairs(data: bytes, width: int) -> Iterator[tuple[int, bytes]]:
    while data:
        end = 1 + width + int.from_bytes(data[1 : 1 + width])
        if end > len(data):
            raise Notification(OPEN_ERROR)
        yield data[0], data[1 + width : end]
        data = data[end:]


def _restart(value: bytes) -> Restart:
    if len(value) % 4 != 2:
        raise Notification(OPEN_ERROR)
    listed = struct.iter_unpack("!HBB", value[2:])
    families = {family: bool(flags & 0x80) for family, kind, flags in listed if kind == _UNICAST}
    return Restart(int.from_bytes(value[:2]) & 0xFFF, bool(value[0] & 0x80), families)


def refresh_family(body: bytes) -> int:
    return int.from_bytes(body[:2]) if body[2:] == bytes([0, _UNICAST]) else 0


def _prefix_pattern(length: int) -> bytes:
    """A prefix with no bit set past its length."""
    last = b"".join(re.escape(bytes([value])) for value in range(0, 256, 1 << -length % 8))
    return re.escape(bytes([length])) + b".{%d}" % (length // 8) + (b"[%s]" % last if length % 8 else b"")


CLEAN_PREFIXES = {
    family: re.compile(
        b"|".join(map(_prefix_pattern, sorted(range(bits + 1), key=lambda n: abs(n - usual)))), re.S
    )
    for family, bits, usual in ((IPV4, 32, 24), (IPV6, 128, 48))
}


def prefixes(family: int, data: bytes) -> list[bytes]:
    """Each as on the wire: its length, and its bytes."""
    found: list[bytes] = CLEAN_PREFIXES[family].findall(data)
    if sum(map(len, found)) == len(data):
        return found
    found = []
    while data:
        length, size = data[0], (data[0] + 7) // 8
        if length > _BITS[family] or size >= len(data):
            raise Notification(UPDATE_ERROR, 10)
        spare = -length % 8
        found.append(data[:1] + (int.from_bytes(data[1 : 1 + size]) >> spare << spare).to_bytes(size))
        data = data[1 + size :]
    return found


def attributes(data: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """Each one's type, its value, and the whole of it."""
    while data:
        start = 4 if data[0] & 0x10 else 3
        end = start + int.from_bytes(data[2:start])
        if end > len(data):
            raise Notification(UPDATE_ERROR, 1)
        yield data[1], data[start:end], data[:end]
        data = data[end:]


@dataclass
class Update:
    withdrawn: list[tuple[int, list[bytes]]] = field(default_factory=list)
    announced: list[tuple[int, Path, list[bytes]]] = field(default_factory=list)
    end_of: int = 0
    """The family whose End-of-RIB this is."""

    @staticmethod
    def parse(body: bytes) -> "Update":
        """What the attributes mean is left to bgpd, which gets them unchanged."""
        first = 4 + int.from_bytes(body[:2])
        last = first + int.from_bytes(body[first - 2 : first])
        if last > len(body):
            raise Notification(UPDATE_ERROR, 1)
        update, others, special = Update(end_of=IPV4 if len(body) == 4 else 0), b"", dict[int, bytes]()
        for kind, value, whole in attributes(body[first:last]):
            if kind not in (_REACH, _UNREACH):
                others += whole
            elif special.setdefault(kind, whole) is not whole:
                raise Notification(UPDATE_ERROR, 1)
            elif len(value) < 3 or (kind == _REACH and len(value) < 5 + int.from_bytes(value[3:4])):
                raise Notification(UPDATE_ERROR, 9, whole)
        if first > 4:
            update.withdrawn.append((IPV4, prefixes(IPV4, body[2 : first - 2])))
        for kind, value, whole in attributes(b"".join(special.values())):
            family = int.from_bytes(value[:2])
            if family not in _BITS or value[2] != _UNICAST:
                continue
            try:
                found = prefixes(family, value[3 if kind == _UNREACH else 5 + value[3] :])
            except Notification:
                raise Notification(UPDATE_ERROR, 9, whole) from None
            if kind == _REACH:
                update.announced.append((family, (others, value[4 : 4 + value[3]]), found))
            elif found:
                update.withdrawn.append((family, found))
            elif len(body) == 4 + len(whole):
                update.end_of = family
        if last < len(body):
            update.announced.append((IPV4, others, prefixes(IPV4, body[last:])))
        return update


def _runs(found: Iterable[bytes], room: int) -> Iterator[bytes]:
    run = bytearray()
    for prefix in found:
        if run and len(run) + len(prefix) > room:
            yield bytes(run)
            run.clear()
        run += prefix
    if run:
        yield bytes(run)


def _multiprotocol(kind: int, family: int, rest: bytes) -> bytes:
    value = struct.pack("!HB", family, _UNICAST) + rest
    return (
        bytes([0x80, kind, len(value)]) if len(value) < 256 else struct.pack("!BBH", 0x90, kind, len(value))
    ) + value


def _update(withdrawn: bytes, attributes: bytes, announced: bytes = b"") -> bytes:
    return message(
        UPDATE, len(withdrawn).to_bytes(2) + withdrawn + len(attributes).to_bytes(2) + attributes + announced
    )


def announce(family: int, path: Path, found: Iterable[bytes]) -> bytes:
    if isinstance(path, bytes):
        return b"".join(_update(b"", path, run) for run in _runs(found, MAX_BYTES - 23 - len(path)))
    others, hop = path
    runs = _runs(found, MAX_BYTES - 32 - len(others) - len(hop))
    return b"".join(
        _update(b"", _multiprotocol(_REACH, family, bytes([len(hop)]) + hop + b"\0" + run) + others)
        for run in runs
    )


def withdraw(family: int, found: Iterable[bytes]) -> bytes:
    runs = _runs(found, MAX_BYTES - 30)
    return b"".join(
        _update(run, b"") if family == IPV4 else _update(b"", _multiprotocol(_UNREACH, family, run))
        for run in runs
    )


def end_of_rib(family: int) -> bytes:
    return _update(b"", b"" if family == IPV4 else _multiprotocol(_UNREACH, family, b""))
