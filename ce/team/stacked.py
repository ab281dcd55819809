"""Shares the stacked devices, their addresses, and which master a port has. They go by their names."""

from dataclasses import dataclass

from ce.team.configuration import NotYet, Reach
from forz import naming
from forz.linux.devices import Devices
from forz.mirror import kinds
from forz.mirror.base import digest
from forz.mirror.sysctl import split
from forz.netlink import codec, links
from forz.netlink.codec import BODY, U32
from forz.netlink.links import UP, Link
from forz.protocol import payload
from forz.protocol.payload import Whole

_SETTINGS = {
    "vlan": (1, 2, 3, 4, 5),
    "macvlan": (1, 2),
    "vrf": (1,),
    "bridge": (1, 2, 3, 4, 5, 6, 7, 8, 9, 23, 25, 36, 37, 38, 39),
    "bond": (1, 3, 4, 5, 14, 18, 21, 22),
    "vxlan": (1, 2, 4, 5, 6, 7, 15, 16, 17),
    **dict.fromkeys(("gre", "gretap", "ip6gre", "ipip", "sit", "ip6tnl"), tuple(range(2, 32))),
}
"""The kinds that are shared, each with the attributes that can be given back to a kernel as it dumps them."""
_CHANGES_IN_PLACE = ("bridge", "bond")
_BOND_MODE, _ONLY_FOR_LACP, _LACP = 1, (18, 21, 22), b"\4"
_LINK_SCOPE = 253


@dataclass(frozen=True)
class _Device:
    index: Whole
    """First, so that devices are made in the order in which they were made at first."""
    kind: str
    parent: str
    settings: bytes


@dataclass(frozen=True)
class _State:
    mac: bytes
    mtu: Whole
    up: bool


def is_shared(link: Link) -> bool:
    return link.kind in _SETTINGS and link.index < naming.port_index(0, 0) and link.canonical() is not None


def index_of(device: bytes) -> int:
    return payload.decode(_Device, device).index


def _settings(link: Link) -> bytes:
    found = {k: v for k, v in codec.attributes(link.details).items() if k in _SETTINGS[link.kind]}
    if link.kind == "bond" and found.get(_BOND_MODE) != _LACP:
        found = {k: v for k, v in found.items() if k not in _ONLY_FOR_LACP}
    return codec.pack(found)


def _at(address: bytes, index: int) -> bytes:
    return address[: BODY + 4] + U32.pack(index) + address[BODY + 8 :]


class Stacked:
    prefixes: tuple[str, ...] = ("name", "device", "master", "state", "address")

    def __init__(self, devices: Devices) -> None:
        self._devices = devices
        self._addresses: dict[str, bytes] = {}

    def read(self) -> dict[str, bytes]:
        known = {link.index: link for link in self._devices.all()}
        names = {i: link.altname if naming.is_port(i) else link.name for i, link in known.items()}
        found, self._addresses, held = {}, {}, self._devices.addresses()
        for index, link in known.items():
            name = names[index]
            if naming.is_port(index) and name and link.name != naming.port_name(*name.split(":", 1)):
                found[f"name {name}"] = link.name.encode()
            if (
                (naming.is_port(index) or is_shared(link))
                and link.master in known
                and is_shared(known[link.master])
            ):
                found[f"master {name}"] = names[link.master].encode()
            if is_shared(link):
                parent = names.get(link.parent, "") if link.parent != index else ""
                found[f"device {name}"] = payload.encode(_Device(index, link.kind, parent, _settings(link)))
                found[f"state {name}"] = payload.encode(
                    _State(link.mac[:6] * (link.hardware == links.ETHERNET), link.mtu, link.up)
                )
                for address in (
                    _at(each, 0) for each in held.get(index, []) if each[BODY + 3] != _LINK_SCOPE
                ):
                    self._addresses[f"address {name} {digest(repr(kinds.key(address)).encode())}"] = address
        return found | self._addresses

    def reach(self, name: str, value: bytes) -> Reach:
        """The entries of all devices in one stack with it. Of their sysctls, those that can follow."""
        what, subject = name.split(" ")[:2]
        names = {
            subject,
            value.decode(errors="replace").rstrip("\0") if what in ("name", "master") else subject,
        }
        known = {link.index: link for link in self._devices.all()}
        stack = {index for index, link in known.items() if {link.name, link.altname} & names}
        ties = [{link.index, link.master, link.parent} & known.keys() for link in known.values()]
        while more := set().union(*(tie for tie in ties if tie & stack)) - stack:
            stack |= more
        names |= {each for index in stack for each in (known[index].name, known[index].altname) if each}
        names |= {naming.port_name(*subject.split(":", 1))} if what == "name" else set()

        def reaches(other: str) -> bool:
            kind, about, *_ = *other.split(" "), ""
            if kind != "sysctl":
                return about in names
            pattern, interface = split(about)
            return interface in names and (what in ("name", "device") or pattern.endswith("/mtu"))

        return reaches

    def write(self, name: str, value: bytes) -> None:
        what, subject = name.split(" ")[:2]
        link = self._find(subject)
        if what == "device":
            self._define(subject, link, payload.decode(_Device, value) if value else None)
        elif link is None:
            if value:
                raise NotYet
        elif what == "name":
            self._while_down(
                link, {links.IFNAME: (value or naming.port_name(*subject.split(":", 1)).encode()) + b"\0"}
            )
        elif what == "master":
            self._enslave(link, value.decode(errors="replace"))
        elif what == "state" and value:
            self._set_state(link, payload.decode(_State, value))
        elif what == "address" and (address := value or self._addresses.get(name)):
            request = kinds.canonical(_at(address, link.index))
            if request and codec.kind_of(request) == codec.NEWADDR:
                self._devices.netlink.ask(request if value else kinds.removal(request))

    def _find(self, name: str) -> Link | None:
        """A port goes by its altname."""
        return next((link for link in self._devices.all() if name in (link.name, link.altname)), None)

    def _define(self, name: str, link: Link | None, wanted: _Device | None) -> None:
        if link and not is_shared(link):
            raise OSError(0, "this CE has another kind of device with that name")
        parent = self._find(wanted.parent) if wanted and wanted.parent else None
        if wanted and (wanted.kind not in _SETTINGS or (wanted.parent and not parent)):
            raise NotYet
        if link and wanted and (link.kind, link.parent) == (wanted.kind, parent.index if parent else 0):
            old, new = codec.attributes(_settings(link)), codec.attributes(wanted.settings)
            if old == new:
                return
            if link.kind in _CHANGES_IN_PLACE:
                changed = codec.pack({k: v for k, v in new.items() if old.get(k) != v})
                self._devices.change(link.index, {links.LINKINFO: _info(wanted.kind, changed)})
                return
        if link:
            self._devices.delete(link.index)
        if wanted:
            in_steps = wanted.kind in _CHANGES_IN_PLACE  # a kernel may dump a default that it would refuse
            found = {
                links.IFNAME: codec.c_string(name),
                links.LINKINFO: _info(wanted.kind, b"" if in_steps else wanted.settings),
            }
            found |= {links.LINK: U32.pack(parent.index)} if parent else {}
            index = 0 if self._devices.get(wanted.index) else wanted.index
            self._devices.netlink.ask(
                links.request(codec.NEWLINK, index, found, mode=codec.CREATE | codec.EXCLUSIVE)
            )
            if in_steps:
                self._define(name, self._find(name), wanted)

    def _enslave(self, link: Link, name: str) -> None:
        master = self._find(name) if name else None
        if name and not master:
            raise NotYet
        change = {links.MASTER: U32.pack(master.index if master else 0)}
        if master and master.kind == "bond":
            self._while_down(link, change)
        else:
            self._devices.change(link.index, change)

    def _set_state(self, link: Link, wanted: _State) -> None:
        found = {links.MTU: U32.pack(wanted.mtu)} if wanted.mtu != link.mtu else {}
        found |= {links.ADDRESS: wanted.mac} if wanted.mac not in (b"", link.mac) else {}
        self._devices.change(link.index, found, UP * wanted.up, UP)

    def _while_down(self, link: Link, change: codec.Attributes) -> None:
        """Only if the kernel insists."""
        try:
            self._devices.change(link.index, change)
        except OSError:
            self._devices.set_up(link.index, False)
            try:
                self._devices.change(link.index, change)
            finally:
                self._devices.set_up(link.index, link.up)


def _info(kind: str, settings: bytes) -> bytes:
    return codec.pack({links.INFO_KIND: kind.encode(), links.INFO_DATA: settings}, (links.INFO_DATA,))
