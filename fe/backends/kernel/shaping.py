"""Gives this FE's own ports the qdiscs of their VIFs. Those of other FEs' ports are only remembered."""

import contextlib
import errno

from fe.backends.contract import Host, is_real_port
from forz.linux import shaper
from forz.mirror.queues import Queues
from forz.netlink import codec, tc
from forz.netlink.tc import Part
from forz.replication.table import Refusal

_KIND = Queues()


class Shaping:
    """Kernels describe one qdisc in different ways, so each is compared with how it was when made."""

    def __init__(self, host: Host) -> None:
        self._inner, self._netlink = host.inner, host.inner.netlink
        self._made: dict[int, tuple[bytes, bytes | None]] = {}
        """The CE's request, and what this kernel showed afterwards."""

    def objects(self) -> list[bytes]:
        held, known = self._read(), self._inner.known()
        self._made = {index: each for index, each in self._made.items() if index in known}
        as_made = {
            index: request for index, (request, shown) in self._made.items() if held.get(index) == shown
        }
        return list((held | as_made).values())

    def apply(self, request: bytes) -> Refusal | None:
        index, is_gone = _KIND.link_of(request), _KIND.is_gone(request)
        link, made = self._inner.get(index), self._made.pop(index, None)
        try:
            if link and is_real_port(link):
                held = self._read().get(index)
                held = made[0] if made and made[1] == held else held
                self._install(
                    index, _KIND.parts(held) if held else [], [] if is_gone else _KIND.parts(request)
                )
        except OSError as error:
            self._clear(index)
            return Refusal(request, errno.EOPNOTSUPP, error.strerror or "")
        if not is_gone:
            self._made[index] = request, self._read().get(index)
        return None

    def _read(self) -> dict[int, bytes]:
        """Not the shaper of a radio's port, which is Forz's own. What no CE sends shows as an empty one."""
        own = {link.index for link in self._inner.all() if is_real_port(link)}
        found = tc.trees(self._netlink.dump, own.__contains__)
        return {
            index: _KIND.of(index, [] if tc.obstacle(parts) else parts)
            for index, parts in found.items()
            if not any(each.handle == shaper.HANDLE for each in parts)
        }

    def _install(self, index: int, held: list[Part], wanted: list[Part]) -> None:
        """In place if only rates or limits differ, so that nothing that waits is lost."""
        changes = [new for old, new in zip(held, wanted, strict=False) if old != new]
        is_alike = wanted and [each.place for each in held] == [each.place for each in wanted]
        if is_alike and all(each.type != tc.FILTER for each in changes):
            requests = [tc.for_the_kernel(each).request(0) for each in changes]
            if not self._netlink.write(requests):
                return
        if shaper.Shaper(self._netlink, index, 0).read() is not None:
            raise OSError(errno.EBUSY, "it is a radio's port, which Forz shapes itself")
        self._clear(index)
        for part in _in_order(wanted):
            self._netlink.ask(
                tc.for_the_kernel(part).request(codec.CREATE | codec.REPLACE * (part.type == tc.QDISC))
            )

    def _clear(self, index: int) -> None:
        with contextlib.suppress(OSError):  # it has only its default
            self._netlink.ask(codec.message(tc.QDISC + 1, 0, tc.TCMSG.pack(index, 0, tc.ROOT, 0)))


def _in_order(parts: list[Part]) -> list[Part]:
    """Each after what it hangs from, and the filters last. The classes of some qdiscs come with those."""
    by_handle = {each.handle: each for each in parts if each.type != tc.FILTER}

    def depth(part: Part | None) -> int:
        count = 0
        while part and count <= len(by_handle):
            above = part.handle if (part.type, part.parent) == (tc.CLASS, tc.ROOT) else part.parent
            part = by_handle.get(above * (above != part.handle)) or by_handle.get(above & 0xFFFF_0000)
            count += 1
        return count

    return sorted(parts, key=lambda each: (each.type == tc.FILTER, each.type != tc.FILTER and depth(each)))
