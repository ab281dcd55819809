"""The forwarder's own tables, kept from the CE's requests.

What Linux does unasked when a link, an address or a nexthop goes is done here too, as far as packets
would otherwise go astray until the comparison that follows.
"""

import bisect
import contextlib
import errno
import operator
from collections.abc import Mapping

from fe.backends.contract import Paths
from fe.backends.pcap.addresses import Addresses
from fe.backends.pcap.routes import Hop, Routes, Shape
from fe.router.links import BY_THE_CE
from forz import naming
from forz.mirror import kinds
from forz.mirror.base import Key
from forz.mirror.sysctl import value_of
from forz.netlink import codec, nexthops, routes
from forz.netlink.addresses import Address
from forz.netlink.codec import BODY, INET, INET6, NEWADDR, NEWNEIGH, NEWNEXTHOP, NEWRULE, number
from forz.netlink.links import Link
from forz.netlink.rules import Rule

_PRIORITY = operator.attrgetter("priority")
_NO_SUCH = (errno.ENOENT, "there is no such object")


class Fib:
    def __init__(self) -> None:
        self.routes = Routes()
        self.links: dict[int, Link] = {}
        self.settings: dict[str, str] = {}
        self.filters_sources = False
        self.paths = Paths()
        self.tentative: set[bytes] = set()
        self.not_preferred: set[bytes] = set()
        self.names: dict[int, str] = {}
        self.addresses = Addresses()
        self.own = self.addresses.own
        self.nexthops: dict[int, list[Hop] | None] = {}
        """None for a blackhole."""
        self.rules: dict[int, list[Rule]] = {INET: [], INET6: []}
        self._objects: dict[Key, bytes] = {}
        self._rule_bodies: dict[int, list[bytes]] = {INET: [], INET6: []}
        self._groups_of: dict[int, dict[Key, None]] = {}
        """For each nexthop, the groups that it is or was in."""

    def objects(self) -> list[bytes]:
        rules = (codec.message(NEWRULE, codec.CREATE, b) for held in self._rule_bodies.values() for b in held)
        return [*self._objects.values(), *rules]

    def configure(self, settings: Mapping[str, str]) -> None:
        self.settings = dict(settings)
        self.filters_sources = any(name.endswith("/rp_filter") and on != "0" for name, on in settings.items())

    def set_paths(self, paths: Paths) -> None:
        self.paths, self.tentative = paths, {Address.parse(each).local for each in paths.tentative}
        self.not_preferred = self.tentative | {Address.parse(each).local for each in paths.deprecated}

    def setting(self, family: int, device: int, name: str) -> int:
        """A sysctl for which the larger of the interface's value and that of "all" counts."""
        stem, link = f"ipv{4 if family == INET else 6}/conf", self.links.get(device)
        names = (f"{stem}/all/{name}", f"{stem}/{link.name if link else 'default'}/{name}")
        return max(
            int(value) if (value := value_of(each, self.settings)).isdecimal() else 0 for each in names
        )

    def apply(self, request: bytes) -> None:
        """Any request but one about a link. Raises OSError as the kernel would."""
        if codec.is_route(request):
            shape = self.routes.shape_of(request)
            if request[4] == codec.NEWROUTE:
                self._check(shape)
            self.routes.apply(request, shape)
            return
        kind = codec.class_of(request)
        removing = request[4] != kind
        if kind == NEWRULE:
            self._rule(request, removing)
        elif kind == NEWADDR:
            self._address(request, removing)
        elif kind == NEWNEXTHOP:
            self._nexthop(request, removing)
        else:
            self._store(request, removing)

    def set_links(self, links: Mapping[int, Link]) -> None:
        before, self.links = self.links, dict(links)
        self.names = {index: link.name for index, link in links.items()}
        for index in before.keys() | links.keys():
            old, new = before.get(index), links.get(index)
            if old and old.carrier and not (new and new.carrier):
                self._drop_nexthops_on(index)
            if old and (old.up or not new) and not (new and new.up):
                self._lost(index, deleted=new is None)
            elif new and new.up and not (old and old.up):
                self._connect([each for each in self.addresses if each.index == index])

    def _check(self, shape: Shape) -> None:
        if shape.nexthop and shape.nexthop not in self.nexthops:
            raise OSError(errno.EINVAL, "its nexthop object does not exist")
        if any(hop.device not in self.links and hop.device != BY_THE_CE for hop in shape.hops):
            raise OSError(errno.ENODEV, "its interface does not exist")

    def _store(self, request: bytes, removing: bool) -> None:
        if not removing:
            self._objects[kinds.key(request)] = request
        elif self._objects.pop(kinds.key(request), None) is None:
            raise OSError(*_NO_SUCH)

    def _of(self, kind: int) -> list[bytes]:
        return [each for each in self._objects.values() if each[4] == kind]

    def _rule(self, request: bytes, removing: bool) -> None:
        rule = Rule.parse(request)
        held, bodies = self.rules[rule.family], self._rule_bodies[rule.family]
        if not removing:
            place = bisect.bisect_right(held, rule.priority, key=_PRIORITY)
            held.insert(place, rule)
            bodies.insert(place, request[BODY:])
            return
        try:
            place = bodies.index(request[BODY:], bisect.bisect_left(held, rule.priority, key=_PRIORITY))
        except ValueError:
            raise OSError(*_NO_SUCH) from None
        del held[place], bodies[place]

    def _address(self, request: bytes, removing: bool) -> None:
        address = Address.parse(request)
        if address.index not in self.links and not removing:
            raise OSError(errno.ENODEV, "its interface does not exist")
        self._store(request, removing)
        if not removing:
            self.addresses.put(kinds.key(request), address)
            self._connect([address])
            return
        self.addresses.remove(kinds.key(request))
        if address.family != INET:
            return
        if not self.addresses.has(address.local):
            self.routes.forget(lambda shape: shape.table == routes.MAIN_TABLE, using=address.local)
        if self.addresses.any_on(address.index, INET):
            self._connect(list(filter(None, [self.addresses.primary(address)])))
        else:
            self.routes.forget(lambda shape: shape.route.family == INET and _only_on(shape, address.index))

    def _connect(self, addresses: list[Address]) -> None:
        for address in addresses:
            is_first = self.addresses.primary(address) == address
            if is_first and self.links[address.index].up and (route := address.connected_route()):
                with contextlib.suppress(FileExistsError):
                    self.apply(route.request())

    def _lost(self, index: int, *, deleted: bool) -> None:
        self.routes.forget(lambda shape: _only_on(shape, index))
        keeps = self.setting(INET6, index, "keep_addr_on_down")
        for request in self._of(NEWADDR) + self._of(NEWNEIGH):
            ephemeral = request[4] == NEWNEIGH or (request[BODY] == INET6 and not keeps)
            if number(request[BODY + 4 : BODY + 8]) == index and (deleted or ephemeral):
                self._store(request, removing=True)
                if request[4] == NEWADDR:
                    self.addresses.remove(kinds.key(request))

    def _nexthop(self, request: bytes, removing: bool) -> None:
        identity, found = nexthops.identity(request), nexthops.attributes(request)
        members = nexthops.members(found)
        if any(member not in self.nexthops for member, _ in members):
            raise OSError(errno.EINVAL, "a member of the group does not exist")
        self._store(request, removing)
        for member, _ in members:
            self._groups_of.setdefault(member, {})[kinds.key(request)] = None
        if removing:
            del self.nexthops[identity]
            self.routes.forget(lambda shape: True, using=identity)
        elif nexthops.BLACKHOLE in found:
            self.nexthops[identity] = None
        else:
            device, gateway = number(found.get(nexthops.OIF, b"")), found.get(nexthops.GATEWAY, b"")
            self.nexthops[identity] = [Hop(device, gateway, 1, nexthops.ENCAP not in found)]
        if members and not removing:
            self._regroup(identity, request, identity)
        for key in list((self._groups_of.pop if removing else self._groups_of.get)(identity, {})):
            if group := self._objects.get(key):
                self._regroup(nexthops.identity(group), group, identity)

    def _regroup(self, identity: int, group: bytes, changed: int) -> None:
        found = nexthops.attributes(group)
        members = nexthops.members(found)
        if changed not in (identity, *(member for member, _ in members)):
            return
        left = [(member, weight) for member, weight in members if member in self.nexthops]
        if not left:
            self._nexthop(kinds.removal(group), removing=True)
        elif left != members:
            self._nexthop(nexthops.edited(group, new_members=left), False)
        else:
            hops = [hop._replace(weight=w + 1) for member, w in left for hop in self.nexthops[member] or ()]
            self.nexthops[identity] = hops or None

    def _drop_nexthops_on(self, index: int) -> None:
        for request in self._of(NEWNEXTHOP):
            on_it = number(nexthops.attributes(request).get(nexthops.OIF, b"")) == index
            if on_it and index != naming.LOOPBACK:
                self._nexthop(kinds.removal(request), removing=True)


def _only_on(shape: Shape, device: int) -> bool:
    return {hop.device for hop in shape.hops} == {device}
