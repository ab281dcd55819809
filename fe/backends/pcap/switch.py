"""The label switch, as the readable twin of the ixp backend's mpls.c."""

import contextlib
import os
from collections.abc import Callable

from fe.mpls import labels, live
from fe.mpls.entrance import Entrance
from fe.mpls.labels import ANY_NEIGHBOR, BOTTOM, GAL, INSIDE, MPLS
from fe.mpls.live import Live
from fe.mpls.tables import TRANSIT, WIRE, Path, Tables
from forz.formats import packets
from forz.formats.packets import IPV4, IPV6, Malformed
from forz.linux import packet, shaper
from forz.linux.devices import Devices

_VLAN = b"\x81\x00"
_CONTROL_WORD = bytes(4)
_CHECKS = (labels.CONTINUITY.to_bytes(2), labels.VERIFICATION.to_bytes(2))


def _no_younger(packet: bytes, ttl: int) -> bytes:
    if packet[0] >> 4 == 6:
        return packet[:7] + bytes([min(packet[7], ttl)]) + packet[8:]
    gone = max(packet[8] - ttl, 0)
    check = (int.from_bytes(packet[10:12]) + (gone << 8)) % 0xFFFF
    return packet[:8] + bytes([packet[8] - gone, packet[9]]) + check.to_bytes(2) + packet[12:]


class Switch:
    def __init__(
        self, devices: Devices, send: Callable[[int, bytes], None], route: Callable[[int, bytes], None]
    ) -> None:
        """`route` takes an IP frame that has left its LSP."""
        self.descriptor = live.allocate()
        self.tables: Tables | None = None
        self._live, self._send, self._route = Live(self.descriptor), send, route
        self._queued = {
            each: packet.Senders(devices, priority=each) for each in (shaper.URGENT, *shaper.CLASSES[1:])
        }
        self._entrance = Entrance(self.transmit, send)

    def load(self, tables: Tables) -> None:
        self.tables = tables

    def close(self) -> None:
        self.tables = None
        for each in self._queued.values():
            each.close()
        os.close(self.descriptor)

    def take(self, port: int, frame: bytes) -> bool:
        """False if the frame is none of its business. May raise `Malformed`."""
        tables, kind = self.tables, frame[12:14]
        if tables is None or port not in tables.own or len(frame) < 14:
            return False
        vlan = int.from_bytes(frame[14:16]) & 0xFFF if kind == _VLAN else 0
        if label := tables.circuits.get((port, 0)) or tables.circuits.get((port, vlan)):
            path = tables.paths[label]
            top = labels.entry(label, path.traffic_class, path.ttl, bottom=True)
            inner = frame[:12] + frame[16:] if path.vlan else frame
            self.transmit(INSIDE + INSIDE + MPLS + top + _CONTROL_WORD + inner)
            return True
        if kind == _VLAN and not vlan:  # it has only a priority
            frame, kind = frame[:12] + frame[16:], frame[16:18]
        is_ours = frame[:6] == tables.own[port].mac
        if kind == MPLS and (is_ours or frame[:6] == ANY_NEIGHBOR):
            self._receive(tables, port, frame)
            return True
        if is_ours and kind in (IPV4, IPV6) and tables.entries:
            return self._entrance.take(tables, port, frame)
        return False

    def transmit(self, frame: bytes) -> None:
        """Of a frame whose top label names the path."""
        top = int.from_bytes(frame[14:18])
        label = top >> 12
        path = self.tables and self.tables.paths.get(label)
        if not path or not path.port:
            return self._live.drop("unknown_label")
        if len(frame) > 14 + path.mtu:
            return self._live.drop("too_big")
        if not path.is_here:
            return self._send(path.port, INSIDE + frame[6:])
        control, oam = self._live.get(label), labels.gal_depth(frame)
        if control & live.WITHHELD and oam == 1 and frame[24:26] in _CHECKS:
            return self._live.drop("withheld")
        if via := control & live.VIA:
            self.transmit(frame[:14] + (via << 12 | top & 0xFFF).to_bytes(4) + frame[18:])
            if not control & live.BOTH:
                return None
        return self._leave(label, path, (path.send << 12 | top & 0xFFF).to_bytes(4) + frame[18:], oam)

    def _leave(self, label: int, path: Path, labelled: bytes, oam: int) -> None:
        assert self.tables
        self._live.count(label, live.SENT, not oam)
        self._live.count(label, live.BYTES, 14 + len(labelled))
        if not path.over:
            queued = self._queued.get(shaper.URGENT if oam else shaper.CLASSES[labelled[2] >> 1 & 7])
            return (queued.send if queued else self._send)(path.port, path.macs + MPLS + labelled)
        outer = labels.entry(path.over, labelled[2] >> 1 & 7, self.tables.paths[path.over].ttl)
        return self.transmit(INSIDE + INSIDE + MPLS + outer + labelled)

    def _receive(self, tables: Tables, port: int, frame: bytes) -> None:
        family, oam = 0, labels.gal_depth(frame)
        for at in range(14, min(14 + 4 * labels.MAX_DEPTH, len(frame) - 3), 4):
            top, rest = int.from_bytes(frame[at : at + 4]), frame[at + 4 :]
            label = top >> 12
            if label == GAL and family:
                return None  # the engine has its own copy
            path = tables.paths.get(label)
            if not path or path.outer_family != family or (not family and path.port != port):
                return self._live.drop("unknown_label")
            self._live.count(label, live.RECEIVED, not oam)
            if path.kind == TRANSIT:
                if top & 0xFF <= 1:
                    self._live.drop("expired")
                    with contextlib.suppress(Malformed):  # it carries no IP
                        self._entrance.expire(tables, frame)
                    return None
                return self.transmit(frame[:14] + (path.onward << 12 | (top & 0xFFF) - 1).to_bytes(4) + rest)
            if path.kind == WIRE:
                if not top & BOTTOM or len(rest) < 18 or rest[0] >> 4 or rest[4:10] == INSIDE:
                    break
                tag = _VLAN + path.vlan.to_bytes(2) if path.vlan else b""
                return self._send(path.onward, rest[4:16] + tag + rest[16:])
            if self._live.get(label) & (live.DEAF | live.BLOCKED):
                return None
            if top & BOTTOM:
                if len(rest) < 20 or rest[0] >> 4 not in (4, 6):
                    break
                rest = _no_younger(rest, top & 0xFF) if path.uniform else rest
                return self._route(port, tables.own[port].mac + frame[6:12] + packets.ethertype(rest) + rest)
            family = path.family
        return self._live.drop("malformed")
