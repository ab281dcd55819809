"""The route changes in an MRT file of BGP UPDATEs (RFCs 6396, 4271 and 4760, and 8050 for add-path)."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from forz.errors import ForzError
from nem.bench import mrt, reader
from nem.bench.table import MAX_ROUTES, Prefix

_BGP4MP, _WITH_MICROSECONDS, _UPDATE = 16, 17, 2
_AS_BYTES = {1: 2, 4: 4, 6: 2, 7: 4, 8: 2, 9: 4, 10: 2, 11: 4}
"""Of the subtypes that hold a message. From 8 on, each prefix has a path id."""
_SIZES, _UNICAST, _REACH, _UNREACH = {1: 4, 2: 16}, 1, 14, 15


class Change(NamedTuple):
    time: float
    """Since the file's first UPDATE."""
    prefix: Prefix
    peer: int | None
    """The number of the peer that announces it, or None for a withdrawal."""


def read(path: Path) -> tuple[list[Change], list[str]]:
    """Also warnings. Times never run backwards."""
    changes: list[Change] = []
    peers: dict[bytes, int] = {}
    first = last = damaged = 0.0
    with reader.opened(path) as (file, source):
        if not mrt.is_mrt(file.peek(mrt.HEADER.size)):
            raise ForzError(
                f"{path} is not an MRT file. Use one of UPDATEs, such as updates.* of RouteViews."
            )
        for _, when, kind, subtype, body in mrt.records(file, str(path)):
            if kind not in (_BGP4MP, _WITH_MICROSECONDS) or subtype not in _AS_BYTES:
                continue
            extra = 4 * (kind == _WITH_MICROSECONDS)
            try:
                peer, found = _message(body[extra:], subtype)
            except (ValueError, LookupError):
                damaged += 1
                continue
            moment = when + int.from_bytes(body[:extra]) / 1e6
            first = first if changes else moment
            last = max(last, moment - first)
            number = peers.setdefault(peer, len(peers))
            changes += (Change(last, prefix, number if announced else None) for prefix, announced in found)
            if len(changes) > MAX_ROUTES:
                raise ForzError(f"{path} has more than the limit of {MAX_ROUTES:,} changes.")
    if not changes:
        raise ForzError(f"{path} holds no UPDATE of IPv4 or IPv6 routes. For a table dump, use --table.")
    warnings = [f"{path} is cut off: using its whole records"] * source.cut
    return changes, warnings + [f"{path}: {damaged:,.0f} damaged UPDATEs are left out"] * bool(damaged)


def _message(body: bytes, subtype: int) -> tuple[bytes, list[tuple[Prefix, bool]]]:
    """The peer's address, and each prefix with whether it is announced."""
    at = 2 * _AS_BYTES[subtype] + 2
    size = _SIZES[int.from_bytes(body[at : at + 2])]
    peer, message = body[at + 2 : at + 2 + size], body[at + 2 + 2 * size :]
    if message[18] != _UPDATE:
        return peer, []
    withdrawn, rest = _counted(message[19:], 2)
    attributes, announced = _counted(rest, 2)
    parts = [(withdrawn, 4, False), (announced, 4, True)]
    while attributes:
        kind = attributes[1]
        value, attributes = _counted(attributes[2:], 2 if attributes[0] & 0x10 else 1)
        if (
            kind in (_REACH, _UNREACH)
            and value[2] == _UNICAST
            and (size := _SIZES.get(int.from_bytes(value[:2]), 0))
        ):
            parts.append((value[5 + value[3] :], size, True) if kind == _REACH else (value[3:], size, False))
    parts.sort(key=lambda part: part[2])
    return peer, [
        (each, is_new) for data, size, is_new in parts for each in _prefixes(data, size, 4 * (subtype >= 8))
    ]


def _counted(data: bytes, width: int) -> tuple[bytes, bytes]:
    end = width + int.from_bytes(data[:width])
    if end > len(data):
        raise ValueError
    return data[width:end], data[end:]


def _prefixes(data: bytes, size: int, path_id: int) -> Iterator[Prefix]:
    at = 0
    while at < len(data):
        length = data[at + path_id]
        start, at = at + path_id + 1, at + path_id + 1 + (length + 7) // 8
        if length > 8 * size or at > len(data):
            raise ValueError
        spare = 8 * size - length
        yield Prefix(
            (int.from_bytes(data[start:at].ljust(size, b"\0")) >> spare << spare).to_bytes(size), length
        )
