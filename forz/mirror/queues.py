"""A port's root qdisc, with all its classes and filters, as one object. Only the port's owner installs it."""

from forz import naming
from forz.mirror.base import Key, Memory, Notice, Wrapped
from forz.mirror.effect import Effect
from forz.netlink import codec, describe, tc
from forz.netlink.codec import BODY
from forz.netlink.describe import Names
from forz.netlink.tc import TCMSG, Part


class Queues(Wrapped):
    """Its request is the header, followed by the kernel's requests for its parts."""

    name, new, header, source = "queues", 216, TCMSG.size, tc.QDISC
    families = (0,)
    groups = (4,)
    effect = 0
    watched = False  # a fast path has filters of its own
    examples = (
        "tc qdisc add dev {port} root tbf rate 2mbit burst 1514 latency 50ms",
        "tc qdisc add dev {port} root handle 1: htb default 20 && "
        "tc class add dev {port} parent 1: classid 1:1 htb rate 9mbit && "
        "tc class add dev {port} parent 1:1 classid 1:10 htb rate 1mbit ceil 2mbit && "
        "tc qdisc add dev {port} parent 1:10 pfifo limit 7 && "
        "tc filter add dev {port} parent 1: protocol ip u32 match ip dport 53 0xffff flowid 1:10",
    )

    def hears(self) -> list[tuple[int, int]]:
        return [(each, 0) for each in (tc.QDISC, tc.CLASS, tc.FILTER)]

    def read(self, dump: tc.Dump, bodies: list[bytes]) -> list[bytes]:
        found = tc.trees(dump, naming.is_port) if bodies else {}
        return [self.of(index, parts) for index, parts in found.items() if not tc.obstacle(parts)]

    def of(self, index: int, parts: list[Part]) -> bytes:
        requests = (each.request() for each in tc.canonical(parts))
        return codec.message(self.new, 0, TCMSG.pack(index, 0, 0, 0) + b"".join(requests))

    def parts(self, request: bytes) -> list[Part]:
        found = map(Part.parse, codec.split(request[BODY + self.header :]))
        index = self.link_of(request)
        return [each._replace(link=index) for each in found if each.type in (tc.QDISC, tc.CLASS, tc.FILTER)]

    def canonical(self, message: bytes) -> None:
        """No one message has it all."""

    def key(self, request: bytes) -> Key:
        return self.new, self.link_of(request)

    def line(self, request: bytes, names: Names) -> str:
        root = next((each.kind for each in self.parts(request) if each.parent == tc.ROOT), "")
        return f"qdisc {root} of {describe.device(self.link_of(request), names)}"

    def link_of(self, request: bytes) -> int:
        return codec.index_of(request)

    def notice(self, note: bytes, memory: Memory) -> Notice:
        """A comparison brings it. One notification may have both a qdisc that goes and one that comes."""
        return Notice(
            b"", Effect.UNSURE if any(map(_is_of_a_tree, map(Part.parse, codec.split(note)))) else 0
        )


def _is_of_a_tree(part: Part) -> bool:
    """Linux also announces the default qdiscs that go with a link."""
    is_hook = part.parent >> 4 == tc.HOOKS >> 4 and part.parent != tc.ROOT
    return naming.is_port(part.link) and bool(part.handle or part.type == tc.FILTER) and not is_hook
