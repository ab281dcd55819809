"""What many stacked devices cost, and how long a bond's traffic stops. Each needs the kind's module."""

import itertools
import resource
import time

from tests.lab import differential
from tests.lab.harness import PORTS, eventually, running
from tests.soak.measure import cpu_seconds


def _commands(count, kind):
    """Forty devices to a VRF. Macvlans, for a kernel with no VLANs, are in none."""
    for n in range(count):
        vrf = n // 40
        if kind == "vlan" and not n % 40:
            yield f"link add vrf{vrf} up type vrf table {1000 + vrf}"
        details = f"master vrf{vrf} type vlan id {n + 1}" if kind == "vlan" else "type macvlan"
        yield f"link add v{n} link {PORTS[n % 4 + 1]} up {details}"
        yield f"address add 10.{64 + n // 256}.{n % 256}.1/24 dev v{n}"


def _children_cpu():
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def _with_a_plain_router():
    return differential.tables("kernel") | {"dead_interval": 600}


def _cost(count, kind):
    batch = "\n".join(_commands(count, kind))
    with running(_with_a_plain_router()) as lab:
        lab.settle(600)
        start = _children_cpu()
        lab.linux.run("ip -batch -", batch)
        one_kernel = _children_cpu() - start
        before, start = cpu_seconds(lab), time.monotonic()
        lab.ce.run("ip -batch -", batch)
        lab.settle(3000)
        agree = lab.ce.client.call("verify", timeout=3000)["agree"]
        return {
            "devices": count,
            "verified": agree and all(port["path"] == "fe" for port in lab.ce.client.stream("ports")),
            "seconds": round(time.monotonic() - start, 1),
            "one_kernel_cpu": round(one_kernel, 2),
            "cpu": {name: round(used - before[name], 2) for name, used in cpu_seconds(lab).items()},
        }


def devices(count, kind):
    """CPU time to install and verify VLANs in VRFs: a quarter of the count, and all."""
    rows = [_cost(each, kind) for each in (count // 4, count)]
    return {"ok": all(each["verified"] for each in rows), "rows": rows}


def _gap(lab, router, prefix):
    """Host 2 has the bond, with host 4's cable. Host 1 sends to it, and then the first cable is pulled."""
    far, spare = lab.hosts[f"{prefix}2"], lab.hosts[f"{prefix}4"]
    spare.ip(f"link set eth0 down name eth1 netns {far.node.netns}")
    for box, members, n in ((router, (PORTS[2], PORTS[4]), 1), (far, ("eth0", "eth1"), 2)):
        box.ip("link add bond0 type bond miimon 10 mode active-backup")
        for member in members:
            box.ip(f"link set {member} down", f"addr flush dev {member}", f"link set {member} master bond0")
        box.ip("link set bond0 up", f"addr add 192.0.2.{n}/24 dev bond0")
    far.ip("route replace default via 192.0.2.1")
    eventually(lambda: lab.hosts[f"{prefix}1"].pings("192.0.2.2"), 300)
    lab.settle(300)
    with lab.traffic(f"{prefix}1", f"{prefix}2", "192.0.2.2") as stream:
        far.ip("link set eth0 down")
        stream.await_sending(2000)
    assert stream.received[-1] == stream.sent - 1, "the traffic never came back"
    return round(1000 * max(b - a for a, b in itertools.pairwise(stream.arrivals[1:])), 1)


def bond_gap():
    """The longest silence in milliseconds when a bond loses its active member, beside plain Linux's."""
    with running(_with_a_plain_router()) as lab:
        plain, forz = _gap(lab, lab.linux, "l"), _gap(lab, lab.ce, "h")
    return {"ok": forz <= plain + 20, "linux_ms": plain, "forz_ms": forz}
