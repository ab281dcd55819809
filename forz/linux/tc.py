"""Qdiscs and filters: what users have set up, and the one filter that Forz may need."""

import contextlib
import struct
from typing import NamedTuple

from forz.linux.netlink import Netlink
from forz.netlink import codec
from forz.netlink.codec import BODY, U32

OWN_NAME = b"forz_by_ce"
_TCMSG = struct.Struct("<4xIIII")
_NEW_QDISC, _GET_QDISC, _NEW_FILTER, _DELETE_FILTER, _GET_FILTER = 36, 38, 44, 45, 46
_KIND, _OPTIONS = 1, 2
_HOOKS, _INGRESS, _EGRESS = 0xFFFF_FFF1, 0xFFFF_FFF2, 0xFFFF_FFF3
_LAST_OF_ALL_PROTOCOLS = 0xFFFF << 16 | 0x0300
_PROGRAM, _NAME, _FLAGS, _DIRECT_ACTION = 6, 7, 8, 1


class Qdisc(NamedTuple):
    device: int
    kind: str
    is_hook: bool
    """It only holds filters."""


def qdiscs(netlink: Netlink) -> list[Qdisc]:
    """Those that someone has added. A device's default one has no handle."""
    found = []
    for message in netlink.dump(_GET_QDISC, bytes(_TCMSG.size)):
        index, handle, parent, _ = _TCMSG.unpack_from(message, BODY)
        if handle:
            kind = codec.string(codec.attributes(message, BODY + _TCMSG.size).get(_KIND, b""))
            found.append(Qdisc(index, kind, parent == _HOOKS))
    return found


def filters(netlink: Netlink, index: int, *, egress: bool) -> list[bool]:
    """For each filter of a hook, whether it is Forz's."""
    dumped = netlink.dump(_GET_FILTER, _TCMSG.pack(index, 0, _EGRESS if egress else _INGRESS, 0))
    return [_TCMSG.unpack_from(each, BODY)[3] == _LAST_OF_ALL_PROTOCOLS for each in dumped]


def set_own_filter(netlink: Netlink, index: int, program: int, *, egress: bool) -> None:
    qdisc = _TCMSG.pack(index, 0xFFFF << 16, _HOOKS, 0) + codec.attribute(_KIND, b"clsact\0")
    with contextlib.suppress(FileExistsError):
        netlink.ask(codec.message(_NEW_QDISC, codec.CREATE | codec.EXCLUSIVE, qdisc))
    options = {_PROGRAM: U32.pack(program), _NAME: OWN_NAME + b"\0", _FLAGS: U32.pack(_DIRECT_ACTION)}
    body = _own(index, 1, egress) + codec.pack({_KIND: b"bpf\0", _OPTIONS: codec.pack(options)})
    netlink.ask(codec.message(_NEW_FILTER, codec.CREATE | codec.REPLACE, body))


def remove_own_filter(netlink: Netlink, index: int, *, egress: bool, keep_qdisc: bool) -> None:
    """And its qdisc, unless someone else uses that."""
    if any(filters(netlink, index, egress=egress)):
        netlink.ask(codec.message(_DELETE_FILTER, 0, _own(index, 0, egress)))
        if not keep_qdisc and not any(filters(netlink, index, egress=each) for each in (False, True)):
            netlink.ask(codec.message(_NEW_QDISC + 1, 0, _TCMSG.pack(index, 0, _HOOKS, 0)))


def _own(index: int, handle: int, egress: bool) -> bytes:
    return _TCMSG.pack(index, handle, _EGRESS if egress else _INGRESS, _LAST_OF_ALL_PROTOCOLS)
