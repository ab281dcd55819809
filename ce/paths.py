"""Keeps a lane for every port for as long as any packet may have to go by this CE."""

from collections.abc import Callable

from ce.feed import Feed
from ce.transit.watch import Watch
from ce.vifs.lanes import Lane, Lanes
from forz import naming
from forz.errors import ForzError, explain
from forz.protocol.treatment import FEATURE
from forz.runtime.element import Element
from forz.runtime.failures import Part


class Paths:
    """Only the lead has lanes.

    A port gets one only once its FE has heard this CE's treatment. Until then the FE may be sending for a CE
    that had a firewall, and this one may have none yet.
    """

    def __init__(
        self, element: Element, feed: Feed, watch: Watch, lanes: Lanes, is_lead: Callable[[], bool]
    ) -> None:
        self._element, self._leader, self._watch, self._lanes = element, feed.leader, watch, lanes
        self._is_lead = is_lead
        self._problem = ""
        self._awaited: set[int] = set()

    @property
    def is_broken(self) -> bool:
        return bool(self._problem)

    def heard_from(self, fe: int) -> None:
        if fe in self._awaited and self._has_joined(fe):
            self.update()

    def update(self, *, check: bool = False) -> None:
        try:
            if check:
                self._lanes.check()
            wanted = self._wanted()
            self._element.fabric.cover(set(map(naming.owner_of, (*wanted, *self._lanes.made))))
            self._lanes.follow(wanted)
            self._problem, prober = "", self._element.health.prober
            prober.has_lanes = bool(self._lanes.made)
            ports = (link for link in self._watch.links.values() if naming.is_port(link.index) and link.up)
            prober.port_mtu = max((link.mtu for link in ports), default=1500)
        except (ForzError, OSError) as error:
            self._problem = (
                f"what must go by the CE is dropped, since its path cannot be made: {explain(error)}"
            )
            self._element.failures.add(Part.PATHS, self._problem, lasting=False)

    def warnings(self) -> list[str]:
        return [*filter(None, [self._problem]), *self._watch.warnings()]

    def close(self) -> None:
        self._lanes.follow({})

    def _has_joined(self, fe: int) -> bool:
        cursor = self._leader.cursors.get(fe)
        return bool(cursor and cursor.start and cursor.installed >= cursor.start)

    def _wanted(self) -> dict[int, Lane | None]:
        treatment, stacking, cursors = self._watch.treatment, self._watch.stacking, self._leader.cursors
        reported = any(port.reasons for each in cursors.values() for port in each.report.ports)
        needed = bool(reported or treatment.exits) or any(not gap.unless for gap in treatment.gaps)
        self._awaited = set()
        if not self._is_lead() or not (needed or self._lanes.made):
            return {}
        wanted: dict[int, Lane | None] = {}
        ways = stacking.queued, stacking.in_driver, stacking.hooked
        for port in filter(naming.is_port, self._watch.links):
            fe = naming.owner_of(port)
            if not self._has_joined(fe):  # it may be restarting, and sending by a lane that it needs
                self._awaited.add(fe)
                wanted[port] = None
            elif needed and not (profile := self._element.members[fe].profile).lacks([FEATURE]):
                wanted[port] = Lane(profile.data.host, *(port in each for each in ways))
        return wanted
