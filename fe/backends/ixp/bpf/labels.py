"""Loads the label switch, mpls.c, and keeps its tables. Like the IP engine, it outlives the daemon."""

import asyncio
import contextlib
import socket
import struct
from collections.abc import Callable

from fe.backends.contract import Host
from fe.backends.ixp.bpf import libbpf
from fe.mpls.entrance import Entrance
from fe.mpls.labels import MPLS
from fe.mpls.tables import Tables
from fe.router.links import HAIRPIN, helpers
from forz.formats.packets import Malformed
from forz.linux import packet, shaper, sysctl
from forz.linux.ethtool import Ethtool
from forz.linux.netlink import attach_filter
from forz.netlink import codec, links
from forz.netlink.codec import BODY, U32
from forz.netlink.links import HELPER_GROUP, MAX_MTU

_NAMES = {HAIRPIN: "forz-in", HAIRPIN + 1: "forz-out"}
_PATH = struct.Struct("<14I12s")
_ALL_PROTOCOLS, _MARK, _VETH_PEER, _BURST = 3, 0xFFFFF000 + 20, 1, 64
_EXCEPTIONS = [(0x20, 0, 0, _MARK), (0x45, 0, 1, 0x80000000), (0x06, 0, 0, 2**17), (0x06, 0, 0, 0)]


class BpfSwitch:
    def __init__(self, host: Host, on_close: Callable[[], None]) -> None:
        self._inner, self._namespace, self._on_close = host.inner, host.inner.netlink.namespace, on_close
        self._loaded = libbpf.Object("mpls")
        self.descriptor = self._loaded.map("live").descriptor
        self._held: dict[str, dict[bytes, bytes]] = {}
        self._hooked: set[int] = set()
        self._tables: Tables | None = None
        self._senders = packet.Senders(host.inner)
        self._entrance = Entrance(self.transmit, self._senders.send)
        self._exceptions: socket.socket | None = None

    def load(self, tables: Tables) -> None:
        """Additions come before what leads to them, and removals after."""
        self._tables = tables
        wanted = {
            "settings": {
                U32.pack(0): struct.pack("<10I64B", HAIRPIN, shaper.URGENT, *shaper.CLASSES, *tables.classes)
            },
            "paths": {U32.pack(label): _PATH.pack(*path) for label, path in tables.paths.items()},
            "macs": {U32.pack(index): link.mac + bytes(2) for index, link in tables.own.items()},
            "circuits": {struct.pack("<II", *key): U32.pack(label) for key, label in tables.circuits.items()},
            "entries": {
                struct.pack("<II16s", 32 + length, len(start) == 16, start): struct.pack("<64I", *labels)
                for (start, length), labels in reversed(tables.entries.items())
            },
        }
        for name, rows in wanted.items():
            for key, value in rows.items():
                if self._held.get(name, {}).get(key) != value:
                    self._loaded.map(name).put(key, value)
        for name in reversed(self._held):
            for key in self._held[name].keys() - wanted[name].keys():
                self._loaded.map(name).delete(key)
        self._held = wanted
        self._hairpin()
        hooks = {HAIRPIN + 1: "forz_hairpin"} | dict.fromkeys(tables.own, "forz_labels")
        hooks |= {end: "forz_handed" for port in tables.own for end in helpers(port, "x")}
        for index, program in hooks.items():  # each time, since a link may be new at its old index
            if self._inner.get(index):
                self._loaded.program(program).attach(self._namespace, index, first=True)
        self._hooked = set(hooks)

    def transmit(self, frame: bytes) -> None:
        self._senders.send(HAIRPIN, frame)

    def close(self) -> None:
        for index in self._hooked:
            libbpf.detach(self._namespace, index, first=True)
        self._stop_listening()
        with contextlib.suppress(OSError):
            self._inner.delete(HAIRPIN)
        self._senders.close()
        self._loaded.close()
        self._on_close()

    def _hairpin(self) -> None:
        found = [self._inner.get(index) for index in _NAMES]
        if self._exceptions and all(link and link.up for link in found):
            return
        if not all(found):
            near, far = ({links.IFNAME: codec.c_string(name)} for name in _NAMES.values())
            peer = codec.attribute(_VETH_PEER, links.request(codec.NEWLINK, HAIRPIN + 1, far)[BODY:])
            near[links.LINKINFO] = codec.pack({links.INFO_KIND: b"veth", links.INFO_DATA: peer})
            self._inner.netlink.ask(links.request(codec.NEWLINK, HAIRPIN, near, mode=codec.CREATE))
        with contextlib.closing(Ethtool(self._namespace)) as ethtool:
            ethtool.finish_in_software(HAIRPIN)
        for index, name in _NAMES.items():
            sysctl.write(self._namespace, {f"ipv6/conf/{name}/disable_ipv6": "1"})
            settings = {links.GROUP: U32.pack(HELPER_GROUP), links.MTU: U32.pack(MAX_MTU)}
            self._inner.change(index, settings, links.UP | links.NOARP, links.UP | links.NOARP)
        self._stop_listening()
        self._exceptions = sock = self._namespace.socket(socket.AF_PACKET, socket.SOCK_RAW)
        attach_filter(sock, _EXCEPTIONS)
        sock.bind((_NAMES[HAIRPIN + 1], _ALL_PROTOCOLS))
        sock.setblocking(False)
        asyncio.get_running_loop().add_reader(sock, self._read, sock)

    def _stop_listening(self) -> None:
        if self._exceptions:
            asyncio.get_running_loop().remove_reader(self._exceptions)
            self._exceptions.close()

    def _read(self, sock: socket.socket) -> None:
        assert self._tables
        with contextlib.suppress(OSError, Malformed):
            for _ in range(_BURST):
                frame = sock.recv(2**17)
                if frame[12:14] == MPLS:
                    self._entrance.expire(self._tables, frame)
                    continue
                for index, link in self._tables.own.items():
                    if link.mac == frame[:6]:
                        self._entrance.take(self._tables, index, frame)
                        break
