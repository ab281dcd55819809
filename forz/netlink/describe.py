"""Routes, addresses and neighbours for people: as JSON-ready rows, and as text in the manner of `ip`."""

import socket
from collections.abc import Mapping
from typing import Any

from forz.netlink import addresses, codec, neighbors, nexthops, routes
from forz.netlink.codec import BODY, number
from forz.netlink.neighbors import Neighbor
from forz.netlink.routes import Route

Row = dict[str, Any]
Names = Mapping[int, str]

_TYPES = (
    "none", "unicast", "local", "broadcast", "anycast", "multicast",
    "blackhole", "unreachable", "prohibit", "throw",
)  # fmt: skip
_TABLES = {253: "default", 254: "main", 255: "local"}
_PROTOCOLS = {
    2: "kernel", 3: "boot", 4: "static", 9: "ra", 11: "zebra", 12: "bird", 16: "dhcp", 42: "babel",
    186: "bgp", 187: "isis", 188: "ospf", 189: "rip", 190: "ripng", 196: "static",
}  # fmt: skip
_METRICS = {2: "mtu", 3: "window", 8: "advmss", 10: "hoplimit", 11: "initcwnd", 14: "initrwnd"}
_STATES = ("incomplete", "reachable", "stale", "delay", "probe", "failed", "noarp", "permanent")


def address(packed: bytes) -> str:
    family = {4: socket.AF_INET, 16: socket.AF_INET6}.get(len(packed))
    return socket.inet_ntop(family, packed) if family else packed.hex()


def device(index: int, names: Names) -> str:
    return names.get(index, f"if{index}")


def table(identity: int) -> str:
    return _TABLES.get(identity, str(identity))


def hop_row(hop: routes.Hop, names: Names) -> Row:
    return {"via": address(hop.gateway) or None, "dev": device(hop.device, names), "weight": hop.weight + 1}


def nexthop_rows(identity: int, held: Mapping[int, codec.Attributes], names: Names) -> list[Row]:
    """The hops behind a nexthop object."""
    members = nexthops.members(held.get(identity, {})) or [(identity, 0)]
    return [
        {
            "via": address(found[nexthops.GATEWAY]) if nexthops.GATEWAY in found else None,
            "dev": device(number(found[nexthops.OIF]), names),
            "weight": weight + 1,
        }
        for member, weight in members
        if nexthops.OIF in (found := held.get(member, {}))
    ]


def route_row(route: Route, names: Names, held: Mapping[int, codec.Attributes]) -> Row:
    get = route.attributes.get
    identity = number(get(routes.NH_ID, b""))
    metrics = codec.attributes(get(routes.METRICS, b""))
    destination = get(routes.DST, bytes(codec.ADDRESS_BYTES.get(route.family, 0)))
    hops = [hop_row(hop, names) for hop in route.hops()] if route.type <= routes.MULTICAST else []
    return {
        "prefix": f"{address(destination)}/{route.dst_len}",
        "table": table(route.table),
        "type": _TYPES[route.type] if route.type < len(_TYPES) else str(route.type),
        "protocol": _PROTOCOLS.get(route.protocol, str(route.protocol)),
        "metric": number(get(routes.PRIORITY, b"")),
        "nexthops": hops or nexthop_rows(identity, held, names),
        "nexthop_id": identity or None,
        "from": f"{address(get(routes.SRC, b''))}/{route.src_len}" if route.src_len else None,
        "tos": route.tos,
        "source": address(get(routes.PREFSRC, b"")) or None,
        "metrics": {_METRICS[kind]: number(value) for kind, value in metrics.items() if kind in _METRICS},
    }


def hops_text(hops: list[Row]) -> str:
    def one(hop: Row) -> str:
        via = f"via {hop['via']} " if hop["via"] else ""
        return f"{via}dev {hop['dev']}" + (f" weight {hop['weight']}" if hop["weight"] != 1 else "")

    return ", ".join(map(one, hops))


def neighbor_row(neighbor: Neighbor, names: Names) -> Row:
    state = next((name for bit, name in enumerate(_STATES) if neighbor.state >> bit & 1), "none")
    return {
        "address": address(neighbor.address),
        "port": device(neighbor.index, names),
        "mac": neighbor.mac.hex(":") or None,
        "state": "proxy" if neighbor.flags & neighbors.PROXY else state,
    }


def prefix_text(request: bytes) -> str:
    """The address in an address message, with its length."""
    found = addresses.attributes(request)
    local = found.get(addresses.LOCAL) or found.get(addresses.ADDRESS, b"")
    return f"{address(local)}/{request[BODY + 1]}"


def route_text(route: Route, names: Names) -> str:
    return row_text(route_row(route, names, {}))


def row_text(row: Row) -> str:
    words = [
        row["type"] not in ("unicast", "none") and row["type"],
        row["prefix"],
        row["from"] and f"from {row['from']}",
        row["tos"] and f"tos {row['tos']:#x}",
        row["nexthop_id"] and f"nhid {row['nexthop_id']}",
        hops_text(row["nexthops"]),
        row["table"] != "main" and f"table {row['table']}",
        row["source"] and f"src {row['source']}",
        row["metric"] and f"metric {row['metric']}",
        *(f"{name} {value}" for name, value in row["metrics"].items()),
    ]
    return " ".join(word for word in words if word)
