"""Payloads: dataclasses as msgpack maps, and compression, each within stated limits."""

import dataclasses
import functools
import math
import typing
from collections.abc import Callable
from typing import Any, TypeVar

import msgpack
import zstandard

from forz.errors import Cause, Rejected, malformed

MAX_NESTING = 16
MAX_ITEMS = 2**17
MAX_EXPANDED = 64 * 2**20
_WORTH_COMPRESSING = 256
_PLAIN, _ZSTD = b"\x00", b"\x01"

T = TypeVar("T")
_Reader = Callable[[Any], Any]


def encode(message: object) -> bytes:
    packed: bytes = msgpack.packb(message, default=vars)
    return packed


def decode(kind: type[T], data: bytes) -> T:
    """Unknown keys are skipped, so that a later version can add some."""
    try:
        value = msgpack.unpackb(data, max_array_len=MAX_ITEMS, max_map_len=MAX_ITEMS)
    except msgpack.StackError:
        raise _too_deep() from None
    except (ValueError, TypeError) as error:
        raise malformed(f"{kind.__name__} is not valid msgpack within the limits ({error})") from None
    _check_nesting(value)
    return convert(kind, value)


def convert(kind: type[T], value: object) -> T:
    """Plain maps and lists as the dataclass `kind`, with every field's type checked."""
    try:
        result: T = _reader(typing.cast(Any, kind))(value)
    except (TypeError, ValueError) as error:
        raise malformed(f"bad {kind.__name__}: {error}") from None
    return result


def _too_deep() -> Rejected:
    return Rejected(Cause.LIMIT, f"msgpack nested deeper than {MAX_NESTING} levels")


def _check_nesting(value: object) -> None:
    level = [value]
    for _ in range(MAX_NESTING + 1):
        nested = [each for each in level if isinstance(each, dict | list)]
        if not nested:
            return
        level = [item for each in nested for item in (each.values() if isinstance(each, dict) else each)]
    raise _too_deep()


def _expect(kind: type, value: Any) -> Any:
    if kind is float and type(value) is int:
        value = float(value)
    if type(value) is not kind:
        raise TypeError(f"expected {kind.__name__}, found {type(value).__name__}")
    if isinstance(value, int | float) and not 0 <= value < math.inf:
        raise ValueError(f"{value} is out of range")
    return value


@functools.cache
def _reader(kind: Any) -> _Reader:
    if kind is Any:
        return lambda value: value
    if dataclasses.is_dataclass(kind):
        fields = {name: _reader(hint) for name, hint in typing.get_type_hints(kind).items()}
        build: Any = kind
        return lambda value: build(
            **{k: fields[k](v) for k, v in _expect(dict, value).items() if k in fields}
        )
    if typing.get_origin(kind) is list:
        item = _reader(typing.get_args(kind)[0])
        return lambda value: [item(each) for each in _expect(list, value)]
    if typing.get_origin(kind) is dict:
        item = _reader(typing.get_args(kind)[1])
        return lambda value: {_expect(str, k): item(v) for k, v in _expect(dict, value).items()}
    return functools.partial(_expect, kind)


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
