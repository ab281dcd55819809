"""Keeps track of the router's sysctls, most of which change with no notification."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping

from forz.linux import sysctl
from forz.linux.devices import Devices
from forz.linux.namespace import Namespace
from forz.mirror.sysctl import has_no_effect, is_mirrored, split
from forz.netlink.links import Link
from forz.netlink.sysctls import MPLS_INPUT, SHOWN
from forz.protocol.treatment import Gap

ROUTES_IPV6_MULTICAST = "ipv6/conf/all/mc_forwarding"
_READS_A_POLL = 300
_NORMALLY_OFF = ("mc_forwarding", "seg6_enabled", "rpl_seg_enabled", "ioam6_enabled", "input")
"""Even a new namespace may inherit these from the machine."""


class Settings:
    """Owns their last values.

    Netlink shows nearly all of a link's. The rest are files, of which each poll reads the next few hundred.
    """

    def __init__(self, devices: Devices, *, wants_all: bool = False) -> None:
        """With `wants_all`, it follows those that have no effect on transit too."""
        self._files: dict[str, str] = {}
        self._shown: dict[str, Mapping[str, str]] = {}
        self._devices, self._namespace, self._wants_all = devices, devices.netlink.namespace, wants_all
        self._links: dict[str, Link] = {}
        self._usual: dict[str, str] = {}
        self._next = 0
        self._reader = sysctl.Reader(self._namespace, _READS_A_POLL)

    def read(self, links: Iterable[Link]) -> bool:
        """All of them, for these interfaces. True if any has changed."""
        self._links = {link.name: link for link in links}
        found = [
            n
            for n in sysctl.names(self._namespace)
            if self._wants_all or n == ROUTES_IPV6_MULTICAST or not has_no_effect(n)
        ]
        if not self._usual.keys() >= set(map(_as_on_loopback, found)):  # a module has brought more
            self._read_usual(found)
        names = []
        for name, (pattern, interface) in zip(found, map(split, found), strict=True):
            if interface != "lo":
                names.append(name)
            elif pattern not in SHOWN and pattern != MPLS_INPUT:
                names += (pattern.replace("*", each) for each in self._links)
        self._reader.close()
        before = self._files, self._shown
        self._files, self._shown = self._reader.read(names), self._read_shown()
        return before != (self._files, self._shown)

    def get(self, name: str) -> str | None:
        pattern, interface = split(name)
        return self._files.get(name, self._shown.get(interface, {}).get(pattern))

    def calls_firewall_in_bridges(self) -> bool:
        return "1" in sysctl.read(self._namespace, sysctl.BRIDGE_FIREWALL).values()

    def poll(self) -> bool:
        names = list(self._files)
        start, self._next = self._next % max(len(names), 1), self._next + _READS_A_POLL
        found = self._reader.read((names[start:] + names[:start])[:_READS_A_POLL])
        is_same = found.items() <= self._files.items() and self._read_shown() == self._shown
        return not is_same and self.read(self._links.values())

    def usual(self, name: str) -> str:
        """Its value in a router that nobody has configured."""
        pattern, interface = split(name)
        if pattern == "ipv6/conf/*/mtu" and interface in self._links:
            return str(self._links[interface].mtu)
        return "0" if name.rpartition("/")[2] in _NORMALLY_OFF else self._usual.get(_as_on_loopback(name), "")

    def changed(self) -> Iterator[tuple[str, str]]:
        yield from ((name, value) for name, value in self._files.items() if value != self.usual(name))
        unusual: dict[tuple[int, int], list[tuple[str, str]]] = {}
        for interface, values in self._shown.items():
            alike = id(values), self._links[interface].mtu
            if alike not in unusual:
                unusual[alike] = [
                    (p, v) for p, v in values.items() if v != self.usual(p.replace("*", interface))
                ]
            yield from ((pattern.replace("*", interface), value) for pattern, value in unusual[alike])

    def gaps(self) -> list[Gap]:
        found, needed = [], dict[str, Gap]()
        for name, value in self.changed():
            pattern, interface = split(name)
            link, text = self._links.get(interface), f"net.{name.replace('/', '.')} is {value}"
            if has_no_effect(name) or interface == "default":
                continue
            if is_mirrored(name):
                needed.setdefault(pattern, Gap(f"{text}, which this FE cannot follow", unless=pattern))
            else:
                found.append(
                    Gap(f"{text}, which FEs do not follow", [link.index] if link else [], f"sysctl {name}")
                )
        return found + list(needed.values())

    def _read_shown(self) -> dict[str, Mapping[str, str]]:
        return {name: values for name, values in self._devices.sysctls().items() if name in self._links}

    def _read_usual(self, names: list[str]) -> None:
        with contextlib.closing(Namespace.anonymous()) as new:
            sysctl.write(new, sysctl.ROUTER)
            found: Mapping[str, str] = sysctl.read(new, sysctl.names(new))
        self._usual = dict.fromkeys(map(_as_on_loopback, names), "") | dict(found)


def _as_on_loopback(name: str) -> str:
    """The name of its counterpart in a namespace with no other interface."""
    pattern, interface = split(name)
    if interface in ("", "all", "default"):
        return name
    return pattern.replace("*", "default" if name.startswith("ip") and "/conf/" in name else "lo")
