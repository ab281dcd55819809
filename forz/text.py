"""Files as people save them, and names as people mistype them."""

import codecs
import difflib
import os
import re
from collections.abc import Iterable
from pathlib import Path

from forz.errors import ForzError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, what: str, limit: int) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with Unix line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise ForzError(f"cannot read the {what} {path}: {error.strerror}.") from None
    if len(data) > limit:
        raise ForzError(f"the {what} {path} is larger than the limit of {limit:,} bytes.")
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ForzError(f"the {what} {path} is not Unicode text (line {line}). Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def is_exposed(path: Path) -> bool:
    """Whether others than its owner may read a file."""
    folders = (each.stat().st_mode & 0o011 for each in path.resolve().parents)
    return path.is_file() and bool(path.stat().st_mode & 0o044) and all(folders)


def write_private(path: Path, text: str) -> None:
    """For what may hold a secret. Only its owner can read the file, and it is on the disk on return."""
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
        os.fchmod(file.fileno(), 0o600)
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


def encoding_of(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    if len(data) >= 2 and 0 in data[:2]:  # UTF-16 with no mark: these files start with ASCII
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8-sig"


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    choices = sorted(known)
    if close := difflib.get_close_matches(word, choices, 1):
        return f"Did you mean {close[0]}?"
    return f"Known: {', '.join(choices) or 'none'}."


def parse_rate(text: str) -> float:
    """Bits a second, from 100M, 100mbit, 1.5 Gbit/s and the like. A bare number is Mbit/s."""
    found = re.fullmatch(r"(\d+(?:\.\d+)?)\s*(?:([kKmMgG])(?:[bB]its?|b|bps)?(?:/s)?)?", text.strip())
    value = float(found[1]) * {"k": 1e3, "m": 1e6, "g": 1e9}[(found[2] or "m").lower()] if found else 0.0
    if not 1e5 <= value <= 1e11:
        raise ValueError(f"{text} is not a rate from 100k to 100G bits a second, such as 100M or 1gbit")
    return value


def printable(text: str) -> str:
    """Text that cannot move a terminal's cursor or forge a log line."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
