"""An element's control and data networks: finds them, prepares them, and notices when they have changed."""

import asyncio
from collections.abc import Callable

from forz.errors import ForzError
from forz.linux import network
from forz.linux.devices import Devices
from forz.linux.netlink import Monitor
from forz.linux.network import Network
from forz.mirror.address import Addresses
from forz.mirror.link import Links
from forz.netlink import codec, links
from forz.netlink.codec import U32
from forz.runtime.options import Options

_CALM = 0.5


def resolve(outer: Devices, options: Options) -> tuple[Network, Network]:
    """The control and the data network, as they will be once they have their assigned addresses."""
    control = network.resolve(outer, "--control", options.control, options.control_address)
    shared = network.find(outer, "--data", options.data).link.index == control.link.index
    data_address = options.data_address or (options.control_address if shared else "")
    return control, network.resolve(outer, "--data", options.data, data_address)


def prepare(outer: Devices, options: Options) -> tuple[Network, Network]:
    control, data = resolve(outer, options)
    if not (options.managed or options.control_address or options.data_address or options.data_mtu):
        return control, data
    pairs = ((control.link, options.control_address), (data.link, options.data_address))
    network.provide(outer, options.name, [pair for pair in pairs if pair[1]])
    if options.data_mtu:
        try:
            outer.change(data.link.index, {links.MTU: U32.pack(options.data_mtu)})
        except OSError as error:
            raise ForzError(
                f"{data.link.name} cannot have the MTU {options.data_mtu}: {error.strerror}."
            ) from None
    return resolve(outer, options)


class NetworkWatch:
    """Sockets and tunnels are tied to an interface and an address. When either has gone, the daemon must
    start afresh, but not before what takes its place is ready."""

    def __init__(self, outer: Devices, on_change: Callable[[], None]) -> None:
        """`on_change` is called once the machine's links and addresses have been calm for a moment."""
        self._outer, self._on_change, self._loop = outer, on_change, asyncio.get_running_loop()
        self._monitor = Monitor(outer.netlink.namespace, Links.groups + Addresses.groups)
        self._timer: asyncio.TimerHandle | None = None
        self._used: set[int] = set()
        self._deleted: set[int] = set()
        self._loop.add_reader(self._monitor, self._read)

    def follow(self, *indexes: int) -> None:
        """These links are in use. One that is deleted counts as changed even if it comes back the same."""
        self._used |= set(indexes)

    def is_replaced(self, flag: str, wanted: str, index: int) -> bool:
        try:
            now = network.find(self._outer, flag, wanted).link.index
        except ForzError:
            return False
        return now != index or index in self._deleted

    def change(self, options: Options, used: tuple[Network, Network]) -> str:
        """Why the element should start afresh now, if it should."""
        try:
            found = resolve(self._outer, options)
        except ForzError:
            return ""
        held = {(index, str(each.ip)) for index, each in network.held(self._outer)}
        assigned = (options.control_address, options.data_address)
        if not all(new.link.up or given for new, given in zip(found, assigned, strict=True)):
            return ""
        for what, old, new in zip(("control", "data"), used, found, strict=True):
            if new.link.index != old.link.index or old.link.index in self._deleted:
                return f"the {what} interface {new.link.name} has been made anew"
            if (old.link.index, old.address) not in held:
                return f"the {what} interface {new.link.name} has lost the address {old.address}"
        return ""

    def _read(self) -> None:
        notes, _ = self._monitor.read(1000)
        deleted = (each for each in notes if each[4] == codec.DELLINK and not each[codec.BODY])
        self._deleted |= set(map(codec.index_of, deleted)) & self._used
        if self._timer is None:
            self._timer = self._loop.call_later(_CALM, self._fire)

    def _fire(self) -> None:
        self._timer = None
        self._on_change()
