"""A link's root qdisc with its classes and filters, as requests that make it again on another link."""

import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from forz.netlink import codec
from forz.netlink.codec import BODY

TCMSG = struct.Struct("<4xIIII")
QDISC, CLASS, FILTER = 36, 40, 44
KIND, OPTIONS = 1, 2
ROOT, HOOKS = 0xFFFF_FFFF, 0xFFFF_FFF1
_STATISTICS, _SIZE_TABLE, _CHAIN = 7, 8, 11
_QDISCS = (
    "tbf",
    "htb",
    "hfsc",
    "drr",
    "prio",
    "pfifo",
    "bfifo",
    "pfifo_fast",
    "sfq",
    "fq_codel",
    "codel",
    "cake",
)
"""They only queue, so it does no harm that the router's own packets meet them on the CE too."""
_WITH_CLASSES = ("htb", "hfsc", "drr")
_MATCHES = {
    "u32": ({1, 5}, {2, 4, 9, 11, 12}),
    "flower": ({1, *range(4, 22), *range(23, 26), *range(35, 91)} - {86}, {22, 86}),
    "matchall": ({1}, {3, 4, 5}),
}
"""For each kind of filter, the attributes that look only at the packet, and those that do not matter."""
_HTB_INIT, _TBF_PARAMETERS, _TBF_RATE, _TBF_BURST, _U32_DIVISOR, _U32_SELECTOR = 2, 1, 4, 6, 4, 5
_TICK = 64
Dump = Callable[[int, bytes], list[bytes]]


class Part(NamedTuple):
    """A qdisc, a class or a filter."""

    type: int
    link: int
    handle: int
    parent: int
    info: int
    attributes: codec.Attributes

    @staticmethod
    def parse(message: bytes) -> "Part":
        head = TCMSG.unpack(message[BODY : BODY + TCMSG.size].ljust(TCMSG.size, b"\0"))
        return Part(codec.class_of(message), *head, codec.attributes(message, BODY + TCMSG.size))  # type: ignore[call-arg]

    @property
    def kind(self) -> str:
        return codec.string(self.attributes.get(KIND, b""))

    @property
    def place(self) -> tuple[int, int, int, str]:
        return self.type, self.handle, self.parent, self.kind

    def request(self, flags: int = codec.CREATE) -> bytes:
        return codec.message(self.type, flags, TCMSG.pack(*self[1:5]) + codec.pack(self.attributes))

    def counts(self) -> dict[str, int]:
        get = codec.attributes(self.attributes.get(_STATISTICS, b"")).get
        size, packets = struct.unpack_from("<QI", get(1, bytes(12)))
        waiting, backlog, drops, _, overlimits = struct.unpack_from("<5I", get(3, bytes(20)))
        return {
            "bytes": size, "packets": packets, "drops": drops, "overlimits": overlimits,
            "queued_packets": waiting, "queued_bytes": backlog,
        }  # fmt: skip


def handle_text(handle: int) -> str:
    return "root" if handle == ROOT else f"{handle >> 16:x}:{handle & 0xFFFF:x}".replace(":0", ":")


def trees(dump: Dump, is_wanted: Callable[[int], bool]) -> dict[int, list[Part]]:
    """For each link whose root qdisc someone has added, all that is in it. A default one has no handle."""
    qdiscs = [each for each in map(Part.parse, dump(QDISC + 2, bytes(TCMSG.size))) if each.handle]
    found: dict[int, list[Part]] = {q.link: [] for q in qdiscs if q.parent == ROOT and is_wanted(q.link)}
    for qdisc in (each for each in qdiscs if each.link in found and each.parent != HOOKS):
        found[qdisc.link].append(qdisc)
    for index, parts in found.items():
        classes = map(Part.parse, dump(CLASS + 2, TCMSG.pack(index, 0, 0, 0)))
        parts += (each for each in classes if each.kind in (*_WITH_CLASSES, "prio"))
        parts.sort(key=lambda each: each.place)
        for owner in list(parts):
            if owner.type == QDISC or owner.kind in ("htb", "hfsc"):
                parts += map(Part.parse, dump(FILTER + 2, TCMSG.pack(index, 0, owner.handle, 0)))
    return found


def obstacle(parts: list[Part]) -> str:
    """What keeps an FE from doing the same, if anything does."""
    for part in parts:
        if part.type == QDISC and (part.kind not in _QDISCS or _SIZE_TABLE in part.attributes):
            return f"the qdisc {part.kind}" + " with a size table" * (part.kind in _QDISCS)
        if part.type == FILTER:
            options, (known, idle) = _options(part), _MATCHES.get(part.kind, (set(), set()))
            is_hashed = part.kind == "u32" and codec.number(options.get(_U32_DIVISOR, b"")) > 1
            if (
                not known
                or options.keys() - known - idle
                or is_hashed
                or any(part.attributes.get(_CHAIN, b""))
            ):
                return f"a filter of the kind {part.kind} that does more than look at a packet's headers"
    return ""


def canonical(parts: list[Part]) -> Iterator[Part]:
    """With no counters, and none of the numbers that a kernel chooses."""
    for part in parts:
        found = {k: v for k, v in part.attributes.items() if k in (KIND, OPTIONS)}
        if part.type == FILTER:
            kept = {k: v for k, v in _options(part).items() if k in _MATCHES[part.kind][0]}
            if kept:
                yield part._replace(handle=0, attributes=found | {OPTIONS: codec.pack(kept)})
        elif part.type == QDISC:
            if part.kind == "htb":  # a version, and a count of packets
                options = _options(part)
                options[_HTB_INIT] = codec.U32.pack(3) + options[_HTB_INIT][4:12] + bytes(8)
                found[OPTIONS] = codec.pack(options)
            yield part._replace(info=0, attributes=found)
        elif part.kind in _WITH_CLASSES and part.handle & 0xFFFF:
            yield part._replace(info=0, attributes=found)


def for_the_kernel(part: Part) -> Part:
    """A dump gives a token bucket's size as a time, from which the kernel would get a byte too few."""
    if (part.type, part.kind) != (QDISC, "tbf"):
        return part
    options = _options(part)
    rate, ticks = struct.unpack_from("<8xI16xI", options[_TBF_PARAMETERS])
    rate = codec.number(options.get(_TBF_RATE, b"")) or rate
    burst = codec.U32.pack(min(-(-ticks * _TICK * rate // 10**9), 2**32 - 1))
    return part._replace(attributes=part.attributes | {OPTIONS: codec.pack(options | {_TBF_BURST: burst})})


def _options(part: Part) -> codec.Attributes:
    return codec.attributes(part.attributes.get(OPTIONS, b""))
