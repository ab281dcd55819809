"""Stacked devices for the differential test. Each leads to one host's far prefixes, or holds ports.

Each gives shell commands, and those that undo them. `ANYWHERE` needs no module that a small kernel lacks.
"""

import itertools

from tests.lab import configurations
from tests.lab.harness import PORTS

FAR = {
    2: ("198.51.100.", "2001:db8:2::"),
    3: ("203.0.113.", "2001:db8:3::"),
    4: ("192.0.2.", "2001:db8:4::"),
}
_OWN = "address 02:00:00:00:03:01"


def _prefixes(n):
    return f"{FAR[n][0]}0/25", f"{FAR[n][0]}128/25", f"{FAR[n][1]}/64"


def _routed(*making, ethernet=True, families=(4, 6)):
    """A piece whose last command makes the device `top`."""

    def piece(draw):
        n = draw.choice(list(FAR))
        words = {"port": PORTS[n], "tag": draw.randint(1, 4094), "own": _OWN}
        words["ends"] = f"local 10.0.{n}.1 remote 10.0.{n}.2"
        words["ends6"] = f"local fd00:{n}::1 remote fd00:{n}::2"
        setup = [f"ip link {each.format(**words)}" for each in making] + ["ip link set top up"]
        setup += ["ip addr add 172.16.0.1/24 dev top", "ip addr add fd99::1/64 dev top nodad"]
        gateways = {4: "172.16.0.2", 6: "fd99::2"}
        for gateway in gateways.values() if ethernet else ():
            setup.append(f"ip neigh add {gateway} lladdr 02:00:00:00:02:0{n} dev top")
        for prefix, family in zip(_prefixes(n), (4, 4, 6), strict=True):
            way = f"via {gateways[family]} " * ethernet
            setup += [f"ip route add {prefix} {way}dev top metric 9"] * (family in families)
        made = [each.split()[1] for each in making if each.startswith("add")]
        return setup, [f"ip link del {name}" for name in reversed(made)]

    return piece


def _vrf(draw):
    """One of the far prefixes leaks into it."""
    inside, outside = [1, draw.choice((2, 3))], 4
    setup = ["ip link add red up type vrf table 10", "ip route add blackhole default table 10"]
    setup += ["sysctl -qw net.ipv6.conf.all.keep_addr_on_down=1"]
    setup += [f"ip link set {PORTS[n]} master red" for n in inside]
    setup += [f"ip route add {FAR[outside][0]}0/24 via 10.0.4.2 dev {PORTS[outside]} table 10"]

    def again(table):
        """Linux takes a port down and up as it joins or leaves."""
        lines = []
        for n in inside:
            for near, far, size in zip(
                (f"10.0.{n}.2", f"fd00:{n}::2"), FAR.get(n, ("", "")), (24, 48), strict=True
            ):
                lines += [f"ip neigh replace {near} lladdr 02:00:00:00:02:0{n} dev {PORTS[n]}"]
                lines += [f"ip route replace {far}0/{size} via {near} dev {PORTS[n]} table {table}"] * bool(
                    far
                )
        return lines

    return setup + again(10), ["ip link del red", *again("main"), "ip route flush table 10"]


def _labels(draw):
    """What comes back with the label is swapped or popped, toward host 1."""
    n, label = draw.choice(list(FAR)), draw.randint(16, 999)
    setup = [f"sysctl -qw net.mpls.platform_labels=1000 net.mpls.conf.{PORTS[n]}.input=1"]
    setup += [f"ip -M route add {label} {draw.choice(('', 'as 77', 'as 77/78'))} via inet 10.0.1.2"]
    routes = [f"{each} encap mpls {label} via 10.0.{n}.2 metric 9" for each in _prefixes(n)[:2]]
    undo = [f"ip route del {each}" for each in routes]
    return setup + [f"ip route add {each}" for each in routes], [
        *undo,
        "sysctl -qw net.mpls.platform_labels=0",
    ]


ANYWHERE = {
    "macvlan": _routed("add top link {port} {own} type macvlan mode bridge"),
    "bridge": _routed("add top {own} type bridge mcast_snooping 0", "set {port} master top"),
    "vxlan": _routed("add top {own} type vxlan id {tag} {ends} dstport 4789 srcport 5000 5001 noudpcsum"),
    "shaper": configurations.shaper,
}
STOCK = {
    "vlan": _routed("add top link {port} type vlan id {tag}"),
    "802.1ad": _routed(
        "add outer link {port} up type vlan protocol 802.1ad id {tag}", "add top link outer type vlan id 7"
    ),
    "vrf": _vrf,
    "gre": _routed("add top type gre {ends} key {tag}", ethernet=False),
    "ipip": _routed("add top type ipip {ends} ttl 9", ethernet=False, families=(4,)),
    "sit": _routed("add top type sit {ends} ttl 64", ethernet=False, families=(6,)),
    "ip6tnl": _routed("add top type ip6tnl {ends6} mode any encaplimit none", ethernet=False),
    "mpls": _labels,
}


def drawing(pieces):
    """Gives each of these in turn, half of the time with a stateless firewall.

    Not so a bridge, which goes by the CE if its frames are filtered.
    """
    turns = itertools.cycle(pieces)

    def draw_one(draw):
        name = next(turns)
        chosen = [pieces[name], *[configurations.stateless] * draw.randint(0, name != "bridge")]
        return configurations.joined([piece(draw) for piece in chosen])

    return draw_one
