"""Finds the prefixes in the listings of FRR, Cisco IOS and BIRD.

Each reader takes the lines of one file, gives None for one with no new prefix, and raises
ValueError.
"""

import re
from collections.abc import Callable

from nem.bench.columns import Found, has_address, packed, prefix

Reader = Callable[[str], Found | None]
_ADDRESS = r"[0-9a-fA-F:.]*[:.][0-9a-fA-F:.]*(?:/\d+)?"
_CODED = re.compile(
    rf"(?:[A-Za-z][A-Za-z0-9]{{0,2}}|[+%&])[*>=qrbtop+%& ]*?(?:[A-Za-z][A-Za-z0-9]?\*?)?"
    rf"\s+({_ADDRESS})(?: (255\.[\d.]+))?"
    r"(?:,? +(?:from |\[\d+/\d+\]|is directly connected|is a summary|via |unreachable)|\s*$)"
)
_SUBNETTED = re.compile(r"\s+([\d.]+)(?:/(\d+)| (255\.[\d.]+))? is (variably )?subnetted")
_ABOUT_ROUTES = re.compile(
    r"Gateway of last resort|\s|Default gateway|.*[#>$] ?(?:sh|vtysh|birdc|do )|BGP table version"
)
_BIRD = re.compile(rf"BIRD \d.* ready|Table \S+:\s*$|{_ADDRESS}\s+(?:\w+|via \S+ on \S+|dev \S+) \[\S+ ")
_BGP_HEADING = re.compile(r"\s*Network\s+Next Hop\s")


def recognise(first_lines: list[str]) -> Reader | None:
    if any(map(_BGP_HEADING.match, first_lines)):
        return _BgpTable()
    if any(map(_BIRD.match, first_lines)):
        return _bird
    is_coded = (
        line.startswith("Codes:") or (_CODED.match(line) and re.search(r"\[\d+/\d+\]|is directly", line))
        for line in first_lines
    )
    return _RouteTable() if any(is_coded) else None


def _skip(line: str) -> None:
    """A line that is not understood is passed over only if it cannot hold a route."""
    if has_address(line) and not _ABOUT_ROUTES.match(line):
        raise ValueError("this is not a route, as the lines around it are")


def _classful(word: str) -> str:
    """Cisco IOS, and older FRR, leave out the length that an IPv4 network's class implies."""
    address = packed(word)
    if len(address) != 4:
        return ""
    length = 0 if not any(address) else 8 if address[0] < 128 else 16 if address[0] < 192 else 24
    if any(address[length // 8 :]):
        raise ValueError("this has no length, and is no classful network")
    return str(length)


def _bird(line: str) -> Found | None:
    if line[:1].isspace() or not has_address(first := line.split()[0]):
        return None
    return prefix(first)


class _RouteTable:
    def __init__(self) -> None:
        self._network, self._length = b"", ""
        """The classful network whose subnets follow, and the length that they all have."""

    def __call__(self, line: str) -> Found | None:
        if heading := _SUBNETTED.match(line):
            address = packed(heading[1]) or bytes(4)
            self._network = address[: 1 if address[0] < 128 else 2 if address[0] < 192 else 3]
            self._length = "" if heading[4] else heading[2] or heading[3] or ""
            return None
        if not (route := _CODED.match(line)) or not packed(route[1].partition("/")[0]):
            _skip(line)
            return None
        inherited = self._length if self._network and packed(route[1]).startswith(self._network) else ""
        return prefix(route[1], route[2] or inherited or _classful(route[1]))


class _BgpTable:
    """A prefix stands under Network, after the status codes. A line with only a next hop is another path."""

    def __init__(self) -> None:
        self._network = self._next_hop = 0

    def __call__(self, line: str) -> Found | None:
        if _BGP_HEADING.match(line):
            self._network, self._next_hop = line.index("Network"), line.index("Next Hop")
        elif self._next_hop:
            start = self._network - line[self._network - 1 : self._network].isdigit()
            found = re.match(rf"[ i]{{0,2}}({_ADDRESS})(?:\s|$)", line[start:])
            if found and has_address(found[1]):
                return prefix(found[1], _classful(found[1]))
            if line[self._network : self._next_hop - 1].strip() and not line.startswith(
                ("Route Dist", "BGP table")
            ):
                _skip("-" + line)
        return None
