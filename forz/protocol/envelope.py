"""The header, the tag and the encryption of every Forz message. docs/protocol.md is the specification.

A run has one counter and a cipher key of its own, so no nonce is ever used twice with one key.
"""

import functools
import hmac
import itertools
import struct
from enum import IntEnum
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from forz.errors import Cause, Rejected, malformed
from forz.protocol.keys import Keyring, derive

PLAIN, ENCRYPTED = 1, 2
"""The versions. They have the same header."""
CIPHER = "chacha20-poly1305"
"""The feature of an element that opens both."""
HEADER = struct.Struct("!BBHHHIQQ")
TAG_BYTES = 16
OVERHEAD = HEADER.size + TAG_BYTES
MAX_MESSAGE = 16 * 2**20

ALL_FES = 0xFFFD
ALL_CES = 0xFFFE
ALL = 0xFFFF


class Type(IntEnum):
    """The high four bits are the lane: types that share a path, and so arrive roughly in order."""

    HELLO = 0x01
    BYE = 0x02
    NEIGHBOR = 0x03
    NEWS = 0x04
    CHECK = 0x05
    CHECKED = 0x06
    LOG = 0x10
    ACK = 0x11
    REPORT = 0x12
    GET_REPORT = 0x13
    FETCH = 0x14
    BLOCKS = 0x15
    QUERY = 0x16
    ANSWER = 0x17
    PROBE = 0x18
    SHARE = 0x19
    DATA = 0x20
    REDIRECT = 0x21
    SOLICIT = 0x30
    ANNOUNCE = 0x31
    ORDER = 0x32
    DATA_TEST = 0x40
    FABRIC_TEST = 0x50


class Message(NamedTuple):
    type: int
    source: int
    destination: int
    run: int
    counter: int
    payload: bytes


@functools.lru_cache(maxsize=16)
def _keyed(key: bytes) -> hmac.HMAC:
    return hmac.new(key, digestmod="sha256")


def _tag(key: bytes, signed: bytes) -> bytes:
    """OpenSSL takes longer to set up an HMAC than to sign a small message, so one is copied."""
    state = _keyed(key).copy()
    state.update(signed)
    return state.digest()[:TAG_BYTES]


@functools.lru_cache(maxsize=4096)
def _cipher(key: bytes, ne: int, source: int, run: int) -> ChaCha20Poly1305:
    return ChaCha20Poly1305(derive(key, b"forz message" + struct.pack("!HHQ", ne, source, run), 32))


def encrypt(header: bytes, payload: bytes, key: bytes) -> bytes:
    """The whole message."""
    _, _, ne, source, _, _, run, counter = HEADER.unpack(header)
    return header + _cipher(key, ne, source, run).encrypt(counter.to_bytes(12), payload, header)


def decrypt(data: bytes, key: bytes) -> bytes:
    """The payload of an encrypted message."""
    _, _, ne, source, _, _, run, counter = HEADER.unpack_from(data)
    try:
        return _cipher(key, ne, source, run).decrypt(
            counter.to_bytes(12), data[HEADER.size :], data[: HEADER.size]
        )
    except InvalidTag:
        raise _altered() from None


def _altered() -> Rejected:
    return Rejected(Cause.ALTERED, "its authentication tag does not match its content")


class Envelope:
    """Seals and opens messages for one run of one element. Safe to share between threads."""

    def __init__(self, ne: int, element: int, run: int, keyring: Keyring) -> None:
        self.ne, self.element, self.run, self.keyring = ne, element, run, keyring
        self.plain_for: frozenset[int] = frozenset()
        """The destinations, of elements and of groups, at which someone cannot decrypt."""
        self._counter = itertools.count(1)

    def seal(self, kind: Type, destination: int, payload: bytes, *, plain: bool = False) -> bytes:
        """HELLO is always plain, so that every release can read it."""
        keys, counter = self.keyring, next(self._counter)
        plain = plain or kind == Type.HELLO or destination in self.plain_for
        header = HEADER.pack(
            PLAIN if plain else ENCRYPTED,
            kind, self.ne, self.element, destination, keys.signing_id, self.run, counter,
        )  # fmt: skip
        if plain:
            signed = header + payload
            return signed + _tag(keys.signing, signed)
        return encrypt(header, payload, keys.signing)

    def open(self, data: bytes) -> Message:
        """The message, if a holder of the key made it. Whether it is fresh is `Association`'s concern."""
        if not OVERHEAD <= len(data) <= MAX_MESSAGE:
            raise malformed(f"{len(data)} bytes cannot be a Forz message")
        version, kind, ne, source, destination, key_id, run, counter = HEADER.unpack_from(data)
        if version not in (PLAIN, ENCRYPTED):
            raise Rejected(Cause.VERSION, f"not Forz version 1 or 2 (its first byte is {version})")
        if ne != self.ne:
            raise Rejected(Cause.WRONG_NE, f"it is for NE {ne}, and this is NE {self.ne}")
        key = self.keyring.by_id.get(key_id)
        if key is None:
            raise Rejected(Cause.WRONG_KEY, f"id {source} signs with key {key_id:08x}, which is not ours")
        if version == ENCRYPTED:
            return Message(kind, source, destination, run, counter, decrypt(data, key))
        signed = data[:-TAG_BYTES]
        if not hmac.compare_digest(_tag(key, signed), data[-TAG_BYTES:]):
            raise _altered()
        return Message(kind, source, destination, run, counter, signed[HEADER.size :])
