"""Keeps the kernel's ESP as `forz.protocol.esp` plans it, also against `ip xfrm state flush`."""

import asyncio
import contextlib
import math
import os
from collections.abc import Callable, Collection, Mapping

from forz.errors import ForzError, explain
from forz.linux import network
from forz.linux.devices import Devices
from forz.linux.namespace import Namespace
from forz.linux.xfrm import Xfrm
from forz.protocol.envelope import Envelope
from forz.protocol.esp import Association, Keying, Peer
from forz.protocol.messages import Address, Esp
from forz.runtime.worker import Worker

_LINGER, _AGAIN = 2.0, 2.0
"""An association that is no longer wanted stays for the packets that are on their way."""


def check() -> None:
    """Raises ForzError unless this kernel can encrypt the fabric."""
    try:
        with (
            contextlib.closing(Namespace.anonymous()) as space,
            contextlib.closing(Xfrm(space, "")) as kernel,
        ):
            kernel.add(Association("192.0.2.1", "192.0.2.2", 256, 0, bytes(36)))
    except OSError as error:
        raise ForzError(
            f"the encrypted fabric needs ESP with AES-GCM, and this kernel refuses it ({explain(error)}). "
            "Try: modprobe -a xfrm_user esp4"
        ) from None


def clear(outer: Devices, name: str) -> None:
    """Remove what an element has installed. A kernel with no IPsec has nothing."""
    with contextlib.suppress(OSError), contextlib.closing(Xfrm(outer.netlink.namespace, name)) as kernel:
        kernel.clear()


class Tunnels:
    def __init__(
        self, outer: Devices, name: str, address: str, envelope: Envelope, say: Callable[[Esp], None]
    ) -> None:
        self.problem = ""
        self._outer, self._envelope, self._say = outer, envelope, say
        self._kernel = Xfrm(outer.netlink.namespace, name)
        self._keying = Keying(envelope.ne, envelope.element, address, os.urandom)
        self._peers: Mapping[int, Peer] = {}
        self._absent: Collection[Address] = ()
        self._followed: object = None
        self._unwanted: dict[Association, float] = {}
        self._worker, self._monitor = Worker(self._step), self._kernel.monitor()
        asyncio.get_running_loop().add_reader(self._monitor, self._changed)

    def follow(self, peers: Mapping[int, Peer], absent: Collection[Address]) -> None:
        """On return, nothing goes to any of them unencrypted."""
        if (wanted := (peers, absent, self._envelope.keyring)) != self._followed:
            self._followed, self._peers, self._absent = wanted, peers, absent
            self._worker.run()

    def close(self) -> None:
        """The kernel goes on with what it has."""
        self._worker.stop()
        asyncio.get_running_loop().remove_reader(self._monitor)
        self._monitor.close()
        self._kernel.close()

    def _changed(self) -> None:
        self._monitor.read(100_000)
        self._worker.wake()

    def _step(self, now: float) -> float:
        try:
            self._install(now)
        except OSError as error:
            self.problem = f"the fabric's encryption cannot be set up: {explain(error)}"
            return now + _AGAIN
        self.problem = ""
        return min(self._unwanted.values(), default=math.inf)

    def _install(self, now: float) -> None:
        kernel, held = self._kernel, self._kernel.read()
        here = {str(each.ip) for _, each in network.held(self._outer)}  # such frames never leave the machine
        peers = {n: each for n, each in self._peers.items() if each.fabric[0] not in here}
        absent = [each for each in self._absent if each[0] not in here]
        wanted, says = self._keying.plan(self._envelope.keyring, peers, absent, held)
        for way in wanted.policies.keys() - held.policies.keys():  # in case what follows fails
            kernel.set_policy(way, wanted.policies[way])
        for each in wanted.associations - held.associations:
            kernel.add(each)
            self._keying.installed(each)
        for way, spi in held.policies.items():
            if way not in wanted.policies:
                kernel.remove_policy(way)
            elif spi != wanted.policies[way]:
                kernel.set_policy(way, wanted.policies[way])
        self._say(says)
        ends = {
            each: self._unwanted.get(each, now + _LINGER) for each in held.associations - wanted.associations
        }
        self._unwanted = {each: end for each, end in ends.items() if end > now}
        for each in ends.keys() - self._unwanted.keys():
            kernel.remove(each)
