"""Prometheus metrics, made from the same data as `forz status`."""

from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, make_wsgi_app
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from forz.errors import ForzError
from forz.linux.devices import TRAFFIC
from forz.runtime import http

_ELEMENT_GAUGES = {
    "routes": ("forz_routes", "Routes that an element holds."),
    "stale": ("forz_stale_routes", "Routes held from before the CE's reboot."),
    "lag": ("forz_lag_entries", "Log entries that an FE has yet to install."),
    "lag_seconds": ("forz_lag_seconds", "Age of the oldest log entry that an FE has yet to install."),
    "drained": ("forz_drained", "1 while an FE is drained."),
    "refused": ("forz_refused_objects", "Routes and other objects that an FE could not take."),
}
_COUNTERS = {
    "rejected": ("forz_rejected_messages", "Messages turned away.", "cause"),
    "frames": ("forz_data_frames", "The router's own frames, carried as DATA.", "fate"),
    "failures": ("forz_failures", "Failures that the daemon went on after.", "part"),
    "fabric": ("forz_refused_fabric_frames", "Frames that the fabric's guard has dropped.", "cause"),
    "policed": ("forz_policed_packets", "Packets for the CE that were over their class's rate.", "class"),
    "packets": ("forz_packets", "Packets that a pcap or ixp FE has handled.", "fate"),
    "mpls_dropped": ("forz_mpls_dropped_packets", "Labelled packets that an FE has dropped.", "cause"),
    "netlink_overflows": ("forz_netlink_overflows", "Times that the CE's Netlink socket overflowed.", ""),
    "path_changes": ("forz_path_changes", "Times that a port has gone to the CE's path, or back.", ""),
    "comparisons": ("forz_comparisons", "Comparisons of tables.", ""),
    "resent_entries": ("forz_resent_entries", "Log entries sent again.", ""),
}


def _seconds(key: str) -> Callable[[dict[str, Any]], float | None]:
    return lambda row: None if row[key] is None else row[key] / 1000


def _speed(row: dict[str, Any]) -> float | None:
    return row["speed_mbps"] * 1e6 if row.get("speed_mbps") else None


def _traffic(prefix: str, where: str, labels: list[str], rows: list[dict[str, Any]]) -> Iterator[Metric]:
    for key in (*TRAFFIC, "carrier_changes"):
        counter = CounterMetricFamily(f"{prefix}_{key}", f"The {key} of {where}.", labels=labels)
        for row in (each for each in rows if key in each):
            counter.add_metric([row[label] for label in labels], row[key])
        yield counter


_PORT = ["name", "fe"]
_SESSION = ["peer", "port", "kind", "local"]
_MEASURES: list[tuple[str, str, str, list[str], Callable[[dict[str, Any]], float | None]]] = [
    ("forz_port_by_ce", "1 while a port goes by the CE.", "ports", ["name"], lambda row: row["path"] == "ce"),
    ("forz_port_up", "1 while a port is switched on.", "ports", _PORT, lambda row: row["up"]),
    ("forz_port_carrier", "1 while a port has carrier.", "ports", _PORT, lambda row: row["carrier"]),
    ("forz_port_speed_bits_per_second", "A port's speed.", "traffic", _PORT, _speed),
    ("forz_fabric_speed_bits_per_second", "A data interface's speed.", "loads", ["element"], _speed),
    ("forz_bfd_up", "1 if a BFD session is up.", "bfd", _SESSION, lambda row: row["state"] == "up"),
    ("forz_bfd_flaps", "Times that a BFD session has failed.", "bfd", _SESSION, lambda row: row["flaps"]),
    ("forz_link_latency_seconds", "Half of an echo's round trip.", "links", ["port"], _seconds("latency_ms")),
    ("forz_link_jitter_seconds", "The mean change in latency.", "links", ["port"], _seconds("jitter_ms")),
    (
        "forz_link_loss_ratio",
        "The share of echoes that were lost.",
        "links",
        ["port"],
        lambda row: row["loss"],
    ),
    (
        "forz_lsp_up",
        "1 if an LSP's continuity check is up.",
        "lsp",
        ["name"],
        lambda row: row["state"] == "up",
    ),
    ("forz_lsp_round_trip_seconds", "An LSP's two-way delay.", "lsp", ["name"], _seconds("round_trip_ms")),
    ("forz_lsp_loss_ratio", "The share of packets lately lost.", "lsp", ["name"], lambda row: row["loss"]),
    (
        "forz_lsp_protected",
        "1 while traffic is on a group's protection path.",
        "protection",
        ["name"],
        lambda row: bool(row["protected"]),
    ),
    ("forz_radio_bits_per_second", "A radio's rate.", "radio", ["name"], lambda row: row["rate_mbps"] * 1e6),
]


class _StatusCollector(Collector):
    def __init__(self) -> None:
        self.status: dict[str, Any] = {}

    def collect(self) -> Iterator[Metric]:
        status = self.status
        owners = {each["name"]: each["fe"] for each in status["ports"]}
        status["traffic"] = [row | {"fe": owners.get(row["name"], "")} for row in status["traffic"]]
        yield from _traffic("forz_port", "the real port", _PORT, status["traffic"])
        yield from _traffic("forz_fabric", "an element's data interface", ["element"], status["loads"])
        yield GaugeMetricFamily(
            "forz_in_sync", "1 if all is installed, and packets flow between all ports.", status["in_sync"]
        )
        states = GaugeMetricFamily(
            "forz_element_state", "1 for an element's state.", labels=["element", "state"]
        )
        for element in status["elements"]:
            states.add_metric([element["name"], element["state"]], 1)
        yield states
        for key, (name, meaning) in _ELEMENT_GAUGES.items():
            gauge = GaugeMetricFamily(name, meaning, labels=["element"])
            for element in status["elements"]:
                if element[key] is not None:
                    gauge.add_metric([element["name"]], element[key])
            yield gauge
        for name, meaning, topic, labels, measure in _MEASURES:
            gauge = GaugeMetricFamily(name, meaning, labels=labels)
            for row in status.get(topic) or (each for each in status["lsps"] if each["kind"] == topic):
                if (found := measure(row)) is not None:
                    gauge.add_metric([str(row[label]) for label in labels], found)
            yield gauge
        invalid = CounterMetricFamily(
            "forz_bfd_invalid_packets", "BFD packets discarded.", labels=["fe", "cause"]
        )
        for row in status["engines"]:
            for cause, count in row["invalid"].items():
                invalid.add_metric([row["fe"], cause], count)
        yield invalid
        for key, counts in status["counters"].items():
            name, meaning, label = _COUNTERS[key]
            counter = CounterMetricFamily(name, meaning, labels=[label] if label else [])
            for value, count in counts.items() if label else [("", counts)]:
                counter.add_metric([value] if label else [], count)
            yield counter


def serve(host: str, port: int, status: Callable[[], Coroutine[Any, Any, dict[str, Any]]]) -> None:
    registry, collector = CollectorRegistry(), _StatusCollector()
    registry.register(collector)
    ProcessCollector(registry=registry)

    async def refresh() -> None:
        collector.status = await status()

    try:
        http.Server(host, port, make_wsgi_app(registry), refresh)
    except OSError as error:
        raise ForzError(
            f"cannot serve metrics on {host}:{port}: {error.strerror}. Check --metrics."
        ) from None
