"""Keeps Forz's nftables rules in the router namespace, also against `nft flush ruleset`."""

import asyncio
import contextlib

from forz import naming
from forz.errors import ForzError
from forz.linux import namespace, netlink
from forz.linux.namespace import Namespace
from forz.linux.netlink import Monitor
from forz.netlink.links import Link

TABLE = "forz"
_ALL = 100_000


def is_plain(link: Link) -> bool:
    """A name typed on the FE stays out of the ruleset. The next comparison gives the link its own back."""
    return naming.interface_name(link.name, "") == link.name


class Ruleset:
    def __init__(self, where: Namespace, table: str = TABLE) -> None:
        self._namespace = where
        self._removal = "".join(
            f"table {family} {table}\ndelete table {family} {table}\n" for family in ("netdev", "inet", "ip")
        )
        self._rules: str | None = None
        self._monitor = Monitor(where, netlink.NFTABLES, protocol=netlink.NETFILTER)
        self._mark = table.encode() + b"\0"
        asyncio.get_running_loop().add_reader(self._monitor, self._changed)

    def load(self, rules: str, *, again: bool = False) -> None:
        """Replaces what was there, in one step. A chain dies with its device: say `again` for a new one."""
        if again or rules != self._rules:
            self.nft("-f", "-", stdin=f"{self._removal}{rules}\n")
            self._rules = rules
            self._monitor.read(_ALL)

    def nft(self, *arguments: str, stdin: str = "") -> str:
        with self._namespace.entered():
            return namespace.run(["nft", *arguments], "nftables", stdin)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._monitor)
        self._monitor.close()
        self.nft("-f", "-", stdin=self._removal)

    def _changed(self) -> None:
        notes, lost = self._monitor.read(_ALL)
        if self._rules is not None and (lost or any(self._mark in note for note in notes)):
            rules, self._rules = self._rules, None
            with contextlib.suppress(ForzError):  # a device has gone, and its owner is about to say so
                self.load(rules)
