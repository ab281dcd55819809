"""What the daemon tells the engine to run, one small order for each LSP end, protection group and radio."""

from dataclasses import dataclass, replace

from fe.mpls import labels
from fe.mpls.tables import Tables
from forz.protocol.mpls import Lsp, Mpls, Protection, Radio


@dataclass(frozen=True)
class Way:
    """How an end's OAM may travel: on its port, or in its trunk or that trunk's protection path."""

    port: int
    trunk: int
    header: str
    """In hex, down to the end's own label."""


@dataclass(frozen=True)
class EndOrder:
    lsp: Lsp
    ways: list[Way]
    synchronised: bool


@dataclass(frozen=True)
class Candidate:
    name: str
    label: int
    priority: int


@dataclass(frozen=True)
class RadioOrder:
    radio: Radio
    port: int
    candidates: list[Candidate]


def for_engine(mpls: Mpls, tables: Tables) -> dict[str, EndOrder | Protection | RadioOrder]:
    """By name, in an order in which each finds what it needs."""
    here = {each.name: each for each in mpls.lsp if tables.paths[each.receive].is_here}
    orders: dict[str, EndOrder | Protection | RadioOrder] = {
        name: _end(lsp, tables, mpls.synchronised) for name, lsp in here.items()
    }
    for group in mpls.protection:
        if all(name in here for name in (*group.working, group.protection)):
            orders[group.name] = replace(
                group, working=sorted(group.working, key=lambda name: -here[name].priority)
            )
    for radio in mpls.radio:
        if (link := tables.links.get(radio.port)) and link.index in tables.own:
            orders[radio.name] = RadioOrder(radio, link.index, _candidates(mpls, tables, link.index))
    return orders


def _end(lsp: Lsp, tables: Tables, synchronised: bool) -> EndOrder:
    path, own = tables.paths[lsp.receive], labels.entry(lsp.send, 7, 255)
    ways = [] if lsp.over else [Way(path.port, 0, (path.macs + labels.MPLS + own).hex())]
    for trunk in filter(None, (tables.lsps.get(lsp.over), tables.spares.get(lsp.over))):
        outer = tables.paths[trunk.receive]
        header = outer.macs + labels.MPLS + labels.entry(trunk.send, 7, trunk.ttl) + own
        ways.append(Way(outer.port, trunk.receive, header.hex()))
    return EndOrder(replace(lsp, prefixes=[], dscp=[]), ways, synchronised)


def _candidates(mpls: Mpls, tables: Tables, port: int) -> list[Candidate]:
    """Shedding does nothing for 1+1, which sends on both paths. A protected trunk goes as a whole."""
    movable = {name for each in mpls.protection if each.mode != "1+1" for name in each.working}
    found = [Candidate(each.name, each.receive, each.priority) for each in mpls.lsp if each.name in movable]
    for each in mpls.transit:
        sides = (each.west, each.east) if each.sheddable else ()
        found += [Candidate(each.name, side.receive, each.priority) for side in sides]
    whole = {each.label for each in found}
    paths = ((each, tables.paths[each.label]) for each in found)
    return [each for each, path in paths if path.port == port and path.over not in whole]
