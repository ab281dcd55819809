"""The router that is upgraded: its cables, its router file, and the configuration of FRR and BIRD.

    h1 - p1 [fe1] work ===== work [fe2] p1 - h2      fe1 and fe2 are ixp FEs, and the two ends of the LSPs
                  spare ==== spare                   ce1 and ce2 each run a bgpd, and ce1 bfdd too
    h3 - p1 [fe3]                                    fe3 is a kernel FE, and h3 is the BGP peer

Changes come in rounds, and round 0 is the release's own. Round R adds the subnet 10.R.N.0/24 between the
router (.1) and host N (.2), with a BFD session. The hosts are ready for every round from the start.
"""

from tests.lab.harness import unique_name

CES = {"ce1": 201, "ce2": 202}
FES = {"fe1": 1, "fe2": 2, "fe3": 3}
ROUNDS = range(len(CES) + len(FES) + 1)
BFDD_PEER = "10.99.2.2"
"""bfdd asks for this session with h2. The router file declares all others."""

BGPD = """
router bgp 65000
 bgp router-id 10.0.1.1
 no bgp ebgp-requires-policy
 no bgp network import-check
 timers bgp 0 0
 neighbor 10.0.3.2 remote-as 65003
 neighbor 10.0.3.2 timers connect 1
 address-family ipv4 unicast
  network 10.0.1.0/24
 exit-address-family
exit
"""
"""With no hold time. The manager of 0.1.0 offers 9 s, and on a busy machine its FE can stall for longer."""
BFDD = f"""
bfd
 peer {BFDD_PEER} interface fe2-p1
  receive-interval 200
  transmit-interval 200
  detect-multiplier 150
 exit
exit
"""
_SERVICES = """
[bgp]
local_as = 65000
router_id = "10.0.1.1"
managers = ["fe1", "fe2"]
peer = [{ address = "10.0.3.2", local_address = "10.0.3.1", remote_as = 65003, families = ["ipv4"] }]

[mpls]
classes = { 46 = 6 }
synchronised = true
protection = [
    { name = "west", working = "west-work", protection = "west-spare", wait_to_restore = 1 },
    { name = "east", working = "east-work", protection = "east-spare", wait_to_restore = 1 },
]
pseudowire = [{ name = "wire", port = "fe1-p1", vlan = 7, over = "west-work", send = 31, receive = 32 }]
radio = [{ name = "radio", port = "fe1-spare", rate_mbps = 100, policy = "none" }]

[[mpls.transit]]
name = "through"
west = { port = "fe2-work", send = 41, receive = 42 }
east = { port = "fe2-spare", send = 43, receive = 44 }
"""
_TIMERS = "interval_ms = 200\nmultiplier = 150\n"
"""A failure takes 30 s to detect, since a test machine may stall."""


def lab_tables():
    """Only the namespaces and the cables. The daemons are not the lab's to start."""
    cables = [(f"h{n}:eth0", f"{fe}:p1") for fe, n in FES.items()]
    cables += [(f"fe1:{port}", f"fe2:{port}") for port in ("work", "spare")]
    return {
        "name": unique_name(),
        "ce": {name: {"id": number} for name, number in CES.items()},
        "fe": {name: {"id": number} for name, number in FES.items()},
        "host": {f"h{n}": {"forwarding": True} for n in FES.values()},  # so that they return BFD echoes
        "link": [{"ends": list(ends), "mtu": 1600} for ends in cables],
    }


def ports(fe, last_round):
    """Each round gives each FE one more port."""
    trunks = ["work", "spare"] if fe != "fe3" else []
    return ["p1", *trunks, *(f"x{each}" for each in range(last_round + 1))]


def bfd_peers(last_round):
    return {f"10.{each}.{n}.2" for each in range(last_round + 1) for n in FES.values()}


def lsps(last_round):
    """The router file declares the first four, and `programs/use_api.py` adds the others."""
    declared = {f"{end}-{port}" for end in ("west", "east") for port in ("work", "spare")}
    return declared | {f"api{each}-{end}" for each in range(last_round + 1) for end in ("west", "east")}


def router_file(last_round, transport):
    text = f'transport = "{transport}"\nne = 7\ndata = "data0"\nlldp = true\n'
    text += "hello_interval = 0.5\ndead_interval = 60\nupgrade_grace = 120\n"
    for name, number in CES.items():
        text += f"[ce.{name}]\nid = {number}\n"
    for name, number in FES.items():
        text += f"[fe.{name}]\nid = {number}\nports = {ports(name, last_round)}\n"
        text += 'backend = "ixp"\ndevice_capacity = 1000\n' if name != "fe3" else ""
    text += _SERVICES
    for port, label in (("work", 100), ("spare", 200)):
        for end, fe, send, receive in (("west", "fe1", label, label + 1), ("east", "fe2", label + 1, label)):
            text += f'[[mpls.lsp]]\nname = "{end}-{port}"\nport = "{fe}-{port}"\n'
            text += f"send = {send}\nreceive = {receive}\nmeasure_ms = 300\n{_TIMERS}"
            text += 'prefixes = ["192.0.2.0/24"]\n' if (end, port) == ("west", "work") else ""
    for peer in sorted(bfd_peers(last_round)):
        text += f'[[bfd]]\npeer = "{peer}"\n{_TIMERS}'
        text += "echo_ms = 300\n" if peer.startswith("10.0.") else ""
        text += 'key = "secret"\nkey_id = 7\n' if peer.endswith(".1.2") else ""
    return text


def bird(n, log):
    """Host N's. h3 announces 198.18.R.0/24 once its protocol `roundR` is enabled."""
    signed = 'authentication meticulous keyed sha1; password "secret" { id 7; };' if n == 1 else ""
    neighbors = "".join(f"neighbor 10.{each}.{n}.1;" for each in (*ROUNDS, *[99] * (n == 2)))
    text = f"""
        log "{log}" all;
        router id 10.0.{n}.2;
        protocol bfd {{
            debug {{ events }};
            interface "*" {{ interval 200 ms; idle tx interval 200 ms; multiplier 150; {signed} }};
            {neighbors}
        }}
    """
    if n == 3:
        for each in ROUNDS:
            text += f"protocol static round{each} {{ disabled; ipv4; route 198.18.{each}.0/24 blackhole; }}\n"
        text += """
            protocol bgp forz {
                debug { states, routes };
                local as 65003; neighbor 10.0.3.1 as 65000; graceful restart on;
                connect delay time 1; connect retry time 2; error wait time 1, 2;
                ipv4 { import all; export where source = RTS_STATIC; };
            }
        """
    return text
