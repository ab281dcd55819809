"""Carries the router's own frames between TAP devices here and other elements, as DATA."""

import os
import socket
from collections import Counter, OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

from forz import naming
from forz.formats.packets import UDP
from forz.linux import tap
from forz.protocol import frames, steering
from forz.protocol.envelope import OVERHEAD, Message, Type
from forz.protocol.frames import OFFLOAD_BYTES
from forz.protocol.messages import CE, INBOUND, OUTBOUND
from forz.protocol.steering import FiveTuple, Rules
from forz.runtime.sockets import SocketThread

_BURST = 64
_IP_AND_UDP = 28
_MAX_FLOWS = 16_384


@dataclass(frozen=True)
class Attachment:
    """One port's ends. Everything here is called on the socket thread."""

    taps: tuple[int, ...]
    """Frames read from these have arrived on the port, or on a CE are to leave by it. Closed on `detach`."""
    write: Callable[[bytes], object]
    prepare: Callable[[bytes], bytes] | None = None


class DataPath:
    """Owns the TAPs' descriptors.

    It never blocks and never queues: what cannot go now is counted as dropped.
    """

    def __init__(self, thread: SocketThread, mtu: int) -> None:
        self.counts = Counter(sent=0, received=0, dropped=0)
        self.rules = Rules({})
        self.muted: frozenset[tuple[bytes, int]] = frozenset()
        """The UDP destinations that this FE speaks to itself, so that a CE must not."""
        self.is_answered: Callable[[int, bytes], bool] = lambda port, address: False
        """Whether this FE answers ARP or neighbour discovery for an address itself, so that a CE must not."""
        self.on_standby_flow: Callable[[int, bytes], None] = lambda port, address: None
        """Told where a CE other than the lead is about to send, whose answers must be steered to it."""
        self.on_redirect: Callable[[int, int, int, bytes], None] = lambda *_: None
        """Given the filter's id, the element that caught the frame, the port's index and the frame."""
        self.write_to_device: Callable[[int, bytes], None] | None = None
        """Takes a frame for a stacked device: as arrived on a CE, and to leave on an FE. Raises OSError."""
        self._thread, self._id = thread, thread.association.envelope.element
        self._on_ce = thread.association.profile.role == CE
        self._room = min(mtu, frames.MAX_FRAME) - _IP_AND_UDP - OVERHEAD - 4
        thread.handlers |= dict.fromkeys((Type.DATA, Type.REDIRECT), self.receive)
        self._ports: dict[int, Attachment] = {}
        self._relays: dict[int, int] = {}
        self._flows: OrderedDict[FiveTuple, int] = OrderedDict()
        """The answers that CEs other than the lead expect."""

    def attach(self, index: int, attachment: Attachment) -> None:
        self._thread.call(self._replace, index, attachment)

    def detach(self, index: int) -> None:
        self._thread.call(self._replace, index, None)

    def relay(self, index: int, descriptor: int | None) -> None:
        """Have what is read from a TAP written to a port, in place of any before.

        It closes the descriptor.
        """
        self._thread.call(self._set_relay, index, descriptor)

    def listen(
        self, sock: socket.socket, read: Callable[[socket.socket], None], *, in_place_of: socket.socket | None
    ) -> None:
        """Have the socket thread serve another source of frames. It closes the one before."""
        if in_place_of:
            self._thread.call(self._thread.loop.remove_reader, in_place_of)
            self._thread.call(in_place_of.close)
        self._thread.call(self._thread.loop.add_reader, sock, read, sock)

    def receive(self, message: Message) -> None:
        if message.type == Type.REDIRECT:
            for index, frame in frames.unpack(message.payload[4:]):
                self.on_redirect(int.from_bytes(message.payload[:4]), message.source, index, frame)
            return
        from_standby = not self._on_ce and message.source in self.rules.ces[1:]
        for index, frame in frames.unpack(message.payload):
            found = steering.tuple_in(frame[OFFLOAD_BYTES:]) if from_standby or self.muted else None
            if found and found.protocol == UDP and (found.destination, found.destination_port) in self.muted:
                continue
            if (
                not self._on_ce
                and (owned := steering.answered_for(frame[OFFLOAD_BYTES:136]))
                and self.is_answered(index, owned)
            ):
                continue
            if from_standby and found:
                self.on_standby_flow(index, found.destination)
                self._flows[found.reversed()] = message.source
                self._flows.move_to_end(found.reversed())
                if len(self._flows) > _MAX_FLOWS:
                    self._flows.popitem(last=False)
            self._write(index, frame)

    def steer(self, index: int, waiting: list[bytes]) -> None:
        """Frames that have come from a port, or on a CE from a VIF. Safe from any thread."""
        rules = self.rules
        if rules.trivial:
            self.send(index, naming.owner_of(index) if self._on_ce else rules.lead, waiting)
            return
        batches: dict[tuple[int, int], list[bytes]] = {}
        for frame in waiting:
            targets = self._targets(rules, index, frame[OFFLOAD_BYTES:])
            self.counts["dropped"] += not targets
            for target in targets:
                batches.setdefault(target, []).append(frame)
        for (element, filter_id), batch in batches.items():
            self.send(index, element, batch, filter_id)

    def send(self, index: int, peer: int, waiting: list[bytes], filter_id: int = 0) -> None:
        """An FE puts them on the port and a CE into the VIF, unless they are for a filter. Thread-safe."""
        association = self._thread.association
        member = association.members.get(peer)
        if peer == self._id:
            for frame in waiting:
                if filter_id:
                    self.on_redirect(filter_id, peer, index, frame)
                else:
                    self._thread.call(self._write, index, frame)
            return
        if member is None:
            self.counts["dropped"] += len(waiting)
            return
        kind, head = (Type.REDIRECT, filter_id.to_bytes(4)) if filter_id else (Type.DATA, b"")
        try:
            for payload in frames.pack(index, waiting, self._room):
                sealed = association.envelope.seal(kind, member.id, head + payload)
                self._thread.sockets.data.sendto(sealed, member.profile.data.address)
            self.counts["sent"] += len(waiting)
        except OSError:
            self.counts["dropped"] += len(waiting)

    def _targets(self, rules: Rules, index: int, frame: bytes) -> list[tuple[int, int]]:
        """Each is an element, and the id of its filter or 0."""
        found = steering.tuple_in(frame)
        if caught := rules.registrant(OUTBOUND if self._on_ce else INBOUND, found):
            return [] if caught[1].discard else [(caught[0], caught[1].id)]
        holder = rules.services.get(steering.service_of(frame, found))
        if self._on_ce:  # two CEs that spoke one protocol would confuse the neighbours
            holder = rules.lead if steering.is_link_control(frame) else holder
            return [(naming.owner_of(index), 0)] if holder in (None, self._id) else []
        if steering.is_for_every_ce(frame):
            return [(ce, 0) for ce in rules.ces]
        asker = self._flows.get(found) if found else None
        holder = None if steering.is_link_control(frame) else holder
        return [(holder or (asker if asker and asker in rules.ces else rules.lead), 0)]

    def _write(self, index: int, frame: bytes) -> None:
        try:
            if self.write_to_device and not naming.is_port(index):
                self.write_to_device(index, frame)
            else:
                self._ports[index].write(frame)
            self.counts["received"] += 1
        except (OSError, KeyError):  # the link is gone or down, or the frame is too long for it
            self.counts["dropped"] += 1

    def _replace(self, index: int, attachment: Attachment | None) -> None:
        if old := self._ports.pop(index, None):
            for descriptor in old.taps:
                self._thread.loop.remove_reader(descriptor)
                os.close(descriptor)
        if attachment:
            self._ports[index] = attachment
            for descriptor in attachment.taps:
                self._thread.loop.add_reader(descriptor, self._read, index, attachment, descriptor)

    def _set_relay(self, index: int, descriptor: int | None) -> None:
        def pass_on(source: int) -> None:
            try:
                for frame in tap.read(source, _BURST):
                    self._write(index, frame)
            except OSError:  # deleted
                self._thread.loop.remove_reader(source)

        if (old := self._relays.pop(index, None)) is not None:
            self._thread.loop.remove_reader(old)
            os.close(old)
        if descriptor is not None:
            self._relays[index] = descriptor
            self._thread.loop.add_reader(descriptor, pass_on, descriptor)

    def _read(self, index: int, port: Attachment, descriptor: int) -> None:
        try:
            waiting = tap.read(descriptor, _BURST)
        except OSError:  # deleted; its owner will make it again
            self._thread.loop.remove_reader(descriptor)
            return
        self.steer(index, list(map(port.prepare, waiting)) if port.prepare else waiting)
