"""One element's ESP associations and policies in a kernel: transport mode, AES-GCM, 64-bit sequence numbers.

They are told from others' by a number made of the element's name: an association has it as its `reqid`, and a
policy as a source port with the mask 0, which matches every port. An association has its peer's id there.
"""

import socket
import struct
import zlib

from forz.formats.packets import UDP
from forz.linux import netlink
from forz.linux.namespace import Namespace
from forz.linux.netlink import Monitor, Netlink
from forz.netlink import codec
from forz.netlink.codec import BODY, INET
from forz.protocol.esp import BLOCKED, Association, State, Way

_NEW_SA, _DELETE_SA, _GET_SA, _DELETE_POLICY, _GET_POLICY, _SET_POLICY = 16, 17, 18, 20, 21, 25
_GROUPS = (3, 4)
_TEMPLATE, _AEAD, _REPLAY = 5, 18, 23
_ESP, _EXTENDED_NUMBERS, _OUT, _WINDOW = 50, 0x80, 1, 4096
_PRIORITY = 1000
"""A block comes after it, so that of two elements on one machine, either can send for both."""
_SELECTOR = struct.Struct("<4s12x4s12x2s2s2s2sH3B11x")
_SA = struct.Struct("<56s4s12x4sB3x4s12x64s48xIH2xB7x")
_POLICY = struct.Struct("<56s64s32xI4x2B6x")
_TEMPLATE_BODY = struct.Struct("<4s12x4sB3xH2x4s12xI4x12s")
_FOR_EVER = b"\xff" * 32 + bytes(32)
_ALL, _NONE = b"\xff\xff", bytes(2)


class Xfrm:
    def __init__(self, namespace: Namespace, element: str) -> None:
        self._netlink = Netlink(namespace, netlink.XFRM)
        self._owner = zlib.crc32(f"forz-{element}".encode()) | 1
        self._tag = self._owner.to_bytes(4)[2:]

    def monitor(self) -> Monitor:
        return Monitor(self._netlink.namespace, _GROUPS, protocol=netlink.XFRM)

    def read(self) -> State:
        found = State()
        for each in self._netlink.dump(_GET_SA, b""):
            selector, destination, spi, _, source, _, owner, _, _ = _SA.unpack_from(each, BODY)
            if owner == self._owner and _AEAD in codec.attributes(each, BODY + _SA.size):
                ends, peer = map(socket.inet_ntoa, (source, destination)), _SELECTOR.unpack(selector)[4]
                found.associations.add(
                    Association(next(ends), next(ends), int.from_bytes(spi), int.from_bytes(peer))
                )
        for each in self._netlink.dump(_GET_POLICY, b""):
            selector = _POLICY.unpack_from(each, BODY)[0]
            destination, source, port, *_ = _SELECTOR.unpack(selector)
            way = Way(socket.inet_ntoa(source), socket.inet_ntoa(destination), int.from_bytes(port))
            if selector == self._selector(way):
                template = codec.attributes(each, BODY + _POLICY.size).get(_TEMPLATE)
                found.policies[way] = (
                    int.from_bytes(_TEMPLATE_BODY.unpack_from(template)[1]) if template else BLOCKED
                )
        return found

    def add(self, wanted: Association) -> None:
        selector = _SELECTOR.pack(b"", b"", _NONE, _NONE, wanted.peer.to_bytes(2), _NONE, INET, 0, 0, 0)
        head = _SA.pack(
            selector, socket.inet_aton(wanted.destination), wanted.spi.to_bytes(4), _ESP,
            socket.inet_aton(wanted.source), _FOR_EVER, self._owner, INET, _EXTENDED_NUMBERS,
        )  # fmt: skip
        cipher = struct.pack("<64sII", b"rfc4106(gcm(aes))", 8 * len(wanted.key), 128) + wanted.key
        replay = struct.pack("<I16xI", _WINDOW // 32, _WINDOW) + bytes(_WINDOW // 8)
        self._ask(_NEW_SA, head + codec.pack({_AEAD: cipher, _REPLAY: replay}))

    def remove(self, old: Association) -> None:
        address = socket.inet_aton(old.destination)
        self._ask(_DELETE_SA, struct.pack("<16s4sHBx", address, old.spi.to_bytes(4), INET, _ESP))

    def set_policy(self, way: Way, spi: int) -> None:
        is_blocked = spi == BLOCKED
        head = _POLICY.pack(self._selector(way), _FOR_EVER, _PRIORITY + is_blocked, _OUT, is_blocked)
        template = _TEMPLATE_BODY.pack(
            socket.inet_aton(way.destination), spi.to_bytes(4), _ESP, INET,
            socket.inet_aton(way.source), self._owner, b"\xff" * 12,
        )  # fmt: skip
        self._ask(_SET_POLICY, head if is_blocked else head + codec.attribute(_TEMPLATE, template))

    def remove_policy(self, way: Way) -> None:
        self._ask(_DELETE_POLICY, self._selector(way) + struct.pack("<4xB3x", _OUT))

    def clear(self) -> None:
        held = self.read()
        for way in held.policies:
            self.remove_policy(way)
        for each in held.associations:
            self.remove(each)

    def close(self) -> None:
        self._netlink.close()

    def _selector(self, way: Way) -> bytes:
        ends = map(socket.inet_aton, (way.destination, way.source))
        return _SELECTOR.pack(*ends, way.port.to_bytes(2), _ALL, self._tag, _NONE, INET, 32, 32, UDP)

    def _ask(self, kind: int, body: bytes) -> None:
        self._netlink.ask(codec.message(kind, 0, body))
