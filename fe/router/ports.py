"""Takes this FE's ports into the router namespace, follows them, and gives them back as they were."""

import contextlib
import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from msgspec import UNSET

from fe.backends.contract import is_real_port
from forz import naming, state
from forz.errors import ForzError
from forz.linux import xdp
from forz.linux.devices import Devices
from forz.linux.ethtool import LRO, VLAN_STRIPPING, Ethtool, Speed
from forz.linux.namespace import DIRECTORY, Namespace
from forz.linux.netlink import Netlink
from forz.linux.network import Network
from forz.mirror.gate import Gate
from forz.netlink import codec, links
from forz.netlink.codec import BODY, U32
from forz.netlink.links import Link
from forz.protocol.messages import Port
from forz.runtime import disk
from forz.runtime.element import Element
from forz.runtime.options import Options

_OFFLOADS = (LRO, *VLAN_STRIPPING)
"""Those that may be switched off while a port is in the router."""


@dataclass
class _Record:
    """A port's number, which it keeps for good, and what it was like before Forz took it."""

    number: int
    taken: bool = False
    up: bool = False
    mtu: int = 1500
    mac: str = "020000000000"
    index: int = 0
    addresses: str = ""
    offloads: list[str] | None = None
    """Those of `_OFFLOADS` that were on. Release 0.1.0 did not store them."""

    def __post_init__(self) -> None:
        if not re.fullmatch("[0-9a-fA-F]{12}", self.mac):
            raise ValueError("a MAC address must be 12 hex digits")
        if not (0 <= self.number <= naming.MAX_PORTS and 0 <= self.mtu < 2**31 and 0 <= self.index < 2**31):
            raise ValueError("a port's number, MTU or index is out of range")
        Gate([codec.NEWADDR]).split(bytes.fromhex(self.addresses))


@dataclass
class _Stored:
    ports: dict[str, _Record] = field(default_factory=dict)


_FILE = state.File("ports.json", _Stored, version=1)


def check(names: list[str], options: Options, outer: Devices, networks: tuple[Network, Network]) -> None:
    """Refuse a port that cannot be taken. One that is taken already is here, or is waited for."""
    taken = {name for name, each in disk.load(options, _FILE).ports.items() if each.taken}
    if (DIRECTORY / options.netns).exists():
        inner = Namespace.adopt_or_create(options.netns)
        with contextlib.closing(inner), contextlib.closing(Netlink(inner)) as netlink:
            inside = {link.altname for link in Devices(netlink).all() if is_real_port(link)}
        names = [name for name in names if naming.altname(options.name, name) not in inside]
    outside = outer.all()
    for name in names:
        if link := _find(options.name, name, outside):
            _check_free(name, link, networks)
        elif name not in taken:
            found = ", ".join(sorted(link.name for link in outside if link.hardware == links.ETHERNET))
            raise ForzError(f"port {name} does not exist here (found: {found or 'none'}). Check --port.")


def _find(fe: str, name: str, outside: list[Link]) -> Link | None:
    """A port whose namespace was deleted is back under Forz's name, and still has the altname."""
    altname = naming.altname(fe, name)
    return next((link for link in outside if name == link.name or altname in link.altnames), None)


def _check_free(name: str, link: Link, networks: tuple[Network, Network]) -> None:
    for what, network in zip(("control", "data"), networks, strict=True):
        under = link.index == network.link.parent and network.link.kind != "veth"
        if link.index == network.link.index or link.master == network.link.index or under:
            raise ForzError(
                f"port {name} carries this FE's {what} network ({network.link.name}), so it cannot "
                "also be a port of the router. Check --port."
            )
    if link.hardware != links.ETHERNET:
        raise ForzError(f"port {name} is not an Ethernet interface. Check --port.")
    if link.master:
        raise ForzError(f"port {name} belongs to a bridge or a bond. Free it first, or check --port.")


class Ports:
    """Owns the real ports.

    A port's earlier state is stored before it is taken, so it can always be given back.
    """

    def __init__(self, element: Element, inner: Devices) -> None:
        self.links: dict[int, Link] = {}
        """The ports that are in the router namespace now."""
        self._element, self._outer, self._inner = element, element.outer, inner
        self._names: list[str] = []
        self._fe, self._id = element.options.name, element.options.id
        self._records = element.disk.load(_FILE).ports
        self._cable: dict[int, bool] = {}
        self._ethtool = Ethtool(inner.netlink.namespace)
        self._outer_ethtool = Ethtool(self._outer.netlink.namespace)
        self._merging: set[int] = set()
        """Those whose LRO cannot be switched off."""

    def choose(self, names: list[str]) -> None:
        """Keep the ports that are here if they are still wanted, and give back the others."""
        self._names = names
        for link in self._inside().values():
            fe, _, name = link.altname.partition(":")
            if fe == self._fe and name in self._names and naming.owner_of(link.index) == self._id:
                self._records.setdefault(name, _Record(0, True, link.up, link.mtu, link.mac.hex()))
                self._records[name].number = naming.number_of(link.index)
                if self._records[name].offloads is None:
                    self._records[name].offloads = self._ethtool.offloads(link.index, _OFFLOADS)
            else:
                self._give_back(link)
        if len({*self._records, *self._names}) > naming.MAX_PORTS:  # only now are numbers used again
            self._records = {name: each for name, each in self._records.items() if name in self._names}
        used = {record.number for record in self._records.values()}
        for name, number in (self._element.options.assignment.numbers or {}).items():
            if name not in self._records and number not in used and 0 < number <= naming.MAX_PORTS:
                self._records[name] = _Record(number)
                used.add(number)
        free = (number for number in itertools.count(1) if number not in used)
        for name in self._names:
            if name not in self._records:
                self._records[name] = _Record(next(free))
        self._save()
        for index in self._inside():
            self._prepare(index)

    def refresh(self) -> list[str]:
        """Take the ports that have appeared. Returns a sentence for each that is not here."""
        self.links = self._inside()
        missing = [name for name in self._names if self._index(name) not in self.links]
        outside = self._outer.all() if missing else []
        problems = []
        for name in missing:
            try:
                if link := _find(self._fe, name, outside):
                    _check_free(name, link, (self._element.control, self._element.data))
                    self._take(name, link)
                else:
                    problems.append(f"port {name} is missing, and will be taken when it returns")
            except ForzError as error:
                problems.append(str(error))
            except OSError as error:
                problems.append(f"cannot take port {name}: {error.strerror}")
        if len(problems) < len(missing):
            self.links = self._inside()
        return problems

    def dark(self) -> list[int]:
        """The numbers of those that cannot carry traffic, unless the operator has taken them down."""
        found = ((self._records[name].number, self.links.get(self._index(name))) for name in self._names)
        return [number for number, link in found if not link or (link.up and not link.carrier)]

    def warnings(self) -> list[str]:
        return [
            f"the driver of {self.links[index].name} cannot switch LRO off, so TCP through it may be lost"
            for index in sorted(self._merging & self.links.keys())
        ]

    def describe(self, addresses: dict[int, list[bytes]], speeds: Mapping[int, Speed]) -> list[Port]:
        ports = []
        for name in self._names:
            index, record = self._index(name), self._records[name]
            link = self.links.get(index)
            if link is None:
                self._cable[index] = False
                ports.append(Port(index, name, False, False, False, record.mtu, bytes.fromhex(record.mac)))
                continue
            if link.up:  # a port that is down shows no carrier, whatever its cable does
                self._cable[index] = link.carrier
            own = b"".join(addresses.get(index, []))
            megabits, is_half = speeds[index]
            ports.append(
                Port(
                    index, name, True, link.up, self._cable.get(index, False), link.mtu, link.mac, own,
                    speed=megabits, half_duplex=UNSET if is_half is None else is_half,
                )
            )  # fmt: skip
        return ports

    def give_back(self) -> None:
        for link in self._inside().values():
            self._give_back(link)
        for record in self._records.values():
            record.taken = False
        self._save()

    def _index(self, name: str) -> int:
        return naming.port_index(self._id, self._records[name].number)

    def _inside(self) -> dict[int, Link]:
        return {link.index: link for link in self._inner.all() if is_real_port(link)}

    def _take(self, name: str, link: Link) -> None:
        index, record = self._index(name), self._records[name]
        if not link.altname:
            addresses = self._outer.addresses().get(link.index, [])
            record.up, record.mtu, record.mac, record.index = link.up, link.mtu, link.mac.hex(), link.index
            record.addresses = b"".join(
                each for each in addresses if each[BODY + 3] == 0
            ).hex()  # global scope
        if not link.altname or record.offloads is None:
            record.offloads = self._outer_ethtool.offloads(link.index, _OFFLOADS)
        record.taken = True
        self._save()
        if self._inner.get(index):  # the placeholder for a vanished port
            self._inner.delete(index)
        self._outer.set_altname(link, naming.altname(self._fe, name))
        try:
            where = self._inner.netlink.namespace.descriptor
            self._outer.move(link.index, where, naming.port_name(self._fe, name), index)
        except OSError:
            self._outer.set_altname(self._outer.get(link.index) or link, "")
            raise
        self._inner.change(index, {}, links.ALLMULTI, links.ALLMULTI)
        self._prepare(index)

    def _prepare(self, index: int) -> None:
        """What LRO has merged cannot be forwarded. Linux switches it off only where it forwards itself."""
        with contextlib.suppress(OSError):  # it has just gone
            (self._merging.discard if self._ethtool.switch_off(index, [LRO]) else self._merging.add)(index)

    def _give_back(self, link: Link) -> None:
        name = link.altname.partition(":")[2] or link.name
        record = self._records.get(name, _Record(0, True, False, link.mtu, link.mac.hex()))
        xdp.detach(self._inner, link.index)  # unlike addresses and qdiscs, a program would go along
        try:
            self._inner.change(link.index, {}, 0, links.UP | links.ALLMULTI | links.PROMISC | links.NOARP)
            with contextlib.suppress(OSError):
                self._inner.change(
                    link.index, {links.ADDRESS: bytes.fromhex(record.mac), links.MTU: U32.pack(record.mtu)}
                )
            if self._outer.find(name):
                raise OSError(0, "another interface has that name now")
            index = 0 if record.index and self._outer.get(record.index) else record.index
            self._inner.move(link.index, self._outer.netlink.namespace.descriptor, name, index)
        except OSError as error:
            self._element.journal.warn("port", f"cannot give back port {name}: {error.strerror}")
            return
        record.taken = False
        if returned := self._outer.find(name):
            self._outer.set_altname(returned, "")
            with contextlib.suppress(OSError):
                self._outer_ethtool.set_offloads(returned.index, dict.fromkeys(record.offloads or (), True))
            self._outer.set_up(returned.index, record.up)
            addresses = codec.split(bytes.fromhex(record.addresses))
            self._outer.netlink.write(
                [a[: BODY + 4] + U32.pack(returned.index) + a[BODY + 8 :] for a in addresses]
            )

    def _save(self) -> None:
        self._element.disk.save(_FILE, _Stored(self._records))
