"""Gives Forz and a plain Linux router the same random configurations and packets, and compares the output.

Hosts h1 to h4 are around Forz, and l1 to l4 around the plain router, with the same addresses.
"""

import contextlib
import random
import select
import socket
import struct
import time
from collections import Counter

from scapy.contrib.mpls import MPLS
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1Q, Ether
from scapy.layers.vxlan import VXLAN

from tests.lab import configurations
from tests.lab.harness import PORTS, eventually, running, standard
from tests.lab.stacks import FAR

MARKER = b"differential"
_SILENT = "table netdev t { chain c { type filter hook ingress device eth0 priority 0; policy drop; }; }"
_SOL_PACKET, _AUXDATA, _HAS_TAG = 263, 8, 0x10
_TUNNELS = (4, 41, 47)


def port_mac(n):
    return f"02:00:00:00:01:0{n}"


def host_mac(n):
    return f"02:00:00:00:02:0{n}"


def tables(backend):
    found = standard(fe_flags=["--backend", backend])
    found["host"]["linux"] = {"forwarding": True, "addresses": found["ce"]["ce1"]["addresses"]}
    for n, port in PORTS.items():
        found["host"][f"l{n}"] = found["host"][f"h{n}"]
        found["link"].append({"ends": [f"l{n}:eth0", f"linux:{port}"]})
    return found


class Side:
    """One router and its hosts, which answer nothing and only listen."""

    def __init__(self, stack, router, hosts):
        self.router, self._sockets = router, {}
        router.run("sysctl -qw net.ipv4.icmp_ratemask=0 net.ipv6.icmp.ratemask=255")
        for name in ("all", *PORTS.values()):  # each kernel would limit their rate by its own history
            router.run(f"sysctl -qw net.ipv4.conf.{name}.send_redirects=0")
        lines = ["route add default via 10.0.4.2 table 7", "route add ::/0 via fd00:4::2 table 7"]
        lines.append("route add blackhole default")  # no sysctl lifts the rate limit on "no route" errors
        for n, host in hosts.items():
            host.run("nft -f -", _SILENT)
            host.ip(f"link set eth0 address {host_mac(n)}")
            self._sockets[n] = stack.enter_context(
                host.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
            )
            self._sockets[n].bind(("eth0", 0))
            self._sockets[n].setsockopt(_SOL_PACKET, _AUXDATA, 1)
            router.ip(f"link set {PORTS[n]} address {port_mac(n)}")
            for near, far, size in zip(
                (f"10.0.{n}.2", f"fd00:{n}::2"), FAR.get(n, ("", "")), (24, 48), strict=True
            ):
                lines.append(f"neigh replace {near} lladdr {host_mac(n)} dev {PORTS[n]}")
                lines += [f"route add {far}0/{size} via {near}"] if far else []
        router.run("ip -batch -", "\n".join(lines))

    def run(self, commands):
        self.router.run(["sh", "-ec", "\n".join(commands)])

    def send(self, packets):
        for n, frame in packets:
            self._sockets[n].send(frame)

    def collect(self, found, quiet):
        """Until nothing has come for so long."""
        hosts = {sock: n for n, sock in self._sockets.items()}
        deadline = time.monotonic() + quiet
        while ready := select.select(list(hosts), [], [], max(deadline - time.monotonic(), 0))[0]:
            for sock in ready:
                frame, ((*_, details),), _, (_, _, kind, *_) = sock.recvmsg(2**16, 64)
                status, tag, protocol = struct.unpack("=I12xHH", details)
                frame = frame[:12] + struct.pack("!HH", protocol, tag) * bool(status & _HAS_TAG) + frame[12:]
                if kind != socket.PACKET_OUTGOING and MARKER in frame:
                    found[hosts[sock], _comparable(frame)] += 1
                    deadline = time.monotonic() + quiet
        return found


def _comparable(frame):
    """An ICMP error has an id and a flow label of the kernel's choosing, and may quote more or less.

    So has a tunnel's outer header.
    """
    layers = Ether(frame).layers()
    errors = [each for each in layers if each.__name__ in ("IPerror", "IPerror6")]
    if _is_wrapped(layers) and errors:
        return frame[:14] + errors[0].__name__.encode() + frame[frame.index(MARKER) :][:16]
    if frame[12:14] == b"\x08\x00" and (frame[23] in _TUNNELS or VXLAN in layers):
        return frame[:18] + bytes(2) + frame[20:24] + bytes(2) + frame[26:]
    if frame[12:14] == b"\x86\xdd" and frame[20] in _TUNNELS:
        return frame[:15] + bytes([frame[15] & 0xF0, 0, 0]) + frame[18:]
    if frame[12:14] == b"\x08\x00" and frame[23] == 1 and frame[34] != 8:
        return frame[:14] + frame[22:24] + frame[26:36] + frame[38:42] + frame[frame.index(MARKER) :][:16]
    if frame[12:14] == b"\x86\xdd" and frame[20] == 58:
        return frame[:14] + frame[20:56] + frame[58:62] + frame[frame.index(MARKER) :][:16]
    return frame


def _is_wrapped(layers):
    return Dot1Q in layers or MPLS in layers or layers.count(IP) + layers.count(IPv6) > 1


def _reflected(packet):
    """It goes back in the same tags, labels and tunnels."""
    for layer in packet.iterpayloads():
        if type(layer) in (Ether, IP, IPv6):
            layer.src, layer.dst = layer.dst, layer.src
        if type(layer) is IP:
            del layer.chksum
    return bytes(packet)


def _packet(draw, number):
    source, six = draw.choice(list(PORTS)), draw.random() < 0.4
    sink = draw.choice([n for n in PORTS if n != source])
    near = "fd00:{}::2" if six else "10.0.{}.2"
    target = (
        FAR[sink][six] + str(draw.choice((9, 200)))
        if sink in FAR and draw.random() < 0.5
        else near.format(sink)
    )
    origin, ttl, tos = near.format(source), draw.choice((64, 64, 64, 64, 2, 1)), draw.choice((0, 0, 0xB8))
    if not six and ttl > 1 and draw.random() < 0.1:
        origin = "198.18.0.1"
    head = (
        IPv6(src=origin, dst=target, hlim=ttl, tc=tos)
        if six
        else IP(src=origin, dst=target, ttl=ttl, tos=tos)
    )
    ports = {"sport": 10_000 + number % 50_000, "dport": draw.choice(configurations.SERVICES)}
    transports = [
        UDP(**ports),
        TCP(**ports, options=[("MSS", 1460)]),
        *([] if six else [ICMP(id=ports["sport"])]),
    ]
    to = port_mac(source) if draw.random() < 0.9 else host_mac(sink)
    payload = (MARKER + number.to_bytes(4)).ljust(draw.choice((16, 16, 16, 1400)), b".")
    return source, bytes(Ether(src=host_mac(source), dst=to) / head / draw.choice(transports) / payload)


def _answers(arrived):
    """To each UDP datagram, so that whatever keeps state sees both directions."""
    for n, frame in sorted(arrived):
        packet = Ether(frame) if len(frame) >= 58 and frame[:6].hex(":") == host_mac(n) else Ether()
        if _is_wrapped(packet.layers()) or packet.src == "02:00:00:00:03:01":
            yield from [(n, _reflected(packet))] * (len(frame) < 200)
        elif UDP in packet and bytes(packet[UDP].payload).startswith(MARKER):
            head = type(packet.payload)(src=packet.payload.dst, dst=packet.payload.src)
            back = UDP(sport=packet.dport, dport=packet.sport) / bytes(packet[UDP].payload)[:16]
            yield n, bytes(Ether(src=host_mac(n), dst=port_mac(n)) / head / back)


def _exchange(plain, forz, packets, patience):
    """What came out of the plain router, and a line for each difference."""
    plain.send(packets)
    forz.send(packets)
    wanted, found = plain.collect(Counter(), 0.05), Counter()
    with contextlib.suppress(AssertionError):
        eventually(lambda: forz.collect(found, 0.02) >= plain.collect(wanted, 0) or False, patience)
    forz.collect(found, 0.1)
    plain.collect(wanted, 0)
    differences = (("missing", wanted - found), ("surplus", found - wanted))
    return wanted, [
        f"{what} at host {n}: {Ether(frame).summary()} {frame[:80].hex()}"
        for what, each in differences
        for n, frame in each
    ]


def run(lab, seeds, packets=40, patience=20, draw_one=configurations.draw_one, *, on_the_fes=False):
    """Returns the counts, and what differed."""
    totals, faults = Counter(), []
    with contextlib.ExitStack() as stack:
        plain = Side(stack, lab.linux, {n: lab.hosts[f"l{n}"] for n in PORTS})
        forz = Side(stack, lab.ce, {n: lab.hosts[f"h{n}"] for n in PORTS})
        for seed in seeds:
            draw = random.Random(seed)
            setup, undo = draw_one(draw)
            for side in (plain, forz):
                side.run(setup)
            lab.settle(60)
            sent = [_packet(draw, seed * packets + n) for n in range(packets)]
            arrived, wrong = _exchange(plain, forz, sent, patience)
            answers = list(_answers(arrived))
            returned, more = _exchange(plain, forz, answers, patience)
            faults += (
                [{"seed": seed, "setup": setup, "differences": (wrong + more)[:6]}] if wrong or more else []
            )
            ports = list(lab.ce.client.stream("ports"))
            paths = [port["path"] for port in ports]
            if on_the_fes and "ce" in paths:
                faults.append({"seed": seed, "setup": setup, "reasons": [port["reasons"] for port in ports]})
            totals.update(
                configurations=1, packets_in=len(sent + answers), packets_out=(arrived + returned).total(),
                ports_by_fe=paths.count("fe"), ports_by_ce=paths.count("ce"),
            )  # fmt: skip
            for side in (plain, forz):
                side.run(undo)
    return dict(totals), faults


def many(seeds, first, backend):
    """Random configurations and packets, into Forz and into one plain Linux router."""
    with running(tables(backend)) as lab:
        totals, faults = run(lab, range(first, first + seeds))
    return {"ok": not faults, **totals, "faults": faults}
