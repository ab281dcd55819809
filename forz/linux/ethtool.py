"""What a link's driver knows and does: its speed, its offloads, and the multicast groups that it receives."""

import contextlib
import ctypes
import fcntl
import socket
import struct
from collections.abc import Collection, Mapping
from typing import NamedTuple

from forz.linux.namespace import Namespace

LRO = "rx-lro"
VLAN_STRIPPING = ("rx-vlan-hw-parse", "rx-vlan-stag-hw-parse")

_NAME_OF, _ADD_GROUP, _DELETE_GROUP, _ETHTOOL = 0x8910, 0x8931, 0x8932, 0x8946
_GET_SETTINGS, _SET_SETTINGS, _SET_TX_CHECKSUM, _SET_SCATTER_GATHER = 0x1, 0x2, 0x17, 0x19
_GET_STRINGS, _COUNT_STRINGS, _GET_FEATURES, _SET_FEATURES = 0x1B, 0x37, 0x3A, 0x3B
_FEATURE_NAMES, _NAME_BYTES = 4, 32
_SETTINGS = struct.Struct("<8xHB13xH14x")
"""After the command: the speed's low half, the duplex, and the speed's high half."""
_NO_SPEED = 2**32 - 1
_DUPLEXES = {True: 0, False: 1, None: 0xFF}


class Speed(NamedTuple):
    megabits: int = 0
    """0 if the driver does not know, as most do not while there is no carrier."""
    half_duplex: bool | None = None


class Ethtool:
    """For the links of one namespace, by index. Each call may raise OSError."""

    def __init__(self, namespace: Namespace) -> None:
        self._socket = namespace.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._features: list[str] = []

    def speed(self, index: int) -> Speed:
        with contextlib.suppress(OSError):  # the driver has no notion of one
            low, duplex, high = _SETTINGS.unpack(self._ask(index, _GET_SETTINGS, bytes(_SETTINGS.size)))
            megabits = high << 16 | low
            return Speed(megabits if megabits < 2**31 else 0, {0: True, 1: False}.get(duplex))
        return Speed()

    def set_speed(self, index: int, speed: Speed) -> None:
        """For a virtual device, since it also switches negotiation off."""
        high, low = divmod(speed.megabits if 0 < speed.megabits < 2**31 else _NO_SPEED, 2**16)
        self._ask(index, _SET_SETTINGS, _SETTINGS.pack(low, _DUPLEXES[speed.half_duplex], high))

    def offloads(self, index: int, among: Collection[str]) -> list[str]:
        """Those that are on, by the kernel's names."""
        names = self._feature_names(index)
        blocks = (len(names) + 31) // 32
        answer = self._ask(index, _GET_FEATURES, struct.pack("<I", blocks) + bytes(16 * blocks))
        active = [words[2] for words in struct.iter_unpack("<4I", answer[4:])]
        return [name for n, name in enumerate(names) if name in among and active[n // 32] >> n % 32 & 1]

    def set_offloads(self, index: int, wanted: Mapping[str, bool]) -> None:
        """A driver keeps those that it cannot change, with no error."""
        names = self._feature_names(index)
        blocks = [[0, 0] for _ in range(0, len(names), 32)]
        for n, name in enumerate(names):
            if name in wanted:
                blocks[n // 32][0] |= 1 << n % 32
                blocks[n // 32][1] |= wanted[name] << n % 32
        words = [len(blocks), *(word for block in blocks for word in block)]
        self._ask(index, _SET_FEATURES, struct.pack(f"<{len(words)}I", *words))

    def switch_off(self, index: int, names: Collection[str]) -> bool:
        """Whether they are all off now. It leaves a card alone if it can, since some reset their link."""
        if on := self.offloads(index, names):
            with contextlib.suppress(OSError):
                self.set_offloads(index, dict.fromkeys(on, False))
        return not (on and self.offloads(index, names))

    def finish_in_software(self, index: int) -> None:
        """Linux then finishes checksums and segmentation on the way into the device."""
        for command in (_SET_TX_CHECKSUM, _SET_SCATTER_GATHER):
            self._ask(index, command, bytes(4))

    def set_group(self, index: int, mac: bytes, *, joined: bool) -> None:
        """It lasts until the link leaves its namespace, and so outlives this process."""
        request = struct.pack("16sH22s", self._name(index), socket.AF_UNSPEC, mac)
        fcntl.ioctl(self._socket, _ADD_GROUP if joined else _DELETE_GROUP, request)

    def close(self) -> None:
        self._socket.close()

    def _feature_names(self, index: int) -> list[str]:
        """They are the same for every link."""
        if not self._features:
            counted = self._ask(index, _COUNT_STRINGS, struct.pack("<4xQ4x", 1 << _FEATURE_NAMES))
            count = int.from_bytes(counted[12:], "little")
            room = struct.pack("<II", _FEATURE_NAMES, count) + bytes(count * _NAME_BYTES)
            names = struct.iter_unpack(f"{_NAME_BYTES}s", self._ask(index, _GET_STRINGS, room)[8:])
            self._features = [name.partition(b"\0")[0].decode() for (name,) in names]
        return self._features

    def _name(self, index: int) -> bytes:
        return fcntl.ioctl(self._socket, _NAME_OF, struct.pack("16xi20x", index))[:16]

    def _ask(self, index: int, command: int, body: bytes) -> bytes:
        data = ctypes.create_string_buffer(struct.pack("<I", command) + body, 4 + len(body))
        fcntl.ioctl(self._socket, _ETHTOOL, struct.pack("16sP16x", self._name(index), ctypes.addressof(data)))
        return data.raw[4:]


def list_groups(namespace: Namespace) -> bytes:
    """The kernel's list of every link's groups. It announces no change to it."""
    with namespace.entered(), open("/proc/thread-self/net/dev_mcast", "rb") as file:
        return file.read()


def groups_in(listed: bytes, *, only_set: bool = False) -> dict[int, set[bytes]]:
    """By index. With `only_set`, those of `set_group`, and none that a socket or an address joined."""
    found: dict[int, set[bytes]] = {}
    for line in listed.splitlines():
        index, *_, is_set, mac = line.split()
        if len(mac) == 12 and (is_set != b"0" or not only_set):
            found.setdefault(int(index), set()).add(bytes.fromhex(mac.decode()))
    return found
