"""Links: every one's name, state and MTU, and a port's MAC address and ARP flag too."""

from forz import naming
from forz.mirror.base import Key, Kind, Memory, Notice, Setting
from forz.netlink import codec, links
from forz.netlink.codec import BODY, U32
from forz.netlink.describe import Names
from forz.netlink.links import IFINFO, LOWER_UP, NOARP, UP, Link

_NEW_MTU = 1500


@codec.remembered
def _canonical(message: bytes) -> bytes | None:
    return Link.parse(message).canonical()


class Links(Kind):
    name, new, header = "link", codec.NEWLINK, IFINFO.size
    families = (0,)
    groups = (1,)
    core = True
    examples = (
        "ip link set {port} mtu 1400",
        "ip link set {port} arp off",
    )

    def canonical(self, message: bytes) -> bytes | None:
        return _canonical(message)

    def key(self, request: bytes) -> Key:
        return self.new, request[BODY + 4 : BODY + 8]

    def line(self, request: bytes, names: Names) -> str:
        link = Link.parse(request)
        state = "up" if link.carrier else "up, no carrier" if link.up else "down"
        mac = f" address {link.mac.hex(':')}" if link.mac else ""
        return f"link {link.name} {state} mtu {link.mtu}{mac}"

    def link_of(self, request: bytes) -> int:
        return codec.index_of(request)

    def dumps(self) -> list[bytes]:
        return [bytes(self.header) + links.NO_STATISTICS]

    def dumps_at(self, link: int) -> list[bytes]:
        """A link is asked for by its index."""
        return []

    def notice(self, note: bytes, memory: Memory) -> Notice:
        """Most notifications of a link are about something that is not mirrored."""
        found, key = super().notice(note, memory), self.key(note)
        if self.is_gone(note):
            memory.sent.pop(key, None)
        elif memory.sent.get(key) == found.request:
            return Notice()
        elif found.request:
            memory.sent[key] = found.request
        return found

    def effect_of_setting(self, *, exists: bool) -> int:
        return self.effect if exists else 0

    def spot(self, message: bytes) -> int:
        return 0 if self.is_gone(message) else self.link_of(message)

    def only_adds_routes(self, request: bytes) -> bool:
        return not self.is_gone(request) and Link.parse(request).carrier

    def depth(self, request: bytes) -> int:
        """The `device` kind comes in between."""
        return 0 if naming.is_port(self.link_of(request)) else 2

    def changes_last(self, old: bytes, new: bytes) -> bool:
        """A link that goes down takes its nexthops along, so they must first have moved elsewhere."""
        return bool(Link.parse(old).flags & ~Link.parse(new).flags & (UP | LOWER_UP))

    def settings(self, request: bytes) -> list[Setting]:
        link = Link.parse(request)
        if not naming.is_port(link.index):
            return []

        def setting(name: str, found: codec.Attributes, bit: int = 0, *, is_default: bool) -> Setting:
            request = links.request(self.new, link.index, found, flags=link.flags & bit, mask=bit)
            return Setting(f"{link.index} {name}", request, is_default)

        return [
            setting("up", {}, UP, is_default=not link.up),
            setting("arp", {}, NOARP, is_default=not link.flags & NOARP),
            setting("mtu", {links.MTU: U32.pack(link.mtu)}, is_default=link.mtu == _NEW_MTU),
            setting("mac", {links.ADDRESS: link.mac}, is_default=True),
        ]

    def is_setting(self, request: bytes) -> bool:
        """A peer gets to set no more of a link than an FE takes."""
        mask = IFINFO.unpack_from(request, BODY)[4]
        plain = self.attributes(request).keys() <= {links.MTU, links.ADDRESS}
        return plain and not mask & ~(UP | NOARP) and naming.is_port(self.link_of(request))
