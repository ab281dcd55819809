"""Takes the datagrams that this kernel has reassembled for a local route, by nftables' `log group`.

`dup` cannot deliver them. Its copy gets the DF bit, so it is refused where it would leave in fragments
again, and newer kernels let no rule clear that bit.
"""

import asyncio
import struct
from collections.abc import Callable

from fe.router.nftables import Ruleset
from forz.errors import ForzError
from forz.linux import netlink
from forz.linux.namespace import Namespace
from forz.linux.netlink import Monitor
from forz.netlink import codec

GROUP = 0x465A
_PACKET, _CONFIGURE = 0x400, 0x401
_COMMAND, _MODE = 1, 2
_BIND, _WHOLE_PACKETS = b"\x01", struct.pack("!IBx", 0xFFFF, 2)
_DEVICE, _SENDER, _PAYLOAD = 4, 8, 9
_HEAD = struct.pack("!xxH", GROUP)
_SUBSCRIPTION = codec.message(
    _CONFIGURE, codec.ACK, _HEAD + codec.pack({_COMMAND: _BIND, _MODE: _WHOLE_PACKETS})
)
_PROBE = f"table ip forz_probe {{ chain probe {{ log group {GROUP}; }}; }}\n"
_BUFFER, _LONGEST, _BURST = 4 * 2**20, 2**17, 16

Receiver = Callable[[int, bytes, bytes], None]
"""Given the index of the link that it came in on, the sender's MAC address and the datagram."""


class Datagrams:
    def __init__(self, namespace: Namespace, ruleset: Ruleset, receiver: Receiver) -> None:
        self._receiver = receiver
        self._monitor = Monitor(namespace, (), _BUFFER, netlink.NETFILTER, _LONGEST)
        self.available = False
        try:
            ruleset.nft("--check", "-f", "-", stdin=_PROBE)
            self._monitor.subscribe(_SUBSCRIPTION)
        except (ForzError, OSError):  # this kernel was built without it, or the group is taken
            self._monitor.close()
            return
        self.available = True
        asyncio.get_running_loop().add_reader(self._monitor, self._read)

    def close(self) -> None:
        if self.available:
            asyncio.get_running_loop().remove_reader(self._monitor)
            self._monitor.close()

    def _read(self) -> None:
        batches, _ = self._monitor.read(_BURST)
        for batch in batches:
            for note in codec.split(batch):
                if codec.kind_of(note) == _PACKET:
                    self._take(codec.attributes(note, codec.BODY + len(_HEAD)))

    def _take(self, found: dict[int, bytes]) -> None:
        packet, sender = found.get(_PAYLOAD, b""), found.get(_SENDER, bytes(10))[4:10]
        if packet and int.from_bytes(packet[2:4]) == len(packet):  # Netlink cuts one of over 65,531 bytes
            self._receiver(int.from_bytes(found.get(_DEVICE, b"")), sender, packet)
