"""What all the CEs have alike: the ports' settings, addresses, rules and static neighbours.

Each is a register, whose owner is the CE that last changed it. The later change wins, and at the same
instant that of the lower id. Registers outlive their owner, since another CE must go on answering.
"""

import hashlib
import time
from collections.abc import Mapping

from forz import naming
from forz.linux.devices import link_request
from forz.linux.table import KernelTable
from forz.netlink import codec, links, objects
from forz.netlink.codec import BODY, U32, number
from forz.netlink.gate import Gate
from forz.netlink.links import Link
from forz.protocol.messages import Register

_INHERITED = 1
"""The stamp of what a CE finds when it first looks, which gives way to any real change."""
_MAX_REMOVED = 10_000
_GATE = Gate([codec.NEWLINK, codec.NEWADDR, codec.NEWRULE, codec.NEWNEIGH])


def _index_of(request: bytes) -> int:
    return 0 if request[4] == codec.NEWRULE else number(request[BODY + 4 : BODY + 8])


def _settings(link: Link) -> dict[str, tuple[bytes, bool]]:
    """Each as a request, and whether a new VIF would have it anyway."""

    def flag(bit: int) -> tuple[bytes, bool]:
        return link_request(
            codec.NEWLINK, link.index, {}, flags=link.flags & bit, mask=bit
        ), not link.flags & bit

    return {
        f"{link.index} up": flag(links.UP),
        f"{link.index} arp": flag(links.NOARP),
        f"{link.index} mtu": (
            link_request(codec.NEWLINK, link.index, {links.MTU: U32.pack(link.mtu)}),
            link.mtu == 1500,
        ),
        f"{link.index} mac": (link_request(codec.NEWLINK, link.index, {links.ADDRESS: link.mac}), True),
    }


def _is_allowed(request: bytes) -> bool:
    """A peer gets to set no more of a link than an FE takes."""
    if _GATE.split(request) != [request]:
        return False
    if request[4] != codec.NEWLINK:
        return True
    mask = links.IFINFO.unpack_from(request, BODY)[4]
    plain = objects.attributes_of(request).keys() <= {links.MTU, links.ADDRESS}
    return plain and not mask & ~(links.UP | links.NOARP) and naming.is_port(_index_of(request))


class Shared:
    def __init__(self, ce: int, kernel: KernelTable, registers: dict[str, Register], *, known: bool) -> None:
        """If `known`, the kernel was as the registers say when they were stored."""
        self.registers = registers
        self._ce, self._kernel = ce, kernel
        self._seen = {key: each.value for key, each in registers.items() if each.value}
        self._links = {_index_of(each) for each in self._seen.values()} if known else set()
        self._up: set[int] = set()

    def look(self, *, after_our_changes: bool = False) -> bool:
        """Take what has changed in the kernel. True if a register has."""
        found: dict[str, bytes] = {}
        present, defaults = {0}, set()
        self._up = {0}
        for request in self._kernel.objects():
            index = _index_of(request)
            if request[4] == codec.NEWNEXTHOP or not (index in (0, naming.LOOPBACK) or naming.is_port(index)):
                continue
            if request[4] == codec.NEWLINK:
                link = Link.parse(request)
                present.add(index)
                self._up |= {index} if link.up else set()
                for key, (value, default) in _settings(link).items() if naming.is_port(index) else ():
                    found[key] = value
                    defaults |= {key} if default else set()
            else:
                identity = request if request[4] == codec.NEWRULE else repr(objects.key(request)).encode()
                found[hashlib.sha256(identity).hexdigest()[:24]] = request
        before = dict(self.registers)
        for key in found.keys() | self._seen.keys():
            old, new = self._seen.get(key, b""), found.get(key, b"")
            index = _index_of(old or new)
            if old == new or index not in present or (after_our_changes and not new):
                continue  # what goes with a link, or with another's change, is no change of ours
            if index in self._links:
                earlier = self.registers[key].stamp if key in self.registers else 0
                if key not in self.registers or self.registers[key].value != new:
                    self.registers[key] = Register(max(time.time_ns() // 1000, earlier + 1), self._ce, new)
            elif key not in self.registers and key not in defaults:
                self.registers[key] = Register(_INHERITED, self._ce, new)
        self._seen, self._links = found, present
        removed = [key for key, each in self.registers.items() if not each.value]
        for key in sorted(removed, key=lambda key: self.registers[key].stamp)[:-_MAX_REMOVED]:
            del self.registers[key]
        return self.registers != before

    def merge(self, theirs: Mapping[str, Register]) -> bool:
        newer = {
            key: each
            for key, each in theirs.items()
            if not (ours := self.registers.get(key)) or (each.stamp, -each.owner) > (ours.stamp, -ours.owner)
            if not each.value or _is_allowed(each.value)
        }
        self.registers |= newer
        return bool(newer)

    def apply(self) -> bool:
        """Make the kernel as the registers say, as far as it can be now. Call `look` first."""
        changed = False
        for about_links in (True, False):  # what needs a link to be up comes second
            wanted = {
                key: each.value
                for key, each in self.registers.items()
                if each.value != self._seen.get(key, b"")
            }
            requests = [objects.removal(self._seen[key]) for key, value in wanted.items() if not value]
            for value in sorted(filter(None, wanted.values()), key=objects.rank):
                needs_up = value[4] == codec.NEWNEIGH or (
                    value[4] == codec.NEWADDR and value[BODY] == codec.INET6
                )
                if _index_of(value) in (self._up if needs_up else self._links):
                    requests.append(value)
            if requests := [each for each in requests if (each[4] == codec.NEWLINK) == about_links]:
                self._kernel.netlink.write(requests)
                changed |= self.look(after_our_changes=True)
        return changed
