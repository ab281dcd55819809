"""Gives this kernel the CE's sysctls."""

from collections.abc import Mapping

from fe.backends.contract import Host
from fe.router.links import is_built
from forz import naming
from forz.linux import sysctl
from forz.mirror.sysctl import is_for_a_proxy, mirrored, split
from forz.netlink import stacking

_KNOWS = "ipv4/conf/all/forwarding"
_PATTERNS = [name for name in mirrored("*") if "*" in name]
_ALWAYS_FORWARDING = {name: "1" for name in mirrored("*") if name.endswith("/forwarding")}
"""A CE of the first release does not say whether it forwards, and always does."""


def adopt(host: Host, settings: Mapping[str, str]) -> dict[str, str]:
    """Returns the reason for each that failed. Of a port's files, only those that differ are opened."""
    namespace = host.inner.netlink.namespace
    settings = settings if _KNOWS in settings else _ALWAYS_FORWARDING | dict(settings)
    if settings.get("mpls/platform_labels", "0") != "0":
        sysctl.load_mpls()
    failures = sysctl.write(namespace, {name: settings[name] for name in mirrored(()) if settings.get(name)})
    by_interface: dict[str, dict[str, str]] = {}
    for name, value in settings.items():
        pattern, interface = split(name)
        by_interface.setdefault(interface, {})[pattern] = value
    shown, common = host.inner.sysctls(), by_interface.get("*", {})
    alike: dict[tuple[int, bool, str], dict[str, str]] = {}
    wrong: dict[str, str] = {}
    for link in (known := host.inner.known()).values():
        if (naming.is_port(link.index) or is_built(link)) and (held := shown.get(link.name)):
            is_proxy = stacking.owner_of(link.index, known) not in (0, host.id)
            own = by_interface.get(link.name, {})
            if (key := (id(held), is_proxy, link.name if own else "")) not in alike:
                alike[key] = _differences(held, common | own, is_proxy=is_proxy)
            wrong |= {pattern.replace("*", link.name): value for pattern, value in alike[key].items()}
    return failures | sysctl.write(namespace, wrong)


def _differences(held: Mapping[str, str], wanted: Mapping[str, str], *, is_proxy: bool) -> dict[str, str]:
    return {
        pattern: value
        for pattern in _PATTERNS
        if (value := wanted.get(pattern))
        and held.get(pattern) != value
        and (not is_proxy or is_for_a_proxy(pattern))
    }
