"""The nftables rules that send a diverted port's frames to the CE, and the CE's onto the wire.

They use the port's end of the fabric, and only the kernel, so they last through a restart of the daemon.
"""

import contextlib
import ipaddress
import time
from collections.abc import Iterable, Iterator

from fe.backends.contract import Paths
from fe.router.nftables import TABLE
from forz.formats.packets import TCP, UDP
from forz.linux.namespace import Namespace
from forz.linux.nftables import Nftables
from forz.netlink import codec, nftables
from forz.netlink.nftables import Item
from forz.protocol.messages import Filter
from forz.protocol.steering import SERVICES

FIRST = -2_100_000_000
"""The priority of Forz's chains.

The mirrored ones come later, so that no frame meets them here and on the CE.
"""
SENT = 0x466F727A
"""The mark of a frame that has passed its egress rules already, on another element."""
BACK_DOWN = SENT + 1
"""The mark of a frame that goes down its stack again, to take its port's lane."""
TAGGED = "@ll,96,16 { 0x8100, 0x88a8 } @ll,112,16 & 0xfff != 0"
"""For a VLAN, and not only with a priority."""
_ASKED_SECONDS = 600


def match(wanted: Filter) -> str:
    words = ["meta protocol { ip, ip6 }", f"meta l4proto {wanted.protocol}" * bool(wanted.protocol)]
    for field, text in (("saddr", wanted.source), ("daddr", wanted.destination)):
        words += [f"{'ip6' if ':' in text else 'ip'} {field} {ipaddress.ip_network(text)}"] if text else []
    for field, port in (("sport", wanted.source_port), ("dport", wanted.destination_port)):
        words += [f"th {field} {port}"] if port else []
    return " ".join(words[bool(wanted.source or wanted.destination) :])


def sets(paths: Paths) -> Iterator[str]:
    """For the table that has the rules of `to_the_ce`."""
    for version in (4, 6) if paths.several_ces else ():
        yield f"set asked{version} {{ type ipv{version}_addr; timeout {_ASKED_SECONDS}s; size 65536; }}"


def to_the_ce(end: str, paths: Paths, filters: Iterable[Filter], steer: str, learn: str) -> Iterator[str]:
    """A diverted port's whole chain.

    `steer` hands a frame to the daemon, which knows the CE or the application that wants it. `learn` lets the
    backend see a neighbour's reply, since it resolves them for the BFD sessions and for other FEs.
    """
    yield from (f"{each} {steer}" for each in (*map(match, filters), *_for_any_ce(paths)))
    for reply in ("ether type arp arp operation reply", "ether type ip6 icmpv6 type nd-neighbor-advert"):
        yield f'meta pkttype host {reply} dup to "{end}" {learn}'
    yield f'fwd to "{end}"'


def onto_the_wire(port: str) -> str:
    return f'meta mark set {SENT} fwd to "{port}"'


def _for_any_ce(paths: Paths) -> Iterator[str]:
    if not paths.several_ces:
        return
    yield from (
        "ip saddr @asked4",
        "ip6 saddr @asked6",
        "meta protocol { 0x0004, 0x8870 } ether daddr != 01:80:c2:00:00:00",
    )
    for protocol, port in sorted({key for keys in SERVICES.values() for key in keys}):
        ends = (f"th sport {port}", f"th dport {port}") if protocol in (TCP, UDP) else ("",)
        yield from (f"meta l4proto {protocol} {each}" for each in ends)


class Asked:
    """Lists the hosts that a standby CE talks to, so that the daemon can steer their answers."""

    def __init__(self, namespace: Namespace) -> None:
        self._kernel = Nftables(namespace)
        self._added: dict[bytes, float] = {}

    def add(self, address: bytes) -> None:
        """Again each second, since the set is emptied whenever the rules are loaded."""
        now = time.monotonic()
        if now < self._added.get(address, 0):
            return
        self._added = (self._added if len(self._added) < 10_000 else {}) | {address: now + 1}
        name = "asked4" if len(address) == 4 else "asked6"
        owner = Item(
            nftables.SET,
            nftables.NETDEV,
            {nftables.OWNER: codec.c_string(TABLE), nftables.NAME: codec.c_string(name)},
        )
        element = codec.attribute(nftables.KEY, codec.attribute(nftables.VALUE, address))
        with contextlib.suppress(OSError):  # the rules are being loaded, or the set is full
            self._kernel.commit(nftables.element_messages(nftables.ELEMENTS, owner, [element]))
