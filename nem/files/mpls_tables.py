"""The [mpls] part of a router file. Its keys are the fields of the dataclasses in `forz.protocol.mpls`."""

import dataclasses
import typing
from collections.abc import Callable
from typing import Any, TypeVar

from forz.protocol import mpls
from forz.protocol.mpls import Fault, Item, Mpls
from nem.files.tomlfile import Section

T = TypeVar("T")


def read(section: Section, find_port: Callable[[str], str]) -> Mpls:
    """`find_port` gives a port's altname, or raises ForzError."""
    section.allow(*mpls.KINDS, "classes", "synchronised")
    places: dict[int, Section] = {}
    items: list[Item] = []
    try:
        for key, kind in mpls.KINDS.items():
            for each in section.listed(key):
                given = _fields(each, kind)
                places[id(given)] = each
                items.append(mpls.with_ports(given, find_port))
                places[id(items[-1])] = each
        found = Mpls(classes=_classes(section), synchronised=section.get("synchronised", bool, False))
        mpls.check(found := found.holding(items))
    except Fault as fault:
        raise places[id(fault.item)].error(fault.key, fault.problem) from None
    return found


def _classes(section: Section) -> dict[str, int]:
    classes = section.section("classes")
    for key in classes.values:
        if key not in map(str, range(64)):
            raise classes.error(key, "must be a DSCP from 0 to 63, as in classes = { 46 = 5 }.")
    return {key: classes.whole(key, 0, 7) for key in classes.values}


def _fields(section: Section, kind: type[T]) -> T:
    hints = typing.get_type_hints(kind)
    section.allow(*hints)
    return kind(
        **{
            each.name: _value(section, each.name, hints[each.name])
            for each in dataclasses.fields(typing.cast(Any, kind))
            if each.name in section.values or each.default is each.default_factory is dataclasses.MISSING
        }
    )


def _value(section: Section, key: str, hint: Any) -> object:
    if dataclasses.is_dataclass(hint) and isinstance(hint, type):
        return _fields(section.section(key), hint)
    if hint == list[str]:
        return section.texts(key)
    if hint == list[int]:
        listed = section.values[key] if isinstance(section.values[key], list) else [section.values[key]]
        if any(type(each) is not int for each in listed):
            raise section.error(key, "must be a list of whole numbers, such as [46].")
        return listed
    if hint is float:
        return section.number(key, *mpls.RANGES[key])
    value = section.get(key, hint)
    return value.strip().lower() if key in mpls.CHOICES else value.strip() if hint is str else value
