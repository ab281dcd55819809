"""Ties each bond to the members that it may use now. This takes no word from the CE when one of them fails.

The rules have a small table of their own, so that a failure is not held up by the rest.
"""

from collections.abc import Container, Iterator, Mapping
from dataclasses import replace

from fe.backends.contract import Host, Paths, is_real_port
from fe.router import lanes, nftables
from fe.router.links import helpers, peer_of
from forz import naming
from forz.netlink.links import Link
from forz.protocol.treatment import Bundle

_TABLE = "forz_bonds"


def usable(bundle: Bundle, known: Mapping[int, Link], gone: Container[int]) -> list[Link]:
    """Every FE takes the same backup, and the CE's choice follows when it has noticed."""
    members = (known[index] for index in bundle.members if index in known)
    alive = [each for each in members if each.carrier and naming.owner_of(each.index) not in gone]
    active = [each for each in alive if each.index in bundle.active]
    return [each for each in active or alive[: bundle.has_backups] if nftables.is_plain(each)]


def _preferred(bundle: Bundle, known: Mapping[int, Link], gone: Container[int], paths: Paths) -> list[Link]:
    others = replace(bundle, members=[index for index in bundle.members if index not in paths.drained])
    return usable(others, known, gone) or usable(bundle, known, gone)


def _spread(names: list[str]) -> str:
    choices = ", ".join(f'{n} : "{name}"' for n, name in enumerate(names))
    return f"fwd to symhash mod {len(names)} map {{ {choices} }}" if names else "drop"


def _chains(
    bundle: Bundle, members: list[Link], known: Mapping[int, Link], lingering: Container[int]
) -> Iterator[str]:
    peer, own = peer_of(bundle.index)[1], list(filter(is_real_port, members))
    yield f'chain out{bundle.index} {{ type filter hook ingress device "{peer}" priority 0;'
    ends = [name for each in own for name in helpers(each.index, "x").values()]
    yield f"meta mark {lanes.BACK_DOWN} {_spread(ends[:1])}"
    yield f"{_spread([each.name for each in own or members])}; }}"
    for link in (known[index] for index in bundle.members if index in known):
        if is_real_port(link) and nftables.is_plain(link):  # last, after the operator's own chains
            hook = f'type filter hook ingress device "{link.name}" priority {-lanes.FIRST}'
            yield f"chain in{link.index} {{ {hook};"
            yield f"{_spread([peer] * (link in own or link.index in lingering))}; }}"


class Bonds:
    def __init__(self, host: Host) -> None:
        self.gone: set[int] = set()
        """The FEs that have been lost."""
        self._inner = host.inner
        self._ruleset: nftables.Ruleset | None = None
        self._peers: list[int] = []

    def update(self, paths: Paths) -> None:
        if not (paths.bundles or self._ruleset):
            return
        known = self._inner.known()
        bundles = [each for each in paths.bundles if peer_of(each.index)[0] in known]
        lines = [
            line
            for each in bundles
            for line in _chains(each, _preferred(each, known, self.gone, paths), known, paths.lingering)
        ]
        self._ruleset = self._ruleset or nftables.Ruleset(self._inner.netlink.namespace, _TABLE)
        before, self._peers = self._peers, [each.index for each in bundles]
        self._ruleset.load("\n".join([f"table netdev {_TABLE} {{", *lines, "}"]), again=before != self._peers)

    def close(self) -> None:
        if self._ruleset:
            self._ruleset.close()
