"""Finds the prefix in a line of a list, of a CSV file, of `route -n` or of `ip route`. It never guesses."""

import contextlib
import csv
import ipaddress
import re
import socket

Found = tuple[bytes, int]
_SEPARATORS = re.compile(r"""[\s,;|"'\ufeff\ufffd]+""")
_ADDRESS_LIKE = re.compile(r"\d+\.\d+\.\d+[./]|[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*/|[0-9a-fA-F:]*::")
_ROUTE_TYPES = ("unicast", "blackhole", "unreachable", "prohibit", "throw", "nat")
_NOT_ROUTES = ("nexthop", "cache", "local", "broadcast", "multicast", "anycast")
_KEYWORDS = ("via", "dev", "from", "nhid", "encap", "proto", "tos", "table", "metric", "scope")
_PREFIX_NAMES = re.compile(
    r"(ip(v[46])?|route)?(prefix|network|net|destination|dest|dst|cidr|route|subnet|nlri)(address|ip)?"
)
_LENGTH_NAMES = re.compile(r"(prefix|pfx|p|mask|net|gen|subnet|cidr)?(len|length|mask|bits)|prefix|cidr")


def packed(text: str) -> bytes:
    """Empty if it is no address."""
    with contextlib.suppress(OSError, ValueError):
        return socket.inet_pton(socket.AF_INET6 if ":" in text else socket.AF_INET, text.strip("[]"))
    return b""


def prefix(word: str, length: str = "") -> Found:
    """`length`, or a mask, counts if the word has none. With neither it is a host. Raises ValueError."""
    text, slash, own = word.partition("/")
    if not (address := packed(text)):
        raise ValueError("this is not a prefix")
    length = own if slash else length.removeprefix("/") or str(8 * len(address))
    if "." in length and len(address) == 4:
        with contextlib.suppress(ValueError):
            length = str(ipaddress.IPv4Network(f"0.0.0.0/{length}").prefixlen)
    if not re.fullmatch(r"[0-9]{1,3}", length) or int(length) > 8 * len(address):
        raise ValueError(f"the prefix length must be from 0 to {8 * len(address)}")
    return address, int(length)


def has_address(line: str) -> bool:
    return any(map(_ADDRESS_LIKE.match, _words(line)))


def _words(line: str) -> list[str]:
    return [word for word in _SEPARATORS.split(re.sub(r"\s?/\s?", "/", line.partition("#")[0])) if word]


def _is_written_as_prefix(word: str) -> bool:
    return "/" in word and bool(packed(word.partition("/")[0]))


def _is_mask(word: str) -> bool:
    bits = int.from_bytes(packed(word)) ^ 0xFFFF_FFFF
    return len(packed(word)) == 4 and not bits & bits + 1


class Columns:
    """Reads the lines of one file. A heading, if there is one, says which columns count."""

    def __init__(self) -> None:
        self._delimiter = ""
        self._names: list[str] = []
        self._chosen: tuple[int, int | None] | None = None

    def take_heading(self, line: str) -> None:
        self._delimiter = max(",;\t|", key=line.count) if re.search(r"[,;\t|]", line) else ""
        self._names = [re.sub("[^a-z0-9]", "", each.lower()) for each in self._cells(line)]

    def read(self, line: str) -> Found | None:
        """None for a line that holds no route. Raises ValueError."""
        words = _words(line)
        if not words or words == ["\x1a"]:
            return None
        if self._names and self._chosen is None and has_address(line):
            self._chosen = self._choose(self._cells(line))
            self._names = self._names if self._chosen else []
        if self._chosen is None or (self._chosen == (0, None) and self._delimiter not in line):
            return _by_itself(words)
        cells, (place, length) = [*self._cells(line), *[""] * len(self._names)], self._chosen
        if cells[place] == "default":
            return bytes(4), 0
        return prefix(
            cells[place], "" if length is None else re.sub(r"^(\d+)\.0+$", r"\1", cells[length]) or "?"
        )

    def _cells(self, line: str) -> list[str]:
        if not self._delimiter:
            return _words(line)
        try:
            cells = next(csv.reader([line], delimiter=self._delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise ValueError(str(error)) from None
        return [re.sub(r"""[\s"'\ufeff\ufffd]""", "", each) for each in cells]

    def _choose(self, cells: list[str]) -> tuple[int, int | None] | None:
        """By the first row: the column of the prefix, and that of its length."""
        row = list(enumerate(zip(self._names, cells, strict=False)))
        named = [
            n
            for n, (name, cell) in row
            if _PREFIX_NAMES.fullmatch(name) and (packed(cell.partition("/")[0]) or cell == "default")
        ]
        lengths = [
            n
            for n, (name, cell) in row
            if _LENGTH_NAMES.fullmatch(name) and (cell.lstrip("/").isdigit() or _is_mask(cell))
        ]
        addresses = [n for n, (_, cell) in row if packed(cell) and n not in lengths]
        written = [n for n, cell in enumerate(cells) if _is_written_as_prefix(cell)]
        if not written:  # then a column that is named for the job counts, even with a bad first value
            named = named or [n for n, (name, _) in row if _PREFIX_NAMES.fullmatch(name) and n not in lengths]
            lengths = lengths or [
                n for n, (name, _) in row if _LENGTH_NAMES.fullmatch(name) and n not in named
            ]
        if len(named) > 1:
            named = [n for n in named if n in written] or named
        if (
            len(named) == 1
            and len(lengths) < 2
            and (lengths or named[0] in written or not self._has_a_length(cells, named[0]))
        ):
            return named[0], next((n for n in lengths if n != named[0]), None)
        if not named and not written and len(addresses) == len(lengths) == 1:
            return addresses[0], lengths[0]
        return None

    def _has_a_length(self, cells: list[str], place: int) -> bool:
        """Whether some column with an unknown name may hold the length."""
        return any(
            n != place
            and (_is_mask(cell) or (cell.isdigit() and len(cell) < 4) or _is_written_as_prefix(cell))
            for n, cell in enumerate(cells)
        )


def _by_itself(words: list[str]) -> Found | None:
    if words[0] in _NOT_ROUTES:
        return None
    if words[0].startswith("TABLE_DUMP"):  # bgpdump -m
        words = words[5:6] or words
    elif words[0] in _ROUTE_TYPES:
        words = words[1:] or words
    if words[0] == "default":
        is_six = ("pref" in words or any(":" in word for word in words)) and "inet6" not in words
        return bytes(16 if is_six else 4), 0
    if len(words) == 1 or (words[1] in _KEYWORDS and _ADDRESS_LIKE.match(words[0])):
        return prefix(words[0])
    written = list(dict.fromkeys(word for word in words if "/" in word and _ADDRESS_LIKE.match(word)))
    if len(written) > 1:
        raise ValueError("this has several prefixes. Put one on each line, or name its column 'prefix'")
    if written:
        return prefix(written[0])
    addresses = [word for word in words if packed(word)]
    if (
        len(words) > 3
        and words[:3] == addresses[:3]
        and _is_mask(words[2])
        and words[3].startswith(("U", "!"))
    ):
        return prefix(words[0], words[2])  # route -n, without its heading
    if addresses[:1] == words[:1] and (words[1].isdigit() or _is_mask(words[1])):
        return prefix(words[0], words[1])
    if len(addresses) > 1 or (addresses and (addresses[0] != words[0] or any(map(str.isdigit, words)))):
        raise ValueError("it is not clear which is the prefix. Write it with its length, or name the columns")
    return prefix(words[0])
