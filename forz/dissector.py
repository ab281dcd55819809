"""A scapy layer for the Forz protocol. Importing this module binds it to Forz's usual ports.

    >>> from scapy.all import rdpcap
    >>> import forz.dissector
    >>> forz.dissector.use_key_file("/etc/forz/key")
    >>> rdpcap("control.pcap")[0].show()

With no key, only the header of an encrypted message is shown.
For TCP, read with `session=TCPSession` to get whole messages.
"""

# mypy: allow-untyped-calls

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

try:
    from scapy.fields import (
        ByteEnumField,
        ByteField,
        FieldLenField,
        IntField,
        LongField,
        PacketLenField,
        PacketListField,
        ShortEnumField,
        ShortField,
        StrField,
        TrailerField,
        XByteField,
        XIntField,
        XLongField,
        XStrFixedLenField,
    )
    from scapy.layers.inet import TCP, UDP
    from scapy.layers.l2 import Ether
    from scapy.packet import Packet, Raw, bind_bottom_up, bind_layers
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "forz.dissector needs scapy. Install it with: pip install scapy", name=error.name
    ) from None

from forz.errors import Rejected
from forz.mirror import kinds
from forz.netlink import codec
from forz.protocol import envelope, management, payload
from forz.protocol.envelope import Type
from forz.protocol.frames import OFFLOAD_BYTES
from forz.protocol.keys import read_keys
from forz.replication.log import EntryType

UDP_PORTS = (7200, 7201, 7202, 7204, 7205, 7210, 7211, 7212)
TCP_PORT = 7203
_GROUPS = {envelope.ALL: "all", envelope.ALL_CES: "all CEs", envelope.ALL_FES: "all FEs"}
_COMPRESSED = (Type.REPORT, Type.BLOCKS, Type.ANSWER, Type.SHARE, Type.SOLICIT, Type.ANNOUNCE, Type.ORDER)
_CHANGES = (EntryType.CHANGES, EntryType.EXTENSIONS)
_keys: dict[int, bytes] = {}


def use_key_file(path: str | Path) -> None:
    """Decrypt what is dissected from now on with these keys too."""
    _keys.update(read_keys(Path(path)).by_id)


def _netlink(data: bytes) -> list[str]:
    verbs = {0: "new", 1: "del", 2: "get"}
    return [f"{verbs.get(each[4] & 3, '?')} {kinds.line(each, {})}" for each in codec.split(data)]


class _Body(StrField):
    """Kept as bytes, so that a packet can be rebuilt; shown decoded."""

    def i2repr(self, pkt: Any, x: bytes) -> str:
        return repr(pkt.decoded())


class ForzBody(Packet):
    """A payload that is msgpack or Netlink."""

    name = "Forz body"
    fields_desc = [_Body("body", b"")]

    def decoded(self) -> Any:
        """A dict for msgpack, a list of lines for Netlink, or the bytes if they are neither."""
        try:
            return self._decoder()(self.body)
        except (Rejected, ValueError, TypeError):
            return self.body

    def _decoder(self) -> Callable[[bytes], Any]:
        kind = getattr(self.underlayer, "type", None)
        if kind == Type.NEIGHBOR:
            return _netlink
        return (lambda data: payload.unpack(payload.expand(data))) if kind in _COMPRESSED else payload.unpack


class ForzLog(ForzBody):
    name = "Forz log entry"
    fields_desc = [
        XLongField("epoch", 0),
        LongField("sequence", 0),
        ByteEnumField("kind", 1, {each.value: each.name for each in EntryType}),
        XByteField("effects", 0),
        IntField("routes", 0),
        _Body("body", b""),
    ]

    def _decoder(self) -> Callable[[bytes], Any]:
        return lambda data: (_netlink if self.kind in _CHANGES else payload.unpack)(payload.expand(data))


class ForzFrame(Packet):
    name = "Forz frame"
    fields_desc = [
        IntField("ifindex", 0),
        FieldLenField("length", None, length_of="frame", adjust=lambda _, size: size + OFFLOAD_BYTES),
        XStrFixedLenField("offload", bytes(OFFLOAD_BYTES), OFFLOAD_BYTES),
        PacketLenField("frame", Ether(), Ether, length_from=lambda pkt: pkt.length - OFFLOAD_BYTES),
    ]

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return b"", s


class ForzData(Packet):
    name = "Forz DATA"
    fields_desc = [PacketListField("frames", [], ForzFrame)]


class Forz(Packet):
    name = "Forz"
    __slots__ = ["_is_sealed"]
    fields_desc = [
        ByteField("version", envelope.PLAIN),
        ByteEnumField("type", Type.HELLO, {each.value: each.name for each in Type}),
        ShortField("ne", 1),
        ShortField("source", 0),
        ShortEnumField("destination", envelope.ALL, _GROUPS),
        XIntField("key_id", 0),
        XLongField("run", 0),
        LongField("counter", 0),
        TrailerField(XStrFixedLenField("tag", bytes(envelope.TAG_BYTES), envelope.TAG_BYTES)),
    ]

    def pre_dissect(self, s: bytes) -> bytes:
        self._is_sealed = s[0] == envelope.ENCRYPTED
        if self._is_sealed and len(s) >= envelope.OVERHEAD and (key := _keys.get(int.from_bytes(s[8:12]))):
            with contextlib.suppress(Rejected):
                s = s[: envelope.HEADER.size] + envelope.decrypt(s, key) + s[-envelope.TAG_BYTES :]
                self._is_sealed = False
        return s

    def do_build(self) -> bytes:
        """What was decrypted is encrypted again."""
        data, size = bytes(super().do_build()), envelope.HEADER.size
        if self.version != envelope.ENCRYPTED or Raw in self.layers()[1:2] or self.key_id not in _keys:
            return data
        return envelope.encrypt(data[:size], data[size : -envelope.TAG_BYTES], _keys[self.key_id])

    def guess_payload_class(self, payload: bytes) -> type[Packet]:
        if self._is_sealed:
            return Raw
        return {Type.DATA: ForzData, Type.LOG: ForzLog}.get(self.type, ForzBody)

    def mysummary(self) -> str:
        return str(self.sprintf("Forz %type% NE %ne% %source% > %destination%"))


class ForzStream(Packet):
    """One message on a TCP connection, followed by any others in the segment."""

    name = "Forz over TCP"
    fields_desc = [
        FieldLenField("length", None, length_of="message", fmt="I"),
        PacketLenField("message", Forz(), Forz, length_from=lambda pkt: pkt.length),
    ]

    def guess_payload_class(self, payload: bytes) -> type[Packet]:
        return ForzStream

    @classmethod
    def tcp_reassemble(cls, data: bytes, *_: object) -> Packet | None:
        offset = 0
        while offset + 4 <= len(data):
            offset += 4 + int.from_bytes(data[offset : offset + 4])
        return cls(data) if offset == len(data) else None


for _port in UDP_PORTS:
    bind_layers(UDP, Forz, dport=_port)
for _port in management.PORTS.values():
    bind_bottom_up(UDP, Forz, sport=_port)
bind_layers(TCP, ForzStream, sport=TCP_PORT)
bind_layers(TCP, ForzStream, dport=TCP_PORT)
