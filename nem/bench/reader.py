"""Reads a routing table as people save it: as a list, a router's listing or an MRT dump, packed or not."""

import bz2
import contextlib
import gzip
import io
import itertools
import json
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from forz.errors import ForzError
from forz.text import encoding_of
from nem.bench import columns, listings, mrt
from nem.bench.columns import Columns, Found
from nem.bench.table import MAX_ROUTES, Prefix, Table

MAX_LINE = 2**16
MAX_BYTES = 2**34
MAX_JSON = 2**28
_MAX_HEADINGS = 5
_OTHER_ARCHIVES = {b"PK\x03\x04": "zip", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
_LINES_TO_RECOGNISE = 60
_JSON = re.compile(r'\s*(\[\s*[{"]|\{\s*")')
_TERMINAL = re.compile(r"\x1b\[[0-9;]*[mK]| ?--More-- ?(?:\x08+ +\x08+)?|\ufeff")


class _Bounded(io.RawIOBase):
    """Hands over all that can be unpacked before it reports a cut, and stops an archive that never ends."""

    def __init__(self, file: Any) -> None:
        self.cut = False
        self._file, self._left = file, MAX_BYTES

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._file.read1(len(buffer))
        except EOFError:
            self.cut, data = True, b""
        self._left -= len(data)
        if self._left < 0:
            raise OSError(f"it unpacks to more than the limit of {MAX_BYTES:,} bytes")
        buffer[: len(data)] = data
        return len(data)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[tuple["io.BufferedReader[Any]", _Bounded]]:
    """The file, unpacked, and what says afterwards whether it was cut off."""
    try:
        with path.open("rb") as stored:
            source = _Bounded(_unpacked(stored, path))
            try:
                yield io.BufferedReader(source, 2**16), source
            except EOFError:
                source.cut = True
    except (OSError, zlib.error) as error:
        raise ForzError(
            f"cannot read the table {path}: {getattr(error, 'strerror', None) or error}."
        ) from None


def read(path: Path) -> Table:
    table = Table(path.name, [])
    found: dict[Prefix, None] = {}
    masked = 0
    with opened(path) as (file, source):
        for address, length, as_path in _prefixes(file, source, str(path)):
            spare = 8 * len(address) - length
            network = (int.from_bytes(address) >> spare << spare).to_bytes(len(address))
            masked += network != address
            found[Prefix(network, length)] = None
            if as_path:
                table.paths[Prefix(network, length)] = as_path
            if len(found) > MAX_ROUTES:
                raise ForzError(f"{path} has more than the limit of {MAX_ROUTES:,} prefixes.")
    if not found:
        raise ForzError(f"{path} holds no prefix{', and is cut off' * source.cut}.")
    if source.cut:
        table.warnings.append(f"{path} is cut off: using the {len(found):,} prefixes in its whole records")
    if masked:
        table.warnings.append(f"{path}: {masked:,} prefixes have host bits set, which are cleared")
    table.prefixes = list(found)
    return table


def _unpacked(stored: io.BufferedReader, path: Path) -> IO[bytes] | gzip.GzipFile:
    start = stored.peek(8)
    for magic, name in _OTHER_ARCHIVES.items():
        if start.startswith(magic):
            raise ForzError(f"{path} is a {name} archive. Unpack it: tables may be plain, gzip or bzip2.")
    if start.startswith(b"\x1f\x8b\x08"):
        return gzip.GzipFile(fileobj=stored)
    return bz2.BZ2File(stored) if re.match(rb"BZh[1-9]", start) else stored


def _prefixes(
    file: "io.BufferedReader[Any]", source: _Bounded, name: str
) -> Iterator[tuple[bytes, int, bytes]]:
    start = file.peek(mrt.HEADER.size)
    if mrt.is_mrt(start):
        yield from mrt.prefixes(file, name)
        return
    text = io.TextIOWrapper(file, encoding_of(start), errors="replace")  # prefixes are ASCII in any code page
    head = list(itertools.islice(iter(lambda: text.readline(MAX_LINE), ""), _LINES_TO_RECOGNISE))
    content = [n for n, line in enumerate(head) if line.strip(" \t\r\n\ufeff") and not _is_comment(line)]
    if content and _JSON.match(start_of_json := "".join(head[content[0] :]).lstrip("\ufeff")):
        found = _from_json(start_of_json + text.read(MAX_JSON), name)
    else:
        lines = itertools.chain(head, iter(lambda: text.readline(MAX_LINE), ""))
        listing = listings.recognise([_clean(line[:1000]) for line in head])
        found = _from_lines(
            (each for each in lines if not source.cut or each.endswith("\n") or len(each) >= MAX_LINE),
            listing,
            name,
        )
    yield from ((*each, b"") for each in found)


def _clean(line: str) -> str:
    return _TERMINAL.sub("", line) if "\x1b" in line or "--More--" in line or "\ufeff" in line else line


def _is_comment(line: str) -> bool:
    return line.lstrip(" \t\ufeff\"'").startswith(("#", ";", "!", "//", "```"))


def _from_lines(lines: Iterable[str], listing: listings.Reader | None, name: str) -> Iterator[Found]:
    plain = Columns()
    headings: list[ForzError] | None = []
    for number, raw in enumerate(lines, 1):
        if len(raw) >= MAX_LINE:
            raise ForzError(f"{name}, line {number}: longer than {MAX_LINE:,} characters. Is this a table?")
        line = _clean(raw)
        try:
            prefix = (
                None if _is_comment(line) or line.isspace() or not line else (listing or plain.read)(line)
            )
        except ValueError as problem:
            error = ForzError(f"{name}, line {number}: {problem}: '{line.strip()[:60]}'")
            if headings is None or listing or columns.has_address(line):
                raise error from None
            headings.append(error)  # a title, or the names of columns
            if len(headings) > _MAX_HEADINGS:
                raise headings[0] from None
            with contextlib.suppress(ValueError):
                plain.take_heading(line)
            continue
        if prefix:
            headings = None
            yield prefix
    if headings:
        raise headings[0]


def _from_json(text: str, name: str) -> Iterator[Found]:
    """`ip -json route`, FRR's `show ip route json` or `show bgp json`, or a list of prefixes."""
    try:
        value = json.loads(text)
        items = value.get("routes", value) if isinstance(value, dict) else value
        lines = [
            each
            if isinstance(each, str)
            else f"{each.get('type', '')} {each.get('prefix') or each['dst']}"
            f" via {each.get('gateway', '')} {'pref' * ('pref' in each)}"
            for each in items
        ]
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ForzError(
            f"{name} is not the JSON of 'ip -json route' or of FRR, of up to {MAX_JSON:,} bytes ({error})."
        ) from None
    plain = Columns()
    for number, line in enumerate(lines, 1):
        try:
            yield from filter(None, [plain.read(line)])
        except ValueError as problem:
            raise ForzError(f"{name}, route {number}: {problem}: '{line.strip()[:60]}'") from None
