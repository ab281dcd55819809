"""A plan as the files that Compose or containerlab reads."""

import re
from collections.abc import Iterable
from typing import Any

import yaml

from nem.containers.plan import HOST, NEM, Container, Plan, Plug

DEFAULT_BASE, DEFAULT_IMAGE = "debian:13-slim", "forz"
_HEADING = "# Written by 'forz lab export'. Forz's docs/docker.md is the manual.\n"
_BRIDGE = "com.docker.network.bridge"


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_str(self, data: str) -> yaml.ScalarNode:
        """YAML 1.2 reads a name such as 1e3 or 09 as a number, where this library sees text."""
        is_ambiguous = re.fullmatch(r"\d\w*([.-]\w*)?", data)
        return self.represent_scalar("tag:yaml.org,2002:str", data, style="'" if is_ambiguous else None)


_Dumper.add_representer(str, _Dumper.represent_str)


def _yaml(document: dict[str, Any]) -> str:
    return _HEADING + yaml.dump(document, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=110)


def _literal(text: str) -> str:
    """Both tools put in variables for a $."""
    return text.replace("$", "$$")


def _pairs(variable: str, pairs: Iterable[tuple[str, object]]) -> dict[str, str]:
    text = " ".join(f"{name}={value}" for name, value in pairs)
    return {variable: text} if text else {}


def compose(plan: Plan, image: str, source: str) -> dict[str, str]:
    """With no `image`, each service builds its own from `source`. Their layers are shared."""
    project = re.sub(r"[^a-z0-9]+", "-", plan.lab.name.lower()).strip("-")
    services = {}
    for position, (name, container) in enumerate(plan.containers.items(), 1):
        origin: dict[str, Any] = {"image": _literal(image), "pull_policy": "never"}
        if not image:
            base = {"BASE": f"${{FORZ_BASE:-{DEFAULT_BASE}}}"}
            origin = {"build": {"context": _literal(source), "dockerfile": "docker/Dockerfile", "args": base}}
            if not re.fullmatch(r"[a-z0-9]+([._-][a-z0-9]+)*", name):  # it could not name an image
                origin |= {"image": f"{project}-node{position}", "pull_policy": "build"}
        services[name] = origin | _service(plan, container)
    volumes = [plan.name_for("key", each) for each in plan.routers]
    volumes += [name for name, each in plan.containers.items() if each.has_state]
    # Not 'internal: true', which would drop multicast and routed packets.
    networks = {
        name: {
            "driver_opts": {
                f"{_BRIDGE}.enable_ip_masquerade": "false",
                f"{_BRIDGE}.inhibit_ipv4": "true",
                "com.docker.network.driver.mtu": str(each.mtu),
            },
            "ipam": {"config": [{"subnet": str(each.subnet), "gateway": str(each.subnet[-2])}]},
        }
        for name, each in plan.networks.items()
    }
    document = {"services": services, "volumes": {name: {} for name in volumes}, "networks": networks}
    return {"compose.yaml": _yaml(document), ".env": f"COMPOSE_PROJECT_NAME={project}\n"}


def _service(plan: Plan, container: Container) -> dict[str, Any]:
    def subnets(keeps_address: bool) -> Iterable[tuple[str, object]]:
        return [(p.interface, p.address.network) for p in container.plugs if p.keeps_address == keeps_address]

    service: dict[str, Any] = {
        "hostname": container.name,
        "command": ["start", container.role],
        "environment": _pairs("LINKS", subnets(True))
        | _pairs("CABLES", subnets(False))
        | container.environment,
        "init": True,
        "tmpfs": ["/run"],
        "volumes": _mounts(plan, container, "", "./config"),
        "cap_add": ["NET_ADMIN"],
    }
    if container.role == NEM:
        service["environment"]["FORZ_TRANSPORT"] = "${FORZ_TRANSPORT:-}"
        members = [name for name, each in plan.lab.elements.items() if each.router == container.router]
        service["depends_on"] = members
    else:  # mounts make a second network namespace, and open the sysctls
        service["cap_add"] += ["NET_RAW", "SYS_ADMIN"]
        service["security_opt"] = ["apparmor:unconfined"]
    if container.role == HOST:
        done = {"condition": "service_completed_successfully"}
        service["depends_on"] = {plan.name_for(NEM, each): done for each in plan.routers}
    elif container.role != NEM:
        service["devices"], service["restart"] = ["/dev/net/tun"], "unless-stopped"
        service["healthcheck"] = {
            "test": ["CMD", "forz", "status", "--check"],
            "interval": "5s",
            "timeout": "10s",
            "retries": 3,
            "start_period": "60s",
        }
    if container.plugs:
        service["networks"] = {p.network: {"ipv4_address": str(p.address.ip)} for p in container.plugs}
    else:
        service["network_mode"] = "none"
    return {key: value for key, value in service.items() if value}


def _mounts(plan: Plan, container: Container, prefix: str, config: str) -> list[str]:
    mounts = [f"{config}:/config:ro"]
    if container.router is not None:
        mounts.append(f"{prefix}{plan.name_for('key', container.router)}:/etc/forz")
    if container.has_state:
        mounts.append(f"{prefix}{container.name}:/var/lib/forz")
    return mounts


def containerlab(plan: Plan, image: str) -> dict[str, str]:
    """A name that ends in / is a folder. NEM's container is also the switch of the internal networks."""
    nodes: dict[str, Any] = {}
    ends: dict[str, list[str]] = {name: [] for name in plan.networks}
    links = []

    def link(network: str, *endpoints: str) -> None:
        links.append({"endpoints": list(endpoints), "mtu": plan.networks[network].mtu})

    def is_internal(plug: Plug) -> bool:
        return plug.interface in ("ctl0", "data0")

    for position, (name, container) in enumerate(plan.containers.items(), 1):
        addresses = _pairs(
            "ADDRESSES", [(p.interface, p.address) for p in container.plugs if p.keeps_address]
        )
        nodes[name] = {
            "cmd": f"start {'switch' if container.role == NEM else container.role}",
            "binds": _mounts(plan, container, "state/", "config"),
            "env": {"NAME": name} | addresses | container.environment,
        }
        for plug in container.plugs if container.role != NEM else ():
            if container.router is not None and is_internal(plug):
                switch = plan.name_for(NEM, container.router)
                link(plug.network, f"{name}:{plug.interface}", f"{switch}:{plug.interface}-{position}")
            else:
                ends[plug.network].append(f"{name}:{plug.interface}")
    for network, both in ends.items():
        if both:
            link(network, *both)
    defaults = {
        "kind": "linux",
        "image": _literal(image),
        "image-pull-policy": "Never",
        "network-mode": "none",
    }
    topology = {"defaults": defaults, "nodes": nodes, "links": links}
    folders = {bind.partition(":")[0] + "/": "" for each in nodes.values() for bind in each["binds"]}
    return folders | {f"{plan.lab.name}.clab.yml": _yaml({"name": plan.lab.name, "topology": topology})}
