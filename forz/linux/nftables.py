"""A kernel's nftables, through Netlink: dumps of one generation, and transactions."""

import contextlib
import errno
from collections.abc import Iterable

from forz.linux import netlink
from forz.linux.namespace import Namespace
from forz.linux.netlink import Monitor, Netlink, TornDump
from forz.netlink import codec, nftables
from forz.netlink.nftables import ELEMENTS, GENERATION, GET, SET, Item
from forz.netlink.ruleset import ORDER, Ruleset

_BEGIN, _END = (codec.message(kind, 0, bytes([0, 0, 0, nftables.SUBSYSTEM >> 8])) for kind in (16, 17))
_ATTEMPTS = 10
_MISSING = (errno.EPROTONOSUPPORT, errno.EOPNOTSUPP, errno.EINVAL)


class Nftables:
    def __init__(self, namespace: Namespace) -> None:
        self._netlink = Netlink(namespace, netlink.NETFILTER)
        self.port = self._netlink.port

    @staticmethod
    def if_present(namespace: Namespace) -> "Nftables | None":
        """None on a kernel that was built without."""
        try:
            found = Nftables(namespace)
            found.generation()
        except OSError as error:
            if error.errno not in _MISSING:
                raise
            return None
        return found

    def monitor(self, buffer: int) -> Monitor:
        return Monitor(self._netlink.namespace, netlink.NFTABLES, buffer, netlink.NETFILTER)

    def generation(self) -> int:
        """It changes with each transaction."""
        return Item.parse(self._netlink.ask(codec.message(GENERATION + GET, 0, bytes(4)))).number(1)

    def get(self, named: Item) -> Item:
        """A table or an object. Raises FileNotFoundError if there is none."""
        return Item.parse(self._netlink.ask(named._replace(type=named.type + GET).message()))

    def dump(self, kind: int, about: Item | None = None) -> list[bytes]:
        body = about.message()[codec.BODY :] if about else bytes(4)
        return self._netlink.dump(kind + GET, body)

    def read(self, *, whole: bool = False) -> tuple[int, Ruleset]:
        """The ruleset and its generation. Sets that rules fill come empty, unless it is to be `whole`."""
        for _ in range(_ATTEMPTS):
            generation = self.generation()
            with contextlib.suppress(FileNotFoundError, TornDump):  # it has changed meanwhile
                messages = [each for kind in ORDER if kind != ELEMENTS for each in self.dump(kind)]
                sets = [Item.parse(each) for each in messages if codec.kind_of(each) == SET]
                for owner in (
                    s for s in sets if whole or not s.number(nftables.SET_FLAGS) & nftables.FILLED_BY_RULES
                ):
                    names = {each: owner.attributes[each] for each in (nftables.OWNER, nftables.NAME)}
                    messages += self.dump(ELEMENTS, owner._replace(attributes=names))
                if generation == self.generation():
                    return generation, Ruleset.parse(messages)
        raise TornDump([])

    def commit(self, requests: Iterable[bytes]) -> None:
        """All or nothing. Raises OSError with the first reason."""
        if body := b"".join(requests):
            for refusal in self._netlink.write_whole(_BEGIN + body + _END):
                raise OSError(refusal.errno, refusal.reason)

    def close(self) -> None:
        self._netlink.close()


def removal(table: Item) -> bytes:
    return Item(
        nftables.TABLE + nftables.DELETE, table.family, {nftables.OWNER: table.attributes[nftables.OWNER]}
    ).message()
