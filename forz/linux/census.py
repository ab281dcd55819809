"""Checks a dump of routes against the kernel's own count, since a dump can end early with no error."""

import contextlib
import errno
import re
from collections.abc import Iterator
from pathlib import Path

from forz import naming
from forz.linux.devices import Devices
from forz.linux.namespace import Namespace
from forz.linux.netlink import Monitor, Netlink
from forz.netlink.codec import INET, INET6

_GROUPS = {INET: (5, 7), INET6: (9, 11)}
"""Addresses and routes."""
_BUFFER, _MAX_NOTES = 2**18, 10_000
_TABLE = re.compile(r"^(Main|Local|Id \d+):$.*?Prefixes: +(\d+)", re.MULTILINE | re.DOTALL)
_SLOW_TO_COUNT = 50_000


class Tally:
    def __init__(self) -> None:
        self.messages = 0
        self.has_last_table = False
        """Whether it reached IPv4's local table, which the kernel dumps last."""


def at_least(namespace: Namespace, family: int) -> int:
    """How many messages a whole dump would have now."""
    with namespace.entered():
        text = Path("/proc/thread-self/net", "fib_triestat" if family == INET else "rt6_stats").read_text()
    if family == INET6:  # its prefixes, since the hops of one message count as several routes
        return int(text.split()[1], 16)
    return prefixes_in(text)


def prefixes_in(text: str) -> int:
    """Of /proc/net/fib_triestat, where some kernels add a section of counters to each table."""
    tables = {name: int(count) for name, count in _TABLE.findall(text)}
    return max(tables.pop("Main", 0), tables.pop("Local", 0)) + sum(tables.values())  # those may be one trie


@contextlib.contextmanager
def checking(namespace: Namespace, family: int) -> Iterator[Tally]:
    """Around a dump. Raises OSError if it lacks more routes than have changed meanwhile."""
    tally = Tally()
    with contextlib.closing(Monitor(namespace, _GROUPS[family], _BUFFER)) as monitor:
        yield tally
        if tally.has_last_table and tally.messages > _SLOW_TO_COUNT:
            return
        wanted = at_least(namespace, family)
        if tally.messages >= wanted:
            return
        _await_writers(namespace)
        notes, lost = monitor.read(_MAX_NOTES)
    if not lost and not (notes and family == INET6) and tally.messages + len(notes) < wanted:
        raise OSError(
            errno.EMSGSIZE,
            f"the kernel has {wanted:,} IPv{4 if family == INET else 6} routes, and its dump ended after "
            f"{tally.messages:,}. A route with over 1,000 next hops can cause that",
        )


def _await_writers(namespace: Namespace) -> None:
    """A route is counted a moment before it is announced."""
    with contextlib.closing(Netlink(namespace)) as netlink:
        Devices(netlink).raw(naming.LOOPBACK)
