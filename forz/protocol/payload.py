"""Payloads: dataclasses as msgpack maps, and compression, each within stated limits.

Decoding checks every field's type and skips unknown keys, so that a later version can add some. A field that
is `UNSET` is left out, so a message that uses nothing new has the bytes that it always had.
"""

from typing import Annotated, TypeVar

import msgspec
import zstandard

from forz.errors import Cause, Rejected, malformed

MAX_NESTING = 16
MAX_ITEMS = 2**17
MAX_EXPANDED = 64 * 2**20
_WORTH_COMPRESSING = 256
_PLAIN, _ZSTD = b"\x00", b"\x01"

LATER = {"later": True}
"""The metadata of a declared field that 0.1.0 lacks. It is written only if it is not the default."""
Whole = Annotated[int, msgspec.Meta(ge=0)]
Seconds = Annotated[float, msgspec.Meta(ge=0, le=2.0**64)]
T = TypeVar("T")


def encode(message: object) -> bytes:
    return msgspec.msgpack.encode(message)


def unpack(data: bytes) -> object:
    """As plain maps and lists."""
    try:
        value = msgspec.msgpack.decode(data)
    except RecursionError:
        raise _too_deep() from None
    except (msgspec.DecodeError, ValueError) as error:
        raise malformed(f"it is not valid msgpack ({error})") from None
    _check_limits(value)
    return value


def decode(kind: type[T], data: bytes) -> T:
    return convert(kind, unpack(data))


def convert(kind: type[T], value: object) -> T:
    """Plain maps and lists as the type `kind`."""
    try:
        return msgspec.convert(value, kind, builtin_types=(bytes,))
    except (msgspec.ValidationError, UnicodeError) as error:
        raise malformed(f"bad {kind.__name__}: {error}") from None


def _too_deep() -> Rejected:
    return Rejected(Cause.LIMIT, f"msgpack nested deeper than {MAX_NESTING} levels")


def _check_limits(value: object) -> None:
    level = [value]
    for _ in range(MAX_NESTING + 1):
        nested = [each for each in level if isinstance(each, dict | list)]
        if not nested:
            return
        if max(map(len, nested)) > MAX_ITEMS:
            raise malformed(f"a list or a map has more than {MAX_ITEMS:,} items")
        if any(type(key) is not str for each in nested if isinstance(each, dict) for key in each):
            raise malformed("a map has a key that is not text")
        level = [item for each in nested for item in (each.values() if isinstance(each, dict) else each)]
    raise _too_deep()


_compressor = zstandard.ZstdCompressor(level=1)
_decompressor = zstandard.ZstdDecompressor()


def uncompressed(data: bytes) -> bytes:
    return _PLAIN + data


def compress(data: bytes) -> bytes:
    """For one thread only, as is `expand`."""
    return _PLAIN + data if len(data) < _WORTH_COMPRESSING else _ZSTD + _compressor.compress(data)


def expand(data: bytes) -> bytes:
    method, body = data[:1], data[1:]
    if method == _PLAIN:
        return body
    if method != _ZSTD:
        raise malformed("unknown compression method")
    try:
        if not 0 <= zstandard.frame_content_size(body) <= MAX_EXPANDED:
            raise Rejected(Cause.LIMIT, f"compressed data must state a size of at most {MAX_EXPANDED} bytes")
        return _decompressor.decompress(body)
    except zstandard.ZstdError as error:
        raise malformed(f"damaged compressed data ({error})") from None
