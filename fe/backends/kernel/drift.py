"""Notices when this FE's kernel changes other than as the CE asked: by a typed command, or a lost carrier."""

import asyncio

from fe.backends.contract import Host
from forz import naming
from forz.linux.netlink import Monitor
from forz.mirror import kinds, sysctl
from forz.netlink import codec, routes
from forz.netlink.codec import BODY
from forz.netlink.links import Link
from forz.netlink.routes import Route

_WATCHED = kinds.groups(kind for kind in kinds.BY_TYPE.values() if kind.watched)


class Drift:
    """The kernel drops the notifications that name us as their cause, but some name nobody."""

    def __init__(self, host: Host) -> None:
        self._suspect = host.suspect
        self._meant_down: set[int] = set()
        self._addresses: set[bytes] = set()
        self._unaddressed: set[int] = set()
        self._monitor = Monitor(host.inner.netlink.namespace, _WATCHED)
        self._monitor.ignore(host.inner.netlink.port)
        asyncio.get_running_loop().add_reader(self._monitor, self.read)

    def expect(self, request: bytes) -> None:
        """Of a request about a link or an address."""
        if request[4] == codec.NEWADDR and request[BODY] == codec.INET6:
            self._addresses.add(request)
        elif request[4] == codec.DELADDR:
            self._unaddressed.add(codec.index_of(request))
        elif request[4] in (codec.NEWLINK, codec.DELLINK):
            link = Link.parse(request)
            (self._meant_down.discard if link.up or request[4] == codec.DELLINK else self._meant_down.add)(
                link.index
            )

    def read(self) -> None:
        notes, lost = self._monitor.read(5000)
        for spot in {0} if lost else {self._spot(each) for each in notes if self._may_matter(each)}:
            self._suspect(spot)
        self._addresses.clear()
        self._unaddressed.clear()

    def _may_matter(self, note: bytes) -> bool:
        if note[BODY] == codec.BRIDGE:
            return False  # Linux does not say who changed it, so it is left to the routine comparison
        if codec.class_of(note) == codec.NEWLINK:
            link = Link.parse(note)
            as_meant = note[4] == codec.NEWLINK and not link.up and link.index in self._meant_down
            return link.index < naming.HELPER_BASE and not as_meant  # a link that is down carries nothing
        if codec.class_of(note) == codec.NEWNETCONF:
            return sysctl.is_change(note)
        if codec.is_route(note):
            is_typed = note[4] == codec.DELROUTE and bool(codec.sender_of(note))
            return is_typed or routes.canonical(note, live_hops_only=False) is not None
        return note[4] != codec.NEWADDR or kinds.canonical(note) not in self._addresses

    def _spot(self, note: bytes) -> int:
        """The link, if this is what follows by itself from a change to it. What is typed has none."""
        if codec.class_of(note) == codec.NEWLINK:
            return codec.index_of(note) if note[4] == codec.NEWLINK and Link.parse(note).up else 0
        if codec.class_of(note) == codec.NEWADDR:
            index = codec.index_of(note)
        elif (
            codec.is_route(note) and not codec.sender_of(note) and len(hops := Route.parse(note).hops()) == 1
        ):
            index = hops[0].device
        else:
            return 0
        if note[4] == codec.NEWADDR:
            return index
        if note[4] == codec.NEWROUTE:
            return index if note[routes.PROTOCOL_OFFSET] == routes.PROTO_KERNEL else 0
        return index if index in self._meant_down or index in self._unaddressed else 0
