"""What kind of device a link is, on which other it is stacked, and to which VRF or bridge it belongs."""

from forz import naming
from forz.mirror.base import CHANGED, Key, Memory, Notice, Wrapped
from forz.netlink import codec, describe, links, stacking
from forz.netlink.codec import BODY
from forz.netlink.describe import Names
from forz.netlink.links import IFINFO, NOARP, Link

NEW = 200


def request(link: Link) -> bytes | None:
    """A plain port has none, nor has the loopback or a real card."""
    if link.canonical() is None or not (link.kind or link.master) or not (found := stacking.definition(link)):
        return None
    flags = link.flags & NOARP if links.LINKINFO in found else 0
    return links.request(NEW, link.index, found, flags=flags)


@codec.remembered
def _canonical(message: bytes) -> bytes | None:
    return request(Link.parse(message))


class Devices(Wrapped):
    name, new, header, source = "device", NEW, IFINFO.size, codec.NEWLINK
    families = (0,)
    groups = (1,)
    examples = (
        "ip link add upper link {port} up type macvlan mode bridge",
        "ip link add lan up type bridge ageing_time 900 && ip link set {port} master lan",
        "ip link add far up type vxlan id 7 remote 10.0.1.2 dstport 4789",
    )

    def canonical(self, message: bytes) -> bytes | None:
        return _canonical(message)

    def key(self, request: bytes) -> Key:
        return self.new, self.link_of(request)

    def line(self, request: bytes, names: Names) -> str:
        link = Link.parse(request)
        words = [f"{link.kind or 'device'} {link.name or describe.device(link.index, names)}"]
        words += [f"on {describe.device(link.parent, names)}"] * bool(link.parent)
        words += [f"in {describe.device(link.master, names)}"] * bool(link.master)
        return " ".join(words)

    def link_of(self, request: bytes) -> int:
        return codec.index_of(request)

    def dumps(self) -> list[bytes]:
        return [bytes(self.header) + links.NO_STATISTICS]

    def notice(self, note: bytes, memory: Memory) -> Notice:
        """A device that is deleted needs no word of its own, since it goes with its link."""
        key, found = self.key(note), self.canonical(note)
        existed, before = key in memory.known, memory.sent.pop(key, None)
        if self.is_gone(note) or found is None:
            memory.known.discard(key)
            is_freed = existed and not self.is_gone(note)
            gone = codec.message(self.new + 1, 0, note[BODY : BODY + self.header])
            return Notice(gone, CHANGED | self.effect) if is_freed else Notice()
        memory.known.add(key)
        memory.sent[key] = found
        if found == before:
            return Notice()
        return Notice(found, CHANGED | self.effect * (existed or naming.is_port(self.link_of(found))))

    def only_adds_routes(self, request: bytes) -> bool:
        return not self.is_gone(request) and not naming.is_port(self.link_of(request))

    def stage(self) -> str:
        return "link"

    def depth(self, request: bytes) -> int:
        """After the ports, and before the other links, which are made by it."""
        return 1
