"""Keeps track of the router's sysctls, most of which change with no notification."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping

from forz.linux import sysctl
from forz.linux.namespace import Namespace
from forz.mirror.sysctl import has_no_effect, is_mirrored, split
from forz.netlink.links import Link
from forz.protocol.treatment import Gap

ROUTES_IPV6_MULTICAST = "ipv6/conf/all/mc_forwarding"
_READS_A_POLL = 300
_NORMALLY_OFF = ("mc_forwarding", "seg6_enabled", "rpl_seg_enabled", "ioam6_enabled", "input")
"""Even a new namespace may inherit these from the machine."""


class Settings:
    """Owns their last values. With many ports, each poll reads the next few hundred."""

    def __init__(self, namespace: Namespace, *, wants_all: bool = False) -> None:
        """With `wants_all`, it follows those that have no effect on transit too."""
        self.values: dict[str, str] = {}
        self._namespace, self._wants_all = namespace, wants_all
        self._links: dict[str, Link] = {}
        self._usual: dict[str, str] = {}
        self._next = 0
        self._reader = sysctl.Reader(namespace, _READS_A_POLL)

    def read(self, links: Iterable[Link]) -> bool:
        """All of them, for these interfaces. True if any has changed."""
        self._links = {link.name: link for link in links}
        names = [
            n
            for n in sysctl.names(self._namespace, self._links)
            if self._wants_all or n == ROUTES_IPV6_MULTICAST or not has_no_effect(n)
        ]
        self._reader.close()
        before, self.values = self.values, self._reader.read(names)
        if any(_as_on_loopback(name) not in self._usual for name in self.values):  # a module has brought more
            self._read_usual()
        return before != self.values

    def poll(self) -> bool:
        names = list(self.values)
        start, self._next = self._next % max(len(names), 1), self._next + _READS_A_POLL
        found = self._reader.read((names[start:] + names[:start])[:_READS_A_POLL])
        return not found.items() <= self.values.items() and self.read(self._links.values())

    def usual(self, name: str) -> str:
        """Its value in a router that nobody has configured."""
        pattern, interface = split(name)
        if pattern == "ipv6/conf/*/mtu" and interface in self._links:
            return str(self._links[interface].mtu)
        return "0" if name.rpartition("/")[2] in _NORMALLY_OFF else self._usual.get(_as_on_loopback(name), "")

    def changed(self) -> Iterator[tuple[str, str]]:
        return ((name, value) for name, value in self.values.items() if value != self.usual(name))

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

    def _read_usual(self) -> None:
        with contextlib.closing(Namespace.anonymous()) as new:
            sysctl.write(new, sysctl.ROUTER)
            found: Mapping[str, str] = sysctl.read(new, sysctl.names(new, ["lo"]))
        self._usual = dict.fromkeys(map(_as_on_loopback, self.values), "") | dict(found)


def _as_on_loopback(name: str) -> str:
    """The name of its counterpart in a namespace with no other interface."""
    pattern, interface = split(name)
    if interface in ("", "all", "default"):
        return name
    return pattern.replace("*", "default" if name.startswith("ip") and "/conf/" in name else "lo")
