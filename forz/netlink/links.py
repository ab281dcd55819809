"""Link messages: what Forz reads from one, and the part of it that is mirrored."""

import struct
from collections.abc import Iterable
from dataclasses import dataclass, field

from forz import naming
from forz.errors import ForzError, malformed
from forz.netlink import codec
from forz.netlink.codec import BODY, U32
from forz.text import suggest

IFINFO = struct.Struct("<BxHIII")
ADDRESS, IFNAME, MTU, LINK, MASTER, TXQLEN, LINKINFO, IFALIAS, GROUP = 1, 3, 4, 5, 10, 13, 18, 20, 27
NET_NS_FD, LINK_NETNSID, PROTO_DOWN, GSO_MAX_SIZE, NEW_IFINDEX, PROP_LIST, ALT_IFNAME = (
    28,
    37,
    39,
    41,
    49,
    52,
    53,
)
OPERSTATE, LINKMODE, STATS64, XDP = 16, 17, 23, 43
NO_STATISTICS = codec.attribute(29, U32.pack(8))
"""For a request, since adding them up takes the kernel longer than all the rest."""
INFO_KIND, INFO_DATA, _MASTER_KIND, _MEMBERSHIP = 1, 2, 4, 5
UP, RUNNING, NOARP, PROMISC, ALLMULTI, LOWER_UP = 0x1, 0x40, 0x80, 0x100, 0x200, 0x10000
ETHERNET = 1
HELPER_GROUP = 0x466F727A
"""The link group of every device that Forz makes for itself, which tells them from real ports."""
_NESTED = (LINKINFO, PROP_LIST, XDP)

# Tunnel modules put these into every namespace.
_FALLBACK_DEVICES = frozenset(
    ("tunl0", "sit0", "gre0", "gretap0", "erspan0", "ip6tnl0", "ip6gre0", "ip_vti0", "ip6_vti0")
)

MAX_MTU = 65535
"""The most that an FE gives a link."""


def request(
    kind: int, index: int, attributes: codec.Attributes, *, flags: int = 0, mask: int = 0, mode: int = 0
) -> bytes:
    return codec.message(kind, mode, IFINFO.pack(0, 0, index, flags, mask) + codec.pack(attributes, _NESTED))


def info(kind: str, settings: codec.Attributes) -> bytes:
    """The value of LINKINFO."""
    data = {INFO_DATA: codec.pack(settings)} if settings else {}
    return codec.pack({INFO_KIND: kind.encode()} | data, (INFO_DATA,))


@dataclass(frozen=True)
class Link:
    index: int
    name: str
    flags: int
    mtu: int
    mac: bytes = b""
    altnames: tuple[str, ...] = ()
    hardware: int = 0
    kind: str = ""
    details: bytes = b""
    group: int = 0
    master: int = 0
    parent: int = 0
    alias: str = ""
    protodown: bool = False
    xdp: int = 0
    """How an XDP program is attached: 0 for not at all, and 2 for outside the driver."""
    lower: int = 0
    """Like `parent`, but also where that is in another namespace."""
    master_kind: str = ""
    membership: bytes = field(default=b"", compare=False)
    """What its master says of it, which has counters and timers too."""

    @staticmethod
    @codec.remembered
    def parse(netlink: bytes) -> "Link":
        if len(netlink) < BODY + IFINFO.size:
            raise malformed("a link message is cut short")
        _, hardware, index, flags, _ = IFINFO.unpack_from(netlink, BODY)
        get = codec.attributes(netlink, BODY + IFINFO.size).get
        info = codec.attributes(get(LINKINFO, b""))
        return Link(
            index=index,
            name=codec.string(get(IFNAME, b"")),
            flags=flags,
            mtu=codec.number(get(MTU, b"")[:4]),
            mac=get(ADDRESS, b""),
            altnames=tuple(codec.string(name) for _, name in codec.attribute_list(get(PROP_LIST, b""))),
            hardware=hardware,
            kind=codec.string(info.get(INFO_KIND, b"")),
            details=info.get(INFO_DATA, b""),
            group=codec.number(get(GROUP, b"")),
            master=codec.number(get(MASTER, b"")),
            parent=codec.number(get(LINK, b"")) if get(LINK_NETNSID) is None else 0,
            alias=codec.string(get(IFALIAS, b"")),
            protodown=any(get(PROTO_DOWN, b"")),
            xdp=codec.number(codec.attributes(get(XDP, b"")).get(2, b"")),
            lower=codec.number(get(LINK, b"")),
            master_kind=codec.string(info.get(_MASTER_KIND, b"")),
            membership=info.get(_MEMBERSHIP, b""),
        )

    @property
    def up(self) -> bool:
        return bool(self.flags & UP)

    @property
    def carrier(self) -> bool:
        return bool(self.flags & LOWER_UP)

    @property
    def altname(self) -> str:
        """The altname that Forz gave a port, such as fe1:p1."""
        return next((name for name in self.altnames if ":" in name), "")

    def canonical(self) -> bytes | None:
        if self.name in _FALLBACK_DEVICES or self.index >= naming.HELPER_BASE:
            return None
        mtu = self.mtu if self.index == naming.LOOPBACK else min(max(self.mtu, 68), MAX_MTU)
        found = {IFNAME: codec.c_string(naming.interface_name(self.name, self.name)), MTU: U32.pack(mtu)}
        flags = self.flags & (UP | LOWER_UP)
        if naming.is_port(self.index):
            flags |= self.flags & NOARP
            found[ADDRESS] = self.mac
            if self.altname:
                found[PROP_LIST] = codec.attribute(ALT_IFNAME, codec.c_string(self.altname))
        body = IFINFO.pack(0, 0, self.index, flags, 0) + codec.pack(found, nested=(PROP_LIST,))
        return codec.message(codec.NEWLINK, 0, body)


def find_port(name: str, known: Iterable[Link]) -> Link:
    """By its name, or by its altname, as in fe1:p1."""
    ports = [link for link in known if naming.is_port(link.index)]
    for link in ports:
        if name and name in (link.name, link.altname):
            return link
    raise ForzError(f"the router has no port {name}. {suggest(name, (link.name for link in ports))}")
