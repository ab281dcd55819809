"""Holds the objects that this FE cannot put to use, so that comparisons find nothing missing.

This stands between replication and the backend. The FE says in its HELLO what it lacks, and the CE then has
that traffic go by itself.
"""

import errno
from collections.abc import Callable

from forz.mirror import bridge_port, device, kinds
from forz.mirror.base import Key, Wrapped
from forz.netlink import codec, stacking
from forz.netlink.links import Link
from forz.replication.table import Layer, Refusal, Sink

_LACKS = (errno.EOPNOTSUPP, errno.EAFNOSUPPORT)


def _lack(request: bytes) -> str:
    """A link that cannot join its master shows only that the master is on the shelf, or is a stand-in."""
    if request[4] == device.NEW:
        return Link.parse(request).kind
    return "" if request[4] == bridge_port.BridgePorts.new else kinds.of(request).name


class Shelf(Layer):
    def __init__(self, sink: Sink, on_change: Callable[[], None], *, takes_them: bool) -> None:
        """A sink that `takes_them` is given such objects, and only those that it cannot have are held."""
        super().__init__(sink)
        self._on_change, self._takes_them = on_change, takes_them
        self._held: dict[Key, bytes] = {}

    def lacks(self) -> list[str]:
        found = set(map(_lack, self._held.values())) - {""} if self._takes_them else ()
        return sorted(map(stacking.lacking, found))

    def objects(self) -> list[bytes]:
        found = super().objects()
        if not self._held:
            return found
        present = {0, *(codec.index_of(each) for each in found if each[4] == codec.NEWLINK)}
        self._keep({key: e for key, e in self._held.items() if kinds.of(e).link_of(e) in present})
        return [each for each in found if kinds.key(each) not in self._held] + list(self._held.values())

    def install(self, batch: bytes, *, ordered: bool) -> list[Refusal]:
        if not batch or kinds.of(batch).core:
            return super().install(batch, ordered=ordered)
        return self._shelve(super().install(b"".join(self._sort(codec.split(batch))), ordered=True))

    def repair(self, requests: list[bytes]) -> list[Refusal]:
        if not requests or codec.is_route(requests[0]):
            return super().repair(requests)
        return self._shelve(super().repair(self._sort(requests)))

    def _sort(self, requests: list[bytes]) -> list[bytes]:
        """Returns those for the sink."""
        passed, held = [], dict(self._held)
        for request in requests:
            kind = kinds.of(request)
            if not isinstance(kind, Wrapped) or self._takes_them:
                passed.append(request)
            if isinstance(kind, Wrapped):
                held.pop(kind.key(request), None)
                if not self._takes_them and not kind.is_gone(request):
                    held[kind.key(request)] = request
        self._keep(held)
        return passed

    def _shelve(self, refusals: list[Refusal]) -> list[Refusal]:
        lacking = [e for e in refusals if e.errno in _LACKS and isinstance(kinds.of(e.request), Wrapped)]
        new = (each.request for each in lacking if not kinds.of(each.request).is_gone(each.request))
        self._keep(self._held | {kinds.key(each): each for each in new})
        return [each for each in refusals if each not in lacking] if lacking else refusals

    def _keep(self, held: dict[Key, bytes]) -> None:
        is_news, self._held = self._takes_them and held != self._held, held
        if is_news:
            self._on_change()
