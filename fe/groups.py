"""Has each port join the link-layer groups that its VIFs have joined, and those of this FE's own services.

A port has ALLMULTI, but an SR-IOV function may ignore that. The groups are kept in the kernel, and so last
through a restart. None is left until every CE has said what it wants.
"""

from collections.abc import Callable, Iterator

from fe.mpls.labels import ANY_NEIGHBOR
from fe.oam import lldp
from fe.oam.messages import MICRO_MAC
from fe.service import Assigned, Context, Service
from forz.formats import bandwidth
from forz.linux import ethtool
from forz.protocol import mpls, services
from forz.protocol.declared import MICRO
from forz.runtime.api import Command, Items


def _own_groups(assigned: Assigned) -> Iterator[bytes]:
    declared = assigned.declared
    if declared.lldp:
        yield lldp.GROUP
    if any(each.kind == MICRO for each in declared.bfd):
        yield MICRO_MAC
    switched = mpls.merge(declared.mpls, declared.additions)[0]
    if switched.items():
        yield ANY_NEIGHBOR
    if switched.radio:
        yield from bandwidth.GROUPS


class GroupsService(Service):
    def __init__(self, context: Context, ces: Callable[[], set[int]]) -> None:
        self._context, self._ces, self._namespace = context, ces, context.devices.netlink.namespace
        self._ethtool = ethtool.Ethtool(self._namespace)
        self._own: set[bytes] = set()
        self._asked: dict[int, dict[int, list[str]]] = {}
        """By the CE, and then by the port."""
        self._counted: set[int] = set()
        """The CEs that are there, or the last that were."""
        self._done: dict[int, bool] = {}
        """Whether each port was up then. One that has left the namespace returns down, with no groups."""
        self._problems: dict[int, str] = {}

    def configure(self, assigned: Assigned) -> None:
        if (own := set(_own_groups(assigned))) != self._own:
            self._own, self._done = own, {}
            self.refresh()

    def refresh(self) -> None:
        if (ces := self._ces()) and ces != self._counted:
            self._counted, self._done = ces, {}
        ports = self._context.ports()
        if due := [link for index, link in ports.items() if self._done.get(index) != link.up]:
            held = ethtool.groups_in(ethtool.list_groups(self._namespace), only_set=True)
            for link in due:
                self._problems.pop(link.index, None)
                try:
                    self._follow(link.index, held.get(link.index, set()))
                except OSError as error:
                    self._problems[link.index] = (
                        f"{link.name} cannot join a multicast group: {error.strerror}"
                    )
        self._done = {index: link.up for index, link in ports.items()}

    def commands(self) -> dict[str, Command]:
        return {"port-groups": self._set}

    def warnings(self) -> list[str]:
        return [text for index, text in self._problems.items() if index in self._context.ports()]

    async def _set(self, origin: int, text: str) -> Items:
        before, asked = self._asked.get(origin), services.read_groups(text)
        self._asked[origin] = asked
        self._done = {
            index: up
            for index, up in self._done.items()
            if before is not None and before.get(index) == asked.get(index)
        }
        self.refresh()
        yield []

    def _follow(self, port: int, held: set[bytes]) -> None:
        asked = (each for ce in self._counted for each in self._asked.get(ce, {}).get(port, ()))
        wanted = self._own | set(map(bytes.fromhex, asked))
        if self._counted and self._counted <= self._asked.keys():
            for group in sorted(held - wanted):
                self._ethtool.set_group(port, group, joined=False)
        for group in sorted(wanted - held):
            self._ethtool.set_group(port, group, joined=True)
