"""Reads what a network namespace holds, and puts back what it held before. It knows nothing of Forz.

`read` sees more than `restore` can undo, such as a renamed link or a changed firewall. So whoever restores
must read again, and compare.
"""

import contextlib
import json
import os
import re
import subprocess
from dataclasses import dataclass, fields

_QUESTIONS = {
    "links": "address show",
    "routes": "route show table all",
    "rules": "rule show",
    "nexthops": "nexthop show",
    "neighbors": "neighbor show",
    "proxies": "neighbor show proxy",
}
_LINK_FIELDS = ("ifname", "flags", "mtu", "address", "master", "qdisc", "altnames", "xdp")
_SYSCTL_FOLDERS = ("ipv4", "ipv6", "ipv6/icmp")
_SYSCTL_FOLDERS_BY_LINK = ("ipv4/conf", "ipv4/neigh", "ipv6/conf", "ipv6/neigh")


@dataclass
class State:
    """Each field is a dictionary, so that two states can say how they differ."""

    links: dict
    addresses: dict
    routes: dict
    rules: dict
    nexthops: dict
    static_neighbors: dict
    firewall: dict
    sysctls: dict

    def differences(self, wanted):
        for field in fields(self):
            now, before = getattr(self, field.name), getattr(wanted, field.name)
            for key in now.keys() | before.keys() if now != before else ():
                if now.get(key) != before.get(key):
                    yield f"{field.name} {key}: {now.get(key, 'missing')}, was {before.get(key, 'missing')}"


def _run(command, lines=()):
    """In the namespace that this thread is in."""
    stdin = "".join(f"{line}\n" for line in lines)
    return subprocess.run(command.split(), input=stdin, capture_output=True, text=True, timeout=60).stdout


def _by_text(rows):
    return {json.dumps(row, sort_keys=True): row for row in rows}


def _sysctls():
    folders = [f"/proc/sys/net/{folder}" for folder in _SYSCTL_FOLDERS]
    for folder in _SYSCTL_FOLDERS_BY_LINK:
        folders += [entry.path for entry in os.scandir(f"/proc/sys/net/{folder}")]
    values = {}
    for folder in folders:
        parent = os.open(folder, os.O_RDONLY)
        for name in os.listdir(parent):
            try:
                file = os.open(name, os.O_RDONLY, dir_fd=parent)
            except OSError:  # it can only be written
                continue
            try:
                values[f"{folder}/{name}"] = os.read(file, 256)
            except OSError:  # a folder, or a secret that is not set
                continue
            finally:
                os.close(file)
        os.close(parent)
    values.pop("/proc/sys/net/ipv4/tcp_fastopen_key", None)  # the kernel draws it when it is first needed
    return values


def read(node):
    with node.entered():
        answers = _run("ip -json -batch -", _QUESTIONS.values()).splitlines()
        shown = dict(zip(_QUESTIONS, map(json.loads, answers), strict=True))
        rules = {4: shown["rules"], 6: json.loads(_run("ip -json -6 rule show"))}
        firewall, sysctls = _run("nft --stateless list ruleset"), _sysctls()
    firewall = re.sub(r"^table ip forz-.*?^}\n", "", firewall, flags=re.M | re.S)  # the fabric's guard
    static = [each for each in shown["neighbors"] if "PERMANENT" in each.get("state", ())]
    return State(
        links={each["ifindex"]: {key: each.get(key) for key in _LINK_FIELDS} for each in shown["links"]},
        addresses={
            (link["ifname"], f"{each['local']}/{each['prefixlen']}"): "held"
            for link in shown["links"]
            for each in link["addr_info"]
        },
        routes=_by_text(  # the others follow from the addresses, some only after duplicate detection
            each for each in shown["routes"] if each.get("protocol") != "kernel" or "type" not in each
        ),
        rules=_by_text(each | {"family": family} for family in rules for each in rules[family]),
        nexthops=_by_text(shown["nexthops"]),
        static_neighbors=_by_text(static + shown["proxies"]),
        firewall={"ruleset": firewall} if firewall else {},
        sysctls=sysctls,
    )


def _added(now, wanted):
    return [value for key, value in now.items() if key not in wanted]


def _link_commands(now, wanted):
    yield from (f"link delete dev {link['ifname']}" for link in _added(now.links, wanted.links))
    for index, link in wanted.links.items():
        held, change = now.links.get(index, link), f"link set dev {link['ifname']}"
        yield from (f"{change} {key} {link[key]}" for key in ("mtu", "address") if held[key] != link[key])
        for flag, on, off in (("UP", "up", "down"), ("NOARP", "arp off", "arp on")):
            if (flag in held["flags"]) != (flag in link["flags"]):
                yield f"{change} {on if flag in link['flags'] else off}"
    for name, address in now.addresses.keys() - wanted.addresses.keys():
        yield f"address delete {address} dev {name}"
    for name, address in wanted.addresses.keys() - now.addresses.keys():
        yield f"address replace {address} dev {name} {'nodad' if ':' in address else ''}"


def _routing_commands(now, wanted, family):
    for rule in _added(now.rules, wanted.rules):
        if rule["family"] == family:
            yield f"rule delete priority {rule['priority']}"
    yield from (f"nexthop delete id {each['id']}" for each in _added(now.nexthops, wanted.nexthops))
    protocols = {route.get("protocol", "boot") for route in _added(now.routes, wanted.routes)}
    yield from (f"route flush table all protocol {each}" for each in protocols - {"kernel"})
    for each in _added(now.static_neighbors, wanted.static_neighbors):
        yield f"neighbor delete {'proxy' if 'proxy' in each else ''} {each['dst']} dev {each['dev']}"


def restore_sysctls(node, now, wanted):
    with node.entered():
        for path, value in wanted.sysctls.items():
            if now.sysctls.get(path, value) != value:
                with contextlib.suppress(OSError), open(path, "wb", buffering=0) as file:
                    file.write(value)


def restore(node, now, wanted, routes=()):
    """As far as it can. `routes` has the arguments of `ip route add` for those that must be there."""
    restore_sysctls(node, now, wanted)
    with node.entered():
        if now.firewall and not wanted.firewall:
            _run("nft flush ruleset")
        for family in (4, 6):
            _run(f"ip -{family} -force -batch -", _routing_commands(now, wanted, family))
        additions = [f"route replace {' '.join(route)}" for route in routes]
        _run("ip -force -batch -", [*_link_commands(now, wanted), *additions])


def forget(node):
    """What the kernel has learnt from traffic: neighbours, path MTUs and redirects."""
    with node.entered():
        for family in (4, 6):
            _run(f"ip -{family} -force -batch -", ["neighbor flush all", "route flush cache"])
