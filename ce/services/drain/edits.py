"""The lines that make FRR avoid some links, each with the lines that undo it. Does no I/O.

- An IGP gets the highest cost, which moves what this router sends. What the neighbour sends follows the
  neighbour's own cost, so a link that has been silenced is also made passive.
- A BGP neighbour gets route-maps that call its own and then apply RFC 8326. FRR 8.4 has no other way to do
  that for one neighbour.
"""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

WRAPPER = "forz-drain-"
_IGPS = {
    "ospfd": ("ip ospf cost", 2**16 - 1, "ip ospf passive"),
    "ospf6d": ("ipv6 ospf6 cost", 2**16 - 1, "ipv6 ospf6 passive"),
    "isisd": ("isis metric", 2**24 - 2, "isis passive"),
}
_NARROW_METRIC = 63
_FAMILIES = {"ipv4Unicast": "ipv4 unicast", "ipv6Unicast": "ipv6 unicast"}
_DIRECTIONS = {
    "in": ("routeMapForIncomingAdvertisements", "inboundEbgpRequiresPolicy", "set weight 0"),
    "out": (
        "routeMapForOutgoingAdvertisements", "outboundEbgpRequiresPolicy",
        "set community graceful-shutdown additive",
    ),
}  # fmt: skip


@dataclass(frozen=True)
class Edit:
    daemon: str
    context: tuple[str, ...]
    """The lines that lead to where it belongs."""
    setting: str
    """A pattern for any line that it takes the place of."""
    line: str
    before: tuple[str, ...] = ()
    """What it needs defined."""

    @property
    def key(self) -> str:
        return " / ".join((self.daemon, *self.context, self.setting))

    def undoing(self, replaced: list[str]) -> list[str]:
        """A neighbour must not be without its route-map even for a moment."""
        return replaced if replaced and self.before else [f"no {self.line}", *replaced]

    def present(self, text: str) -> list[str]:
        """The lines of this setting in a daemon's configuration."""
        return [each for each in _block(text, self.context) if re.fullmatch(self.setting, each)]


def _block(text: str, context: tuple[str, ...]) -> Iterator[str]:
    path: list[str] = []
    for line in text.split("\n"):
        depth = len(line) - len(line.lstrip())
        path[depth:] = [re.sub(r"^(interface \S+) vrf \S+$", r"\1", line.strip())]
        if tuple(path[:-1]) == context:
            yield line.strip()


def for_igps(texts: Mapping[str, str], links: Collection[str], silenced: Collection[str]) -> Iterator[Edit]:
    for daemon, (cost, most, passive) in _IGPS.items():
        text = texts.get(daemon, "")
        for name in links if "\nrouter " in text else ():
            context = (f"interface {name}",)
            if daemon == "isisd" and not any("router isis" in each for each in _block(text, context)):
                continue
            is_narrow = daemon == "isisd" and re.search(r"metric-style (narrow|transition)", text)
            yield Edit(
                daemon, context, rf"{cost} (level-\d )?\d+", f"{cost} {_NARROW_METRIC if is_narrow else most}"
            )
            if name in silenced:
                yield Edit(daemon, context, passive, passive)


def for_bgp(text: str, shown: Mapping[str, Any], is_drained: Callable[[str, str], bool]) -> Iterator[Edit]:
    """`shown` is from `show bgp vrf all neighbors json`. `is_drained` takes a VRF and a neighbour."""
    for opening in re.finditer(r"^router bgp \S+(?: vrf (\S+))?(?: as-notation \S+)?$", text, re.M):
        vrf = opening[1] or "default"
        for name, row in shown.get(vrf, {}).items():
            if isinstance(row, dict) and is_drained(vrf, name):
                for key, facts in row.get("addressFamilyInfo", {}).items():
                    if key in _FAMILIES:
                        yield from _wrapped(
                            text, (opening[0], f"address-family {_FAMILIES[key]}"), name, facts
                        )


def _wrapped(text: str, context: tuple[str, ...], neighbor: str, facts: Mapping[str, Any]) -> Iterator[Edit]:
    """Where no route passes today, a new route-map would let all through."""
    for direction, (shown_as, is_barred, action) in _DIRECTIONS.items():
        own = facts.get(shown_as, "")
        own = own.partition(".")[2] if own.startswith(WRAPPER) else own
        if is_barred in facts or (own and f"\nroute-map {own} " not in text):
            continue
        name = f"{WRAPPER}{direction}" + f".{own}" * bool(own)
        calling = (f"route-map {name} permit 1", f"call {own}", "on-match next", "exit") * bool(own)
        before = (*calling, f"route-map {name} permit 2", "set local-preference 0", action, "exit")
        start = f"neighbor {neighbor} route-map"
        yield Edit(
            "bgpd", context, rf"{re.escape(start)} \S+ {direction}", f"{start} {name} {direction}", before
        )


def unused_wrappers(text: str) -> set[str]:
    defined = set(re.findall(rf"^route-map ({WRAPPER}\S+) ", text, re.M))
    return defined - set(re.findall(r"^ +neighbor \S+ route-map (\S+) ", text, re.M))
