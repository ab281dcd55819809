"""The prefixes in an MRT table dump (RFC 6396, and RFC 8050 for add-path)."""

import struct
from collections.abc import Iterator
from typing import IO

from forz.errors import ForzError

HEADER = struct.Struct("!IHHI")
MAX_RECORD = 2**24
_TABLE_DUMP, _TABLE_DUMP_V2, _UPDATES = 12, 13, (16, 17)
_V1_BYTES = {1: 4, 2: 16}
_V2_BYTES = {2: 4, 4: 16, 8: 4, 10: 16}


def is_mrt(start: bytes) -> bool:
    if len(start) < HEADER.size:
        return False
    _, kind, subtype, length = HEADER.unpack_from(start)
    return kind in (_TABLE_DUMP, _TABLE_DUMP_V2, *_UPDATES) and subtype < 16 and length < MAX_RECORD


def _as_path(body: bytes, subtype: int) -> bytes:
    """Of the first entry of a TABLE_DUMP_V2 record; nothing if that is damaged."""
    at = 5 + (body[4] + 7) // 8 + 2 + 6 + (4 if subtype >= 8 else 0)
    rest = body[at + 2 : at + 2 + int.from_bytes(body[at : at + 2])]
    while len(rest) >= 3:
        start = 4 if rest[0] & 0x10 else 3
        end = start + int.from_bytes(rest[2:start])
        if rest[1] == 2:
            return rest[start:end] if end <= min(len(rest), 1000) else b""
        rest = rest[end:]
    return b""


def records(file: IO[bytes], name: str) -> Iterator[tuple[int, int, int, int, bytes]]:
    """Each one's number, time, type, subtype and body.

    Raises EOFError after the last whole one of a cut file.
    """
    number = 0
    while header := file.read(HEADER.size):
        number += 1
        if len(header) < HEADER.size:
            raise EOFError
        when, kind, subtype, length = HEADER.unpack(header)
        if length > MAX_RECORD:
            raise ForzError(f"{name}: record {number} is damaged: it claims {length:,} bytes.")
        body = file.read(length)
        if len(body) < length:
            raise EOFError
        yield number, when, kind, subtype, body


def prefixes(file: IO[bytes], name: str) -> Iterator[tuple[bytes, int, bytes]]:
    """Each with an AS path, if the dump has a usable one."""
    for number, _, kind, subtype, body in records(file, name):
        if kind in _UPDATES and number == 1:
            raise ForzError(
                f"{name} holds BGP updates, not a table. Use a RIB dump, or 'bench install --replay'."
            )
        size = {_TABLE_DUMP: _V1_BYTES, _TABLE_DUMP_V2: _V2_BYTES}.get(kind, {}).get(subtype)
        if size is None:
            continue
        at = 4 + size if kind == _TABLE_DUMP else 4
        if len(body) <= at or body[at] > 8 * size:
            raise ForzError(f"{name}: record {number} is damaged: it has no valid prefix length.")
        address = body[4:at] if kind == _TABLE_DUMP else body[5 : 5 + (body[at] + 7) // 8]
        yield address.ljust(size, b"\0"), body[at], _as_path(body, subtype) if kind == _TABLE_DUMP_V2 else b""
