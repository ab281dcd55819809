"""Sharded BGP beside one plain FRR. Both get the same random policies, announcements and session events.

Each has three BIRDs for peers, of which the last is internal. They must be told the same, and the FEs must
forward as the plain router's kernel does.
"""

import random
import re
import time

from nem.lab import routing
from tests.lab.harness import eventually, running, unique_name

PEERS = {1: 65001, 2: 4200000002, 3: 65000}
PORTS = {1: "fe1:p1", 2: "fe2:p1", 3: "fe2:p2"}
PREFIXES = [f"198.{18 + n % 2}.{n // 2 * 16}.0/{20 + n % 5}" for n in range(24)]
PREFIXES += [f"2001:db8:{n:x}000::/{36 + n % 3 * 6}" for n in range(1, 13)]
_FAMILIES = ("ipv4", "ipv6")
_AT_REST = 2.5
"""Longer than FRR waits before it applies a changed route map."""


def _frr():
    lines = ["bgp route-map delay-timer 1"]
    for n in range(4):
        lines += [f"bgp community-list standard c{n} permit 64999:{n}"]
        lines += [f"bgp as-path access-list a{n} permit _6490{n}_"]
        lines += [f"ip prefix-list p{n} permit 198.18.0.0/15 ge {20 + n} le {21 + n}"]
    lines += [f"route-map {way}{n} permit 100" for n in PEERS for way in ("in", "out")]
    lines += ["router bgp 65000", " bgp router-id 10.0.1.1", " bgp bestpath compare-routerid"]
    lines += [" bgp deterministic-med", " no bgp network import-check"]
    for n, asn in PEERS.items():
        lines += [f" neighbor 10.0.{n}.2 remote-as {asn}", f" neighbor 10.0.{n}.2 timers connect 2"]
    for family in _FAMILIES:
        lines += [f" address-family {family} unicast"]
        for n in PEERS:
            each = ("activate", f"route-map in{n} in", f"route-map out{n} out")
            lines += [f"  neighbor 10.0.{n}.2 {line}" for line in each]
    return "\n".join([*lines, "exit", "ip route 192.0.2.0/24 blackhole"])


def _bird(n, routes):
    statics = "".join(
        f"protocol static {family}s {{ {family};"
        + "".join(f" route {p} blackhole {{ {routes[p]} }};" for p in routes if (":" in p) == ("6" in family))
        + "}\n"
        for family in _FAMILIES
    )
    both = "import all; export where source = RTS_STATIC; next hop self;"
    return (
        f"router id 10.0.{n}.2;\n{statics}protocol bgp forz {{ local as {PEERS[n]}; direct; allow as sets;"
        f" neighbor 10.0.{n}.1 as 65000; connect delay time 1; connect retry time 2; error wait time 1, 2;"
        f" ipv4 {{ {both} }}; ipv6 {{ {both} next hop address fd00:{n}::2; }}; }}"
    )


def _tables(method):
    def own(n, last):
        return [f"10.0.{n}.{last}/24", f"fd00:{n}::{last}/64"]

    peers = {
        f"{side}{n}": {"addresses": {"eth0": own(n, 2)}, "bird": _bird(n, {})} for n in PEERS for side in "hr"
    }
    return {
        "name": unique_name(),
        "dead_interval": 20,
        "bgp": {"method": method},
        "ce": {
            "ce1": {"id": 201, "frr": _frr(), "addresses": {PORTS[n]: own(n, 1) for n in PEERS}},
            "ce2": {"id": 202, "frr": _frr()},
        },
        "fe": {"fe1": {"id": 1}, "fe2": {"id": 2}},
        "host": peers | {"plain": {"frr": _frr(), "addresses": {f"p{n}": own(n, 1) for n in PEERS}}},
        "link": [
            {"ends": ends}
            for n in PEERS
            for ends in ([f"h{n}:eth0", PORTS[n]], [f"r{n}:eth0", f"plain:p{n}"])
        ],
    }


def learnt(host):
    """What a BIRD has from the router: each prefix with its attributes, but for times and link-local hops."""
    text = host.run("birdc show route all protocol forz")
    text = re.sub(r"\[forz .*?\]| fe80:\S+|\* |! |\n\tInternal route handling.*", "", text)
    return sorted(re.split(r"\n+(?=\S)", text.strip())[1:])


def forwarding(box):
    """An IPv6 next hop may be link-local, so a route is named by the number of its link."""
    numbers = {name: n for n, port in PORTS.items() for name in (port.replace(":", "-"), f"p{n}")}
    found = {}
    for route in box.show("-4 route") + box.show("-6 route"):
        if route.get("protocol") != "kernel":
            hops = sorted(numbers.get(each.get("dev"), 0) for each in route.get("nexthops", [route]))
            found.setdefault(route["dst"], route.get("type") or hops)
    return found


class Game:
    def __init__(self, lab, seed):
        self._lab, self._draw = lab, random.Random(seed)
        self.history, self.compared = [], 0
        self._routes = {n: {} for n in PEERS}
        self._on = set()
        """The lines of FRR's configuration that have been added, and each peer's own obstacles."""

    def play(self, rounds):
        for n in PEERS:
            self._announce(n)
        moves = [self._announce, self._policy] * 3 + [self._originate, self._static, self._session] * 2
        for _ in range(rounds):
            self._compare()
            for move in self._draw.choices(moves, k=5):
                move(self._draw.choice(list(PEERS)))
        self._compare()

    def _announce(self, n):
        draw, routes = self._draw, self._routes[n]
        for prefix in draw.sample(PREFIXES, 20):
            steps = [f"bgp_path.prepend(6490{draw.randrange(4)});" for _ in range(draw.randrange(3))]
            extras = [f"bgp_community.add((64999, {draw.randrange(4)}));", f"bgp_med = {draw.randrange(3)};"]
            extras += ["bgp_community.add((65535, 65281));", "bgp_origin = ORIGIN_INCOMPLETE;"]
            routes[prefix] = " ".join(steps + draw.sample(extras, draw.randrange(3))) or "bgp_med = 0;"
            if draw.random() < 0.3:
                del routes[prefix]
        self.history.append(f"peer {n} announces {len(routes)} routes")
        for host in self._pair(n):
            (host.node.home / "bird.conf").write_text(routing.complete_bird(_bird(n, routes)))
            is_off = ("disable", n) in self._on
            assert "Reconfig" in host.run("birdc configure")
            assert not is_off or host.run("birdc disable forz")

    def _policy(self, n):
        draw = self._draw
        name, place, k = f"{draw.choice(['in', 'out'])}{n}", draw.randint(1, 3), draw.randrange(4)
        match = draw.choice([f"community c{k}", f"as-path a{k}", f"ip address prefix-list p{k}"])
        change = draw.choice(
            [
                f"local-preference {50 * (k + 1)}",
                f"metric {k}",
                f"weight {k}",
                f"community 64999:{k} additive",
                "as-path prepend 64950 64950",
                f"large-community 65000:{k}:1",
            ]
        )
        verdict = draw.choice(["permit", "permit", "deny"])
        entry = f"route-map {name} {verdict} {place}"
        self._vtysh("configure", entry, "exit", f"no {entry}", entry, f"match {match}", f"set {change}")

    def _originate(self, n):
        draw, family = self._draw, self._draw.choice(_FAMILIES)
        wide = "198.18.0.0/16" if family == "ipv4" else "2001:db8::/33"
        line = draw.choice(
            [f"redistribute {each}" for each in ("static", "kernel", "connected")]
            + [f"network {self._prefix(family)}", f"aggregate-address {wide} summary-only"]
            + [f"neighbor 10.0.{n}.2 default-originate", "neighbor 10.0.3.2 next-hop-self"]
        )
        self._toggle("router bgp 65000", f"address-family {family} unicast", line)

    def _static(self, n):
        family = self._draw.choice(_FAMILIES)
        command, gateway = ("ip", f"10.0.{n}.9") if family == "ipv4" else ("ipv6", f"fd00:{n}::9")
        for _ in range(3):
            self._toggle(
                f"{command} route {self._prefix(family)} {gateway} {self._draw.choice([1, 100, 250]) + n}"
            )

    def _session(self, n):
        event = self._draw.choice(["shutdown", "clear", "soft", "restart", "disable", "cable"])
        if event == "shutdown":
            self._toggle("router bgp 65000", f"neighbor 10.0.{n}.2 shutdown")
        elif event in ("clear", "soft"):
            self._vtysh(f"clear bgp 10.0.{n}.2" + " soft" * (event == "soft"))
        else:
            self.history.append(f"peer {n}: {event}")
            self._on ^= {(event, n)}
            for host in self._pair(n):
                is_on = (event, n) in self._on
                if event == "cable":
                    host.run("sysctl -w net.ipv6.conf.eth0.keep_addr_on_down=1")
                    host.ip(f"link set eth0 {'down' if is_on else 'up'}")
                elif event == "disable" or ("disable", n) not in self._on:
                    host.run(f"birdc {'enable' if event == 'disable' and not is_on else event} forz")

    def _prefix(self, family):
        return self._draw.choice([each for each in PREFIXES[::3] if (":" in each) == (family == "ipv6")])

    def _toggle(self, *lines):
        self._on ^= {lines}
        self._vtysh("configure", *lines[:-1], "no " * (lines not in self._on) + lines[-1])

    def _vtysh(self, *lines):
        self.history.append("; ".join(lines))
        for box in (self._lab.plain, *self._draw.sample([self._lab.ce1, self._lab.ce2], 2)):
            box.run(["vtysh", *(word for line in lines for word in ("-c", line))])

    def _pair(self, n):
        return self._lab.hosts[f"h{n}"], self._lab.hosts[f"r{n}"]

    def _reading(self, side, *kernels):
        hosts = {n: self._lab.hosts[f"{side}{n}"] for n in PEERS}
        found = {
            (n, "is up"): "Established" in each.run("birdc show protocols forz") for n, each in hosts.items()
        }
        found |= {(n, route.split()[0]): route for n, each in hosts.items() for route in learnt(each)}
        return found | {
            (n, p): way for n, each in enumerate(kernels, 10) for p, way in forwarding(each).items()
        }

    def _compare(self):
        lab, last, since = self._lab, None, 0.0

        def agree():
            nonlocal last, since
            wanted, found = self._reading("r", lab.plain, lab.plain), self._reading("h", lab.fe1, lab.fe2)
            last, since = (wanted, found), since if (wanted, found) == last else time.monotonic()
            for n in PEERS:
                obstacles = {
                    ("disable", n),
                    ("cable", n),
                    ("router bgp 65000", f"neighbor 10.0.{n}.2 shutdown"),
                }
                assert wanted[n, "is up"] == (not obstacles & self._on), (
                    f"plain FRR's peer {n} is not as expected"
                )
            differing = [
                f"{key}: {wanted.get(key)!r} from one FRR, {found.get(key)!r} from Forz"
                for key in wanted | found
                if wanted.get(key) != found.get(key)
            ]
            assert not differing, "\n".join([*self.history, *differing[:8]])
            return time.monotonic() > since + _AT_REST and len(wanted)

        self.compared += eventually(agree, 90)


def play(seed, rounds):
    """Returns how many announcements and routes it has compared."""
    with running(_tables(("balanced", "interleaved")[seed % 4 == 3])) as lab:
        game = Game(lab, seed)
        game.play(rounds)
        assert [each["state"] for each in lab.ce1.client.call("bgp")["shares"]].count("joining") in (0, 2)
        return game.compared


def many(seeds, first, rounds):
    """Sharded BGP beside one plain FRR, with random policies, announcements and session events."""
    compared, differing = 0, {}
    for seed in range(first, first + seeds):
        try:
            compared += play(seed, rounds)
        except AssertionError as error:
            differing[seed] = str(error).split("\n")
    return {"ok": not differing, "seeds": seeds, "compared": compared, "differing": differing}
