"""Random things that people configure on a Linux router.

Each gives shell commands, and those that undo them.
"""

from tests.lab.harness import PORTS

SERVICES = (53, 80, 443, 5060)
_PREFIXES = ("10.0.1.0/24", "10.0.3.0/24", "198.51.100.0/25", "203.0.113.128/25", "192.0.2.0/24")
_PREFIXES6 = ("fd00:1::/64", "fd00:4::/64", "2001:db8:2::/48", "2001:db8:3::/120")


def _port(draw):
    return draw.choice(list(PORTS.values()))


def _match(draw, hook):
    ways = {
        "prerouting": ["iifname"],
        "forward": ["iifname", "oifname", "iif", "oif"],
        "postrouting": ["oifname"],
    }
    matches = [
        f"ip {draw.choice('sd')}addr {draw.choice(('', '!= '))}{draw.choice(_PREFIXES)}",
        f"ip6 {draw.choice('sd')}addr {draw.choice(_PREFIXES6)}",
        f"ip daddr {{ {', '.join(draw.sample(_PREFIXES, 2))} }}",
        "ip saddr @listed",
        f"meta l4proto {{ tcp, udp }} th dport {draw.choice(SERVICES)}",
        f"udp dport {draw.choice(('1-100', '{ 53, 5060 }'))}",
        "ip dscp ef",
        "meta length > 1000",
        "meta mark 7",
        *([f"ether saddr 02:00:00:00:02:0{draw.randint(1, 4)}"] if hook != "postrouting" else []),
    ]
    where = [f"{draw.choice(ways[hook])} {_port(draw)}"] if hook in ways and draw.random() < 0.5 else []
    return " ".join([*where, draw.choice(matches)])


def _table(name, chains, family="inet"):
    listed = "set listed { type ipv4_addr; flags interval; elements = { 10.0.2.0/24, 198.18.0.1 }; }"
    text = "\n".join([f"table {family} {name} {{", listed, *chains, "}"])
    return [f"nft -f - <<'END'\n{text}\nEND"], [f"nft delete table {family} {name}"]


def _chain(hook, rules, kind="filter", policy="accept", priority=0):
    head = f"type {kind} hook {hook} priority {priority}; policy {policy};"
    return "\n".join([f"chain c{hook.split()[0]} {{ {head}", *rules, "}"])


def stateless(draw):
    actions = [
        "drop",
        "drop",
        "counter drop",
        "accept",
        "meta mark set 7",
        "ip dscp set af11",
        "ip ttl set 9",
        "jump more",
    ]
    chains = ["chain more { udp dport 80 drop; tcp flags syn tcp option maxseg size set 1200; }"]
    for hook in draw.sample(["prerouting", "forward", "postrouting"], draw.randint(1, 3)):
        rules = (_match(draw, hook) for _ in range(draw.randint(1, 4)))
        chains.append(
            _chain(hook, [f"{r} {draw.choice(actions[:5] if 'ip6' in r else actions)}" for r in rules])
        )
    return _table("stateless", chains)


def allow_list(draw):
    rules = [f"{_match(draw, 'forward')} accept" for _ in range(4)]
    verdicts = "meta l4proto { tcp, udp } th dport vmap { 53 : accept, 80 : drop }"
    return _table("allowed", [_chain("forward", [verdicts, *rules], policy="drop", priority=10)])


def lookups(draw):
    rules = [
        "ip daddr . th dport { 198.51.100.0/24 . 53-80, 10.0.3.2 . 443 } drop",
        "fib saddr . iif oif missing drop",
        "iifname . ip protocol vmap { fe1-p1 . tcp : drop, fe2-p2 . udp : accept }",
        "meta mark set ip daddr map { 10.0.2.2 : 7, 203.0.113.9 : 9 }",
        "udp dport 53 jump { ip6 hoplimit set 7; ip ttl set 7; }",
        "udp dport 5060 reject",
        "tcp dport 443 reject with icmpx admin-prohibited",
        "ip frag-off & 0x1fff != 0 drop",
        "udp dport 443 udp dport set 444",
        "ip daddr 198.51.100.200 ip daddr set 203.0.113.200",
    ]
    return _table("lookups", [_chain("prerouting", draw.sample(rules, 3), priority=-250)])


def routes(draw):
    wanted = draw.sample(
        [
            "blackhole 198.51.100.128/25",
            "prohibit 2001:db8:3::/64",
            "unreachable 2001:db8:2::/64",
            "192.0.2.0/25 via 10.0.2.2 mtu lock 1300",
            "2001:db8:4::/64 via fd00:1::2",
            "198.51.100.0/28 via inet6 fd00:3::2",
        ],
        2,
    )
    return [f"ip route add {each}" for each in wanted], [f"ip route del {each}" for each in wanted]


def upper_device(draw):
    """It has the MAC address of another host, to which some of the packets go."""
    n, other = draw.sample(list(PORTS), 2)
    return [f"ip link add upper link {PORTS[n]} address 02:00:00:00:02:0{other} up type macvlan"], [
        "ip link del upper"
    ]


def marked_routes(draw):
    setup, undo = _table(
        "marks", [_chain("prerouting", [f"{_match(draw, 'prerouting')} meta mark set 9"], priority=-150)]
    )
    rule = f"pref 20 fwmark 9 iif {PORTS[draw.randint(1, 3)]} lookup 7"
    return [*setup, f"ip rule add {rule}"], [*undo, f"ip rule del {rule}"]


def policy_route(draw):
    selector = draw.choice(("from 10.0.1.0/24", f"iif {PORTS[2]}", "from 10.0.3.0/24 dport 53"))
    rule = f"pref 30 {selector} lookup 7"
    return [f"ip rule add {rule}"], [f"ip rule del {rule}"]


def on_a_device(draw):
    hook = f"{draw.choice(('ingress', 'egress'))} device {_port(draw)}"
    return _table("wire", [_chain(hook, [f"{_match(draw, hook)} drop"])], "netdev")


def iptables(draw):
    tool = draw.choice(("iptables-nft", "iptables-legacy"))
    rule = draw.choice(
        (
            "-p udp -m multiport --dports 53,443 -j DROP",
            "-m iprange --dst-range 198.51.100.1-198.51.100.99 -m comment --comment 'a b' -j TTL --ttl-inc 3",
            "-m conntrack --ctstate NEW -p udp --dport 80 -j DROP",
            f"-o {_port(draw)} -p tcp --syn -j TCPMSS --set-mss 1000",
        )
    )
    return [f"{tool} -t mangle -A FORWARD {rule}"], [f"{tool} -t mangle -F"]


def stateful(draw):
    rules = ["ct state established,related accept", f"iifname {_port(draw)} accept", "udp dport 53 accept"]
    return _table("stateful", [_chain("forward", rules, policy="drop", priority=20)])


def nat(draw):
    masquerade = _chain("postrouting", [f"oifname {_port(draw)} masquerade"], "nat", priority=100)
    forward = _chain(
        "prerouting", ["iifname fe1-p1 udp dport 53 dnat ip to 10.0.4.2:5353"], "nat", priority=-100
    )
    return _table("nat", [draw.choice((masquerade, masquerade, forward))])


def limited(draw):
    rule = f"{draw.choice(('iifname', 'oifname'))} {_port(draw)} udp dport 443 quota until 1000 mbytes drop"
    return _table("limited", [_chain("forward", [rule], priority=-20)])


def own_firewall(draw):
    return _table("own", [_chain("input", ["tcp dport 23 drop"])])


def ipsec(draw):
    policy = f"src 10.0.0.0/16 dst {draw.choice(_PREFIXES)} dir out"
    return [f"ip xfrm policy add {policy} action block"], ["ip xfrm policy flush"]


def shaper(draw):
    port = _port(draw)
    return [f"tc qdisc add dev {port} root tbf rate 100mbit burst 1200 latency 1s"], [
        f"tc qdisc del dev {port} root"
    ]


def mirror(draw):
    one, other = draw.sample(list(PORTS.values()), 2)
    match = "protocol ip u32 match ip protocol 17 0xff"
    setup = [
        f"tc qdisc add dev {one} clsact",
        f"tc filter add dev {one} ingress {match} action mirred egress redirect dev {other}",
    ]
    return setup, [f"tc qdisc del dev {one} clsact"]


def bridge(draw):
    ports = draw.sample(list(PORTS.values()), 2)
    setup = [
        "ip link add lan address 02:00:00:00:03:01 type bridge ageing_time 0 nf_call_iptables 0",
        "ip link set lan up",
    ]
    return [*setup, *(f"ip link set {port} master lan" for port in ports)], ["ip link del lan"]


def setting(draw):
    name, value, usual = draw.choice(
        [
            (f"ipv4.conf.{_port(draw)}.forwarding", 0, 1),
            (f"ipv4.conf.{_port(draw)}.rp_filter", 1, 0),
            (f"ipv6.conf.{_port(draw)}.mtu", 1300, 1500),
            ("ipv4.ip_default_ttl", 99, 64),
            ("ipv6.conf.all.forwarding", 0, 1),
        ]
    )
    return [f"sysctl -qw net.{name}={value}"], [f"sysctl -qw net.{name}={usual}"]


PIECES = (
    stateless, allow_list, lookups, routes, upper_device, marked_routes, policy_route, on_a_device, iptables,
    stateful, nat, limited, own_firewall, ipsec, shaper, mirror, bridge, setting,
)  # fmt: skip


def draw_one(draw):
    chosen = dict.fromkeys(draw.choices((*PIECES, stateless, stateless, setting), k=draw.randint(1, 3)))
    return joined([piece(draw) for piece in chosen])


def joined(pieces):
    return [each for setup, _ in pieces for each in setup], [
        each for _, undo in reversed(pieces) for each in undo
    ]
