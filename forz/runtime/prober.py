"""Sends and answers the checks of `forz.protocol.reach`, on the socket thread.

An answer on the fabric is a VXLAN packet like any other, and a VXLAN device receives it. That device is in a
namespace of its own, which no user sees and which ends with the daemon.
"""

import contextlib
import random
import socket
import time
from collections.abc import Callable

from forz import naming
from forz.linux import udp, vxlan
from forz.linux.devices import Devices
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.netlink import links
from forz.netlink.codec import U32
from forz.protocol import payload, reach
from forz.protocol.association import Member
from forz.protocol.envelope import OVERHEAD, Message, Type
from forz.protocol.messages import CE, FE, Check, Health, Profile
from forz.runtime.sockets import SocketThread

_ETHERTYPE = 0x88B5
_HEAD = b"\xff" * 6 + b"\x02" + bytes(5) + _ETHERTYPE.to_bytes(2)
_LONGEST, _ATTEMPTS = 65_000, 20
_DEVICE = naming.HELPER_BASE
"""Older kernels refuse an index that is in use in the daemon's own namespace."""
_WAYS = {Type.CHECKED: reach.CONTROL, Type.DATA_TEST: reach.DATA, Type.FABRIC_TEST: reach.FABRIC}
_SMALL = b"\0"


class Prober:
    def __init__(self, thread: SocketThread, data_mtu: int, on_change: Callable[[Health], None]) -> None:
        """`on_change` is called on the socket thread."""
        self.data_mtu, self.port_mtu = data_mtu, 1500
        """The second is that of the router's largest port."""
        self.has_lanes = False
        """Whether frames go between the FEs and the CE by the fabric too."""
        profile = thread.association.profile
        self.reach = reach.Reach(profile.role, profile.dead, self._has_fabric)
        self._thread, self._members, self._on_change = thread, thread.association.members, on_change
        self._role, self._port = profile.role, vxlan.CE_PORT if profile.role == CE else vxlan.FABRIC_PORT
        self._sender = udp.unicast(profile.data.host)
        self.vni, self._health = 0, Health()
        thread.handlers |= dict.fromkeys((Type.CHECK, *_WAYS), self._receive)
        thread.call(self._tick)

    def needs_device(self) -> bool:
        members = (each.profile for each in list(self._members.values()))
        return not self.vni and any(self._is_on_fabric(each) for each in members)

    def make_device(self, outer: Devices) -> None:
        """On the main loop.

        No port has a VNI as low as these, but an earlier run's device may still have one.
        """
        with (
            contextlib.closing(Namespace.anonymous()) as space,
            contextlib.closing(Netlink(space)) as netlink,
        ):
            where = {links.NET_NS_FD: U32.pack(space.descriptor)}
            for vni in random.sample(range(1, naming.MAX_PORTS), _ATTEMPTS):
                with contextlib.suppress(FileExistsError):
                    details = {vxlan.VNI: U32.pack(vni), vxlan.PORT: self._port.to_bytes(2)}
                    vxlan.create(outer, _DEVICE, "checks", details, where)
                    break
            Devices(netlink).change(_DEVICE, {}, links.UP | links.NOARP, links.UP | links.NOARP)
            sock = space.socket(
                socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK, socket.htons(_ETHERTYPE)
            )
        self._thread.listen(sock)
        self.vni = vni

    def _is_on_fabric(self, other: Profile) -> bool:
        """With several FEs, the CE's answers also show which of two is to blame."""
        if self.has_lanes or self._role == CE:
            return self.has_lanes and FE in (self._role, other.role)
        return any(each.profile.role == FE for each in list(self._members.values()))

    def _has_fabric(self, other: Profile) -> bool:
        return bool(self.vni) and self._is_on_fabric(other)

    def _tick(self) -> None:
        now = time.monotonic()
        health = self.reach.judge(self._members, now)
        for member, small, fabric in self.reach.questions(self._members, now):
            check = Check(small, self.vni, self._port, self.port_mtu) if fabric else Check(small)
            self._thread.send(Type.CHECK, member.id, payload.encode(check))
        self._thread.loop.call_at(self.reach.next_deadline(now), self._tick)
        if health != self._health:
            self._health = health
            self._on_change(health)

    def _receive(self, message: Message) -> None:
        member = self._members[message.source]
        if message.type == Type.CHECK:
            self._answer(member, payload.decode(Check, message.payload))
        else:
            self.reach.heard(
                member, _WAYS[Type(message.type)], time.monotonic(), large=message.payload != _SMALL
            )

    def _answer(self, member: Member, check: Check) -> None:
        """Large DATA travels in IP fragments, so its test has two."""
        seal, data = self._thread.association.envelope.seal, member.profile.data

        def contents(size: int) -> list[bytes]:
            return [bytes(max(min(size, _LONGEST) - OVERHEAD, 2)), *[_SMALL] * check.small]

        for content in contents(self.data_mtu):
            with contextlib.suppress(OSError):
                self._thread.sockets.data.sendto(seal(Type.DATA_TEST, member.id, content), data.address)
        head = b"\x08" + bytes(3) + check.vni.to_bytes(3) + b"\0" + _HEAD
        for content in contents(check.mtu) if check.vni else ():
            with contextlib.suppress(OSError):
                self._sender.sendto(
                    head + seal(Type.FABRIC_TEST, member.id, content), (data.host, check.port)
                )
        self._thread.send(Type.CHECKED, member.id, b"")
