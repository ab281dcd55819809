"""The tables of the router file that gives these assignments: the reverse of `router.read`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from forz.protocol import declared
from forz.protocol.declared import MICRO, MULTIHOP, BfdSession, Bgp, Declared
from forz.protocol.management import ASSIGNABLE, Assignment
from forz.protocol.messages import CE, FE

Table = dict[str, Any]
Seal = Callable[[str], object]
_TEXTS = ("data", "control-address", "data-address", "backend", "device", "transport")
_OF_ONE = ("control-address", "data-address")
_OF_ALL = ("ne", "fabric")


def tables(elements: Mapping[str, tuple[str, Assignment]], seal: Seal) -> Table:
    """By each element's name, its role and assignment. The first CE's has the declarations."""
    first = next(each for role, each in elements.values() if role == CE)
    shared = {flag: first.settings[flag] for flag in _OF_ALL if flag in first.settings}
    for flag in dict.fromkeys(ASSIGNABLE[CE] + ASSIGNABLE[FE]):
        values = [each.settings.get(flag) for role, each in elements.values() if flag in ASSIGNABLE[role]]
        if len(values) > 1 and len(set(values)) == 1 and values[0] is not None and flag not in _OF_ONE:
            shared[flag] = values[0]
    top: Table = _settings(shared) | (
        {"allow_plaintext": True} if any(e.allow_plaintext for _, e in elements.values()) else {}
    )
    for name, (role, each) in elements.items():
        own = {flag: value for flag, value in each.settings.items() if flag not in (*shared, *_OF_ALL)}
        top.setdefault(role, {})[name] = {"id": each.id, **_settings(own)} | (
            {"ports": each.ports} if role == FE else {}
        )
    return top | _declarations(declared.load(first.declared), seal)


def _settings(settings: Mapping[str, str]) -> Table:
    return {flag.replace("-", "_"): _value(flag, text) for flag, text in settings.items()}


def _value(flag: str, text: str) -> object:
    if flag in ("peers", "services"):
        return text.replace(",", " ").split()
    try:
        return text if flag in _TEXTS else _number(float(text))
    except ValueError:
        return text


def _number(value: float) -> float:
    return int(value) if value == int(value) else value


def _changed(item: Any) -> Table:
    """A dataclass's fields, less those that have their default."""
    found: Table = {}
    for each in dataclasses.fields(item):
        value = getattr(item, each.name)
        if value != (each.default_factory() if callable(each.default_factory) else each.default):
            is_list = isinstance(value, list) and dataclasses.is_dataclass(value[0])
            nested = _changed(value) if dataclasses.is_dataclass(value) else value
            found[each.name] = list(map(_changed, value)) if is_list else nested
    return found


def _declarations(found: Declared, seal: Seal) -> Table:
    parts = {
        "lldp": found.lldp,
        "bgp": _bgp(found.bgp, seal),
        "bfd": [_session(each, seal) for each in found.bfd],
        "latency": _changed(found.latency),
        "mpls": _changed(found.mpls),
    }
    return {key: part for key, part in parts.items() if part}


def _bgp(bgp: Bgp, seal: Seal) -> Table:
    table = _changed(bgp)
    for peer in table.pop("peers", ()):
        table.setdefault("peer", []).append(
            peer | ({"password": seal(peer["password"])} if "password" in peer else {})
        )
    return table


def _session(session: BfdSession, seal: Seal) -> Table:
    table, name = _changed(session), session.interface
    for key in ("kind", "interface", "transmit", "receive", "echo", "echo_receive", "key_id"):
        table.pop(key, None)
    if session.kind == MULTIHOP:
        table["multihop"] = True
    elif name:
        table["bundle" if session.kind == MICRO else "port" if ":" in name else "device"] = name
    times = {
        "interval_ms": session.transmit,
        "receive_ms": session.receive if session.receive != session.transmit else None,
        "echo_ms": session.echo or None,
        "echo_receive_ms": session.echo_receive,
    }
    table |= {key: _number(each / 1000) for key, each in times.items() if each is not None}
    table |= {"key_id": session.key_id} if session.key_id != 1 else {}
    return table | ({"key": seal(session.key)} if session.key else {})
