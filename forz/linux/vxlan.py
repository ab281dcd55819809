"""VXLAN devices, which carry whole frames between elements."""

import contextlib
import socket

from forz.linux.devices import Devices
from forz.netlink import codec, links
from forz.netlink.codec import BODY, U32
from forz.netlink.neighbors import DST, LLADDR, NDMSG, NOARP, PERMANENT

FABRIC_PORT, CE_PORT = 4789, 7206
"""Where FEs and CEs listen. They differ, since one machine can be both."""
VNI, REMOTE, LOCAL, LEARNING, PORT = 1, 2, 4, 7, 15
_BRIDGE, _SELF, _REMOTE_PORT = 7, 0x2, 6


def link_info(details: codec.Attributes) -> bytes:
    return links.info("vxlan", details)


def create(asker: Devices, index: int, name: str, details: codec.Attributes, more: codec.Attributes) -> None:
    """The device keeps its socket in the namespace of the `asker`, wherever `more` puts it."""
    found = {
        links.IFNAME: codec.c_string(name),
        links.GROUP: U32.pack(links.HELPER_GROUP),
        links.MTU: U32.pack(links.MAX_MTU),
        links.LINKINFO: link_info({LEARNING: b"\0"} | details),
    }
    asker.netlink.ask(links.request(codec.NEWLINK, index, found | more, mode=codec.CREATE | codec.EXCLUSIVE))


def set_source(devices: Devices, link: links.Link, address: bytes) -> None:
    if codec.attributes(link.details).get(LOCAL, address) != address:
        devices.change(link.index, {links.LINKINFO: link_info({LOCAL: address})})


def aim(devices: Devices, index: int, address: str, port: int) -> None:
    """Have it send all its frames there, which may be another UDP port than its own."""
    wanted = {DST: socket.inet_aton(address), _REMOTE_PORT: port.to_bytes(2)}

    def ask(kind: int, flags: int, state: int, found: codec.Attributes) -> bytes:
        body = NDMSG.pack(_BRIDGE, index, state, _SELF, 0) + codec.pack({LLADDR: bytes(6)} | found)
        return devices.netlink.ask(codec.message(kind, flags, body))

    with contextlib.suppress(FileNotFoundError):  # it has no aim yet
        if wanted.items() <= codec.attributes(ask(codec.GETNEIGH, 0, 0, {}), BODY + NDMSG.size).items():
            return
        ask(codec.DELNEIGH, 0, 0, {})
    ask(codec.NEWNEIGH, codec.CREATE | codec.APPEND, NOARP | PERMANENT, wanted)
