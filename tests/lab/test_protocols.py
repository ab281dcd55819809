"""Unchanged routing daemons, and ssh, work over the VIFs."""

import pytest

from tests.lab.harness import PORTS, eventually

pytestmark = pytest.mark.shared_lab


def test_frr_ospf_v2_and_v3_with_bird(lab):
    timers = "hello-interval 1\n {0} dead-interval 4\n {0} network point-to-point"
    lab.ce.frr(f"""
interface {PORTS[3]}
 ip ospf area 0
 ip ospf {timers.format("ip ospf")}
 ipv6 ospf6 area 0
 ipv6 ospf6 {timers.format("ipv6 ospf6")}
router ospf
router ospf6
 ospf6 router-id 10.0.1.1
""")
    area = 'area 0 { interface "eth0" { type ptp; hello 1; dead 4; }; };'
    lab.h3.bird(f"""router id 10.0.3.2;
protocol static {{ ipv4; route 198.51.100.0/24 blackhole; }}
protocol static {{ ipv6; route 2001:db8::/32 blackhole; }}
protocol ospf v2 {{ ipv4 {{ export all; }}; {area} }}
protocol ospf v3 {{ ipv6 {{ export all; }}; {area} }}""")
    lab.h1.reaches("198.51.100.9", "h3", seconds=60)
    lab.h1.reaches("2001:db8::9", "h3", seconds=60)
    lab.agree()


def test_frr_isis(lab):
    def config(interface, number):
        return f"""
router isis one
 net 49.0001.0000.0000.000{number}.00
 is-type level-2-only
 lsp-gen-interval 1
 spf-interval 1
interface lo
 ip router isis one
 isis passive
interface {interface}
 ip router isis one
 isis hello-interval 1
"""

    lab.h3.ip("addr add 198.51.100.9/32 dev lo")
    lab.ce.frr(config(PORTS[3], 1))
    lab.h3.frr(config("eth0", 2))
    eventually(lambda: lab.h1.pings("198.51.100.9"), 120)
    assert "proto isis" in lab.fe1.run("ip route show 198.51.100.9")


def test_frr_bgp_with_md5_and_ttl_security(lab):
    lab.ce.frr("""
router bgp 65000
 no bgp ebgp-requires-policy
 neighbor 10.0.3.2 remote-as 65003
 neighbor 10.0.3.2 password sesame
 neighbor 10.0.3.2 ttl-security hops 1
""")
    lab.h3.bird("""router id 10.0.3.2;
protocol static far { ipv4; route 198.51.100.0/24 blackhole; }
protocol bgp { local as 65003; neighbor 10.0.3.1 as 65000; password "sesame"; ttl security on;
  connect delay time 1; ipv4 { import all; export all; }; }""")
    lab.h1.reaches("198.51.100.9", "h3", seconds=60)
    lab.h3.run("birdc disable far")
    lab.h1.reaches("198.51.100.9")


def test_frr_bgp_unnumbered(lab):
    def config(number, interface, networks=""):
        return f"""
interface {interface}
 ipv6 nd ra-interval 1
router bgp 6500{number}
 no bgp ebgp-requires-policy
 no bgp network import-check
 neighbor {interface} interface remote-as external
 neighbor {interface} timers connect 1
 address-family ipv4 unicast
  {networks}
"""

    for box, interface in ((lab.ce, PORTS[3]), (lab.h3, "eth0")):
        box.ip(f"addr flush dev {interface} scope global")
    lab.ce.frr(config(0, PORTS[3]))
    lab.h3.frr("ip router-id 10.0.3.2\n" + config(3, "eth0", "network 198.51.100.0/24"))
    lab.h1.reaches("198.51.100.9", "h3", seconds=60)
    assert "via inet6 fe80::" in lab.fe1.run("ip route show 198.51.100.0/24")


def test_bird_on_the_ce_with_ospf_and_bgp(lab):
    def config(identity, interface, neighbor, extra):
        return f"""router id {identity};
{extra}
protocol ospf v3 {{ ipv6 {{ export where source = RTS_STATIC; }};
  area 0 {{ interface "{interface}" {{ hello 1; dead 4; wait 2; }}; }}; }}
protocol bgp {{ local as 6500{identity[-1]}; neighbor {neighbor} as 6500{neighbor[-1]}; password "sesame";
  connect delay time 1; ipv4 {{ import all; export all; }}; }}"""

    kernel = "protocol kernel { ipv4 { export all; }; }\nprotocol kernel { ipv6 { export all; }; }"
    static = """protocol static { ipv4; route 198.51.100.0/24 blackhole; }
protocol static { ipv6; route 2001:db8::/32 blackhole; }"""
    lab.ce.bird(config("10.0.3.1", PORTS[3], "10.0.3.2", kernel))
    lab.h3.bird(config("10.0.3.2", "eth0", "10.0.3.1", static))
    lab.h1.reaches("198.51.100.9", "h3", seconds=60)
    lab.h1.reaches("2001:db8::9", "h3", seconds=60)
    lab.agree()


def test_ssh_to_the_router(lab, tmp_path):
    for name in ("host", "user"):
        lab.h1.run(f"ssh-keygen -q -t ed25519 -N '' -f {tmp_path}/{name}")
    server = (
        f"/usr/sbin/sshd -D -e -f /dev/null -h {tmp_path}/host -o PidFile=none -o StrictModes=no"
        f" -o UsePAM=no -o AuthorizedKeysFile={tmp_path}/user.pub"
    )
    lab.ce.spawn(
        [
            "unshare",
            "--mount",
            "sh",
            "-c",
            f"mount -t tmpfs -o mode=755 run /run && mkdir /run/sshd && exec {server}",
        ]
    )
    client = (
        f"ssh -F /dev/null -i {tmp_path}/user -o BatchMode=yes -o StrictHostKeyChecking=no"
        " -o UserKnownHostsFile=/dev/null root@10.0.3.1 ls /proc/sys/net/ipv4/conf"
    )
    assert set(PORTS.values()) <= set(eventually(lambda: lab.h1.attempt(client).stdout).split())
