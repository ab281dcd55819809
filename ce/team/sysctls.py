"""Shares the network sysctls that differ from a new namespace's."""

from ce.team import stacked
from ce.team.configuration import NotYet, Reach
from ce.transit.settings import Settings
from forz import naming
from forz.linux import sysctl
from forz.linux.devices import Devices
from forz.mirror.sysctl import split

_NOT_SHARED = (
    "mc_forwarding", "nf_conntrack_count", "nf_conntrack_buckets", "tcp_fastopen_key", "stable_secret",
    "ip_forward", "base_reachable_time", "retrans_time", "unres_qlen", "gc_min_interval",
)  # fmt: skip
"""The kernel's own state, secrets, and second names."""
_FOLLOW_FORWARDING = ("accept_redirects", "force_forwarding")


class Sysctls:
    prefixes: tuple[str, ...] = ("sysctl",)

    def __init__(self, devices: Devices) -> None:
        self._devices, self._namespace = devices, devices.netlink.namespace
        self._settings = Settings(devices, wants_all=True)
        self._links: object = None

    def poll(self, *, thorough: bool) -> bool:
        self._links = None if thorough else self._links
        return thorough or self._settings.poll()

    def read(self) -> dict[str, bytes]:
        links = [
            each for each in self._devices.all() if naming.is_port(each.index) or stacked.is_shared(each)
        ]
        if self._links != (present := [(each.index, each.name, each.mtu) for each in links]):
            self._links = present
            self._settings.read(links)
        changed = self._settings.changed()
        return {
            f"sysctl {n}": value.encode()
            for n, value in changed
            if n.rpartition("/")[2] not in _NOT_SHARED and "/nf_log/" not in n
        }

    def reach(self, name: str, value: bytes) -> Reach:
        pattern, interface = split(name.removeprefix("sysctl "))
        folder, _, key = pattern.rpartition("/")
        alike = {f"{folder}/{each}" for each in (key, *_FOLLOW_FORWARDING * (key == "forwarding"))}

        def reaches(other: str) -> bool:
            if not other.startswith("sysctl "):
                return key == "disable_ipv6" and other.startswith("address ")
            theirs, of = split(other.removeprefix("sysctl "))
            return theirs in alike and interface in ("all", "default", of)

        return reaches

    def write(self, name: str, value: bytes) -> None:
        name = name.removeprefix("sysctl ")
        if self._settings.get(name) is None:  # which also keeps a peer from naming any other file
            if value:
                raise NotYet
            return
        self._links = None
        for reason in sysctl.write(
            self._namespace, {name: value.decode(errors="replace") or self._settings.usual(name)}
        ).values():
            raise OSError(0, reason)
