"""What `forz bench forward` can configure on each router, beside the routes."""

import contextlib
import statistics
import subprocess
import time

from forz.errors import ForzError
from forz.linux.namespace import Namespace
from forz.linux.nftables import Nftables
from forz.netlink import codec, nftables
from forz.netlink.nftables import Item
from nem.lab.node import Node

NAMES = ("plain", "nat", "rules", "set")
RULES, ELEMENTS = 1000, 100_000
_SAMPLES, _PATIENCE = 20, 10.0


def _address(number: int) -> str:
    """None that the traffic uses."""
    return f"100.{64 + (number >> 16)}.{number >> 8 & 255}.{number & 255}"


def configure(router: Node, name: str) -> None:
    """NAT goes by the CE. The others are stateless, and every packet passes all their rules."""
    hook, body = "filter hook forward", ""
    if name == "nat":
        hook, rules = "nat hook postrouting", ["masquerade"]
    elif name == "rules":
        rules = [f"ip saddr {_address(n)} udp dport {1 + n} drop" for n in range(RULES)]
    elif name == "set":
        body = (
            f"set listed {{ type ipv4_addr; elements = {{ {', '.join(map(_address, range(ELEMENTS)))} }}; }}"
        )
        rules = ["ip saddr @listed drop"]
    else:
        return
    text = "\n".join(
        ["table ip bench {", body, f"chain bench {{ type {hook} priority 0;", *rules, "}", "}", ""]
    )
    done = subprocess.run(router.command(["nft", "-f", "-"]), input=text, text=True, capture_output=True)
    if done.returncode:
        raise ForzError(f"{router.name} refuses the ruleset: {done.stderr[:200]}")


def element_milliseconds(given_to: Node, forwarder: Node) -> float:
    """The median time from adding an element on one router until the kernel that forwards has it."""
    owner = Item(nftables.SET, nftables.IPV4, {nftables.OWNER: b"bench\0", nftables.NAME: b"listed\0"})
    element = codec.attribute(nftables.KEY, codec.attribute(nftables.VALUE, bytes([100, 127, 0, 1])))
    times = []
    with contextlib.ExitStack() as stack:
        spaces = (
            stack.enter_context(contextlib.closing(Namespace(each.path))) for each in (given_to, forwarder)
        )
        near, far = (stack.enter_context(contextlib.closing(Nftables(each))) for each in spaces)
        for kind in (nftables.ELEMENTS, nftables.ELEMENTS + nftables.DELETE) * _SAMPLES:
            time.sleep(0.05)
            before, start = far.generation(), time.monotonic()
            near.commit(nftables.element_messages(kind, owner, [element]))
            while far.generation() == before:
                if time.monotonic() > start + _PATIENCE:
                    raise ForzError("a change to the set never reached the FE.")
                time.sleep(0.0002)
            times.append(time.monotonic() - start)
    return 1000 * statistics.median(times[::2])
