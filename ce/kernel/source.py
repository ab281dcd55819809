"""The CE's kernel, as the source of replication."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence

from ce.kernel.shapes import Lifetimes, Use, Uses
from forz import naming
from forz.linux import sysctl
from forz.linux.devices import Devices
from forz.linux.netlink import Monitor, TornDump
from forz.linux.table import KernelTable, Lens
from forz.mirror import kinds
from forz.mirror.effect import Effect
from forz.mirror.sysctl import mirrored, of_ports
from forz.netlink import codec
from forz.netlink.links import MAX_MTU, Link
from forz.netlink.routes import Route
from forz.netlink.stacking import is_buildable
from forz.protocol.treatment import Update
from forz.replication.capture import Capture, is_other
from forz.replication.image import Image
from forz.replication.table import Changes

_SLICE, _BURST = 4000, 400
_MAX_BACKLOG = 200_000

_MTU6 = "ipv6/conf/*/mtu"


class KernelSource(KernelTable):
    """Owns the notification socket.

    Each notification is handed on once and in order, or its loss is reported.
    """

    def __init__(self, devices: Devices, buffer: int) -> None:
        super().__init__(devices.netlink)
        self.monitor = Monitor(devices.netlink.namespace, kinds.groups(kinds.BY_TYPE.values()), buffer)
        self._devices = devices
        self._capture = Capture([devices.netlink.port], self._see)
        self.uses, self._lifetimes, self.on_shape = Uses(), Lifetimes(devices.netlink), self._capture.see
        self.on_others: Callable[[Sequence[bytes], bool], Sequence[Update]] = lambda notes, lost: ()
        """Told of the notifications that are not about routes, in a burst of them ahead of their turn.
        It gives what must be logged before them."""
        self._renewals: list[bytes] = []
        self._backlog: deque[bytes] = deque()
        self._foretold = 0
        """How many of the backlog's first notifications `on_others` has had."""
        self.on_notes: Callable[[list[bytes], bool], bool] | None = None
        """Also told of each slice of notifications, and whether any were lost. True if it has caused more."""
        self._lens: Lens | None = None
        self.has_old_fes: Callable[[], bool] = lambda: True
        self._unlogged: Changes | None = None
        self._lost = self._torn = False
        self._polled = self._poll()

    def changes(self) -> Changes:
        if changes := self._unlogged:  # they are held back for as long as what must go before them fails
            changes.updates, changes.more = self.on_others((), False), True
            self._unlogged = None
            return changes
        is_foretold = self._foretold > 0
        if self._backlog:
            count = min(_SLICE, self._foretold or len(self._backlog))
            notes, more = [self._backlog.popleft() for _ in range(count)], True
            self._foretold -= count * is_foretold
        else:
            notes = self._read(_SLICE)
            more = len(notes) == _SLICE
        has_caused_more = False
        if self.on_notes and (notes or self._lost):
            has_caused_more = self.on_notes(notes, self._lost)
        if lens := self._lens:
            notes = [seen for note in notes if (seen := lens(note) if codec.is_route(note) else note)]
        changes = self._capture.translate(notes)
        changes.more = more or has_caused_more
        if self._renewals and not more:
            changes.requests += b"".join(self._renewals)
            changes.effects |= Effect.ORDERED
            self._renewals = []
        if self._torn:
            changes.effects |= Effect.OBJECTS | Effect.UNSURE
            self._torn = False
        if self._lost:
            changes.effects |= Effect.LOST
            self._lost = more  # the kernel goes on dropping, and says no more, until the queue is empty
            self._capture.overflowed()
        self._unlogged = changes
        changes.updates = self.on_others((), False) if is_foretold else self._tell_others(changes)
        self._unlogged = None
        return changes

    def _tell_others(self, changes: Changes) -> Sequence[Update]:
        """Whoever is told reads every link again. Once for each slice, that would cost a burst's square."""
        others = list(changes.others)
        if changes.more and len(others) > _BURST:
            self._backlog += self._read(_MAX_BACKLOG - len(self._backlog))
            self._foretold = len(self._backlog)
            others += filter(is_other, self._backlog)
        return self.on_others(others, self._lost or bool(changes.effects & Effect.LOST))

    def show_as(self, lens: Lens) -> None:
        """From the next notification on, and from the next survey."""
        self._lens = lens

    def objects(self) -> list[bytes]:
        dumped = super().objects()
        self._capture.remember(dumped)
        return dumped

    def all_uses(self) -> set[Use]:
        if not self.uses.is_whole:
            for family in codec.ADDRESS_BYTES:
                deque(super().routes(family, Image()), maxlen=0)
            self.uses.is_whole = True
        return self.uses.known

    def routes(self, family: int, image: Image) -> Iterator[None]:
        """A survey dumps IPv4 and then IPv6."""
        if family == codec.INET:
            self.lens = self._lens
            self.uses.dump_begins()
            self._capture.dump_begins()
        yield from super().routes(family, image)
        if family == codec.INET6:
            self.uses.dump_ends()

    def look(self, spot: int) -> list[bytes] | None:
        if (found := super().look(spot)) is not None:
            self._renewals += self._capture.looked(found)
        return found

    def has_lost_count(self) -> bool:
        return self._capture.has_lost_count

    def barrier(self) -> None:
        self._devices.raw(naming.LOOPBACK)  # this takes the lock that every change holds

    def settings(self) -> dict[str, str]:
        """By the names that the ports have on the FEs."""
        shown = self._devices.sysctls()
        is_old = self.has_old_fes()
        wanted = (
            e for e in self._devices.all() if naming.is_port(e.index) or (is_buildable(e) and not is_old)
        )
        names = [link.name for link in wanted]
        ports = {naming.interface_name(each, each): shown[each] for each in names if each in shown}
        for name in (name for name, values in ports.items() if int(values.get(_MTU6, 0)) > MAX_MTU):
            ports[name] = {**ports[name], _MTU6: str(MAX_MTU)}  # as a VRF's device has
        shared = sysctl.read(self.netlink.namespace, mirrored(()))
        return shared | of_ports(ports, spelt_out=is_old)

    def changed_quietly(self) -> bool:
        """The kernel announces some objects not at all, so those are polled. Read the changes afterwards."""
        before, self._polled = self._polled, self._poll()
        renewals, differ = self._lifetimes.poll()
        self._renewals += renewals
        return differ or before != self._polled

    @contextlib.contextmanager
    def at_once(self, index: int) -> Iterator[None]:
        """FEs hear only how a link ends up. A new VIF starts down, which would empty a forwarding port."""
        self._backlog += self._read(_MAX_BACKLOG)
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                self._backlog.append(self._devices.raw(index))
            self._backlog += (note for note in self._read(_MAX_BACKLOG) if not _is_about(note, index))

    def _dump_objects(self, get: int, body: bytes) -> list[bytes]:
        """A comparison can use a torn dump if it knows: FEs then remove nothing, and another follows."""
        try:
            return super()._dump_objects(get, body)
        except TornDump as torn:
            self._torn = True
            return torn.messages

    def _poll(self) -> object:
        return [self.objects_of(kind.new, kind.polled()) for kind in kinds.KINDS]

    def _see(self, route: Route) -> None:
        self.uses.add(route)
        self._lifetimes.add(route)

    def _read(self, limit: int) -> list[bytes]:
        notes, lost = self.monitor.read(limit)
        self._lost |= lost
        return notes


def _is_about(note: bytes, index: int) -> bool:
    return codec.class_of(note) == codec.NEWLINK and not note[codec.BODY] and Link.parse(note).index == index
