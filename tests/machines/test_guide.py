"""docs/guide.md on four machines. The tests are one story: each takes the router as the last one left it."""

import base64
import socket

import pytest

from tests.lab.harness import becomes, eventually
from tests.machines import images, software, steps
from tests.machines.guest import Hardware
from tests.machines.guide import TODAY as GUIDE

FIRST = {
    "ce1": Hardware("trixie", "virtio-net-pci", "virtio_net"),
    "fe1": Hardware("bookworm", "igb", "igb"),
    "fe2": Hardware("trixie", "e1000e", "e1000e"),
}
LATER = {"fe3": Hardware("trixie", "virtio-net-pci", "virtio_net")}
KERNELS = {"bookworm": "6.1.", "trixie": "6.12."}
PLAINTEXT = b"forz in plain!!!"
IPV4 = b"\x08\x00"
VXLAN_PORT = (4789).to_bytes(2)


def install(guest):
    steps.copy_package(guest)
    guest.run(GUIDE["Install"][1])


@pytest.fixture(scope="module")
def ce(site):
    """Steps 1 to 5."""
    for release in KERNELS:
        software.package(release)
    steps.boot(site, FIRST, images.disk)
    site.on_each(install)
    steps.make_router(site, GUIDE)
    return site.guests["ce1"]


@pytest.fixture(autouse=True)
def _router(site, ce):
    """Every test asks for `site` before the router is made, so a failure of that shows the journals too."""


def forwards_everywhere(site):
    for source, sink in (("h1", "h2"), ("h2", "h3"), ("h3", "h1")):
        site.forwards(source, sink)
        site.carries_tcp(source, sink)


def test_two_hosts_reach_each_other_across_two_kernels(site, ce):
    for guest in site.guests.values():
        kernel, driver = guest.run("uname -r; basename $(realpath /sys/class/net/eth1/device/driver)").split()
        assert kernel.startswith(KERNELS[guest.hardware.release])
        assert driver == guest.hardware.driver
    site.forwards("h1", "h2")
    assert site.hosts["h1"].is_answered("10.0.1.1")


def test_the_package_is_private_and_completes(ce):
    for name in ("ce", "fe", "nem", "forz", "transports"):
        assert "ModuleNotFoundError" in ce.attempt(f"python3 -c 'import {name}'").stderr
    ce.run("/usr/lib/forz/bin/python -c 'import forz.api'")
    completed = ce.run(
        ". /usr/share/bash-completion/completions/forz; COMP_WORDS=(forz ap); COMP_CWORD=1\n"
        '_forz_completion forz; echo "${COMPREPLY[@]}"'
    )
    assert completed.split() == ["apply"]


def test_an_fe_is_added_with_no_loss(site, ce):
    steps.boot(site, LATER, images.disk)
    fe3 = site.guests["fe3"]
    install(fe3)
    steps.copy_key(ce, fe3)
    steps.start_daemon(fe3, GUIDE)
    with site.pinging("h1", "h2") as lost:
        ce.run(*GUIDE["Add an FE"])
    assert lost == []
    ce.run(
        "vtysh -c configure -c 'interface fe3-eth3' -c 'ip address 10.0.3.1/24' "
        "-c 'no shutdown' -c end -c write"
    )
    forwards_everywhere(site)


def test_frr_learns_a_route_by_ospf(site, ce):
    site.hosts["h2"].ip("address add 198.51.100.9/32 dev lo")
    site.hosts["h2"].bird(
        "router id 10.0.2.2; protocol ospf { ipv4; area 0 { "
        'interface "eth0" { type ptp; hello 2; dead 40; }; stubnet 198.51.100.0/24; }; }'
    )
    ce.run("""echo 'watchfrr_options="--restart-timeout 300"' >>/etc/frr/daemons""")  # emulation is slow
    ce.run("sed -i s/ospfd=no/ospfd=yes/ /etc/frr/daemons; systemctl restart frr")
    eventually(lambda: "ospfd" in ce.run("vtysh -c 'show daemons'"), 300)
    ce.run(
        "vtysh -c configure -c 'router ospf' -c 'interface fe2-eth3' -c 'ip ospf area 0' "
        "-c 'ip ospf network point-to-point' -c 'ip ospf hello-interval 2' -c 'ip ospf dead-interval 40' "
        "-c end -c write"
    )
    eventually(lambda: site.hosts["h1"].pings("198.51.100.9"), 300)


def fast_packets(guest):
    return guest.forz("status")["counters"]["packets"]["fast"]


def test_bpf_forwards_on_every_card(site, ce):
    ce.run("""sed '1i backend = "ixp"' /etc/forz/router.toml >bpf.toml; forz apply bpf.toml --timeout 120""")
    forwards_everywhere(site)
    steps.await_health(site)
    for number in (1, 2, 3):
        fe, host = site.guests[f"fe{number}"], site.hosts[f"h{number}"]
        before = fast_packets(fe)
        assert " 50 received" in host.run(f"ping -n -c50 -i0.1 -W20 10.0.{number % 3 + 1}.2")
        assert fast_packets(fe) - before >= 45, fe.forz("status")


def test_an_fe_of_each_backend_forwards(site, ce):
    ce.run(*GUIDE["Choose each FE's backend"])
    backends = {name: row["backend"] for name, row in steps.elements(site).items() if name != "ce1"}
    assert backends == {"fe1": "ixp", "fe2": "pcap", "fe3": "kernel"}
    forwards_everywhere(site)


def data_frames(site):
    """What fe1 sends and gets on the data network, while its host pings the others and the CE."""
    with site.capture("fe1-eth2") as frames:
        for target in ("10.0.2.2", "10.0.3.2", "10.0.1.1"):
            said = site.hosts["h1"].run(f"ping -n -c5 -i0.2 -W20 -M do -s 1472 -p {PLAINTEXT.hex()} {target}")
            assert " 5 received" in said
    return frames


def is_plaintext(frame):
    return PLAINTEXT in frame


def is_vxlan(frame):
    return frame[12:14] == IPV4 and frame[23] == socket.IPPROTO_UDP and frame[36:38] == VXLAN_PORT


def is_full_esp(frame):
    return frame[12:14] == IPV4 and frame[23] == socket.IPPROTO_ESP and len(frame) > 1500


def test_the_encrypted_fabric_shows_only_esp(site, ce):
    assert sum(is_plaintext(frame) and is_vxlan(frame) for frame in data_frames(site)) >= 20
    ce.run(*GUIDE["Encrypt the fabric"])
    status = ce.forz("status")
    assert (status["fabric"], status["encryption"]) == ("encrypted", "required")
    forwards_everywhere(site)
    frames = data_frames(site)
    assert not any(map(is_plaintext, frames))
    assert sum(map(is_full_esp, frames)) >= 20
    assert not any(map(is_vxlan, frames))


def test_ports_that_go_by_the_ce_are_encrypted_too(site, ce):
    def paths():
        return {port["name"]: port["path"] for port in ce.forz("ports")}

    rule = "chain out { type nat hook postrouting priority 100; oifname fe3-eth3 masquerade; }"
    ce.run(f"ip netns exec forz-ce1 nft 'table ip nat {{ {rule}; }}'")
    try:
        eventually(lambda: paths()["fe3-eth3"] == "ce", 300)
        site.forwards("h1", "h3")
        site.carries_tcp("h1", "h3")
        with site.capture("ce1-eth2") as frames:
            assert not any(map(is_plaintext, data_frames(site)))
        assert sum(map(is_full_esp, frames)) >= 20
        assert not any(map(is_plaintext, frames))
    finally:
        ce.run("ip netns exec forz-ce1 nft delete table ip nat")
    eventually(lambda: set(paths().values()) == {"fe"}, 300)


def test_the_key_is_changed_with_no_loss(site, ce):
    old, new = ce.run("cat /etc/forz/key").strip(), ce.run("forz keygen").strip()

    def keys():
        return {tuple(row["keys"]) for row in steps.elements(site).values()}

    with site.pinging("h1", "h3") as lost:
        for lines in ([old, new], [new, old], [new]):
            before = keys()
            for guest in site.guests.values():
                guest.receive("\n".join(lines).encode(), "/etc/forz/key")
            eventually(lambda before=before: len(now := keys()) == 1 and now != before, 120)
    assert lost == []
    assert not any(map(is_plaintext, data_frames(site)))


def test_the_package_is_upgraded_with_no_loss(site, ce):
    upgrade, check = GUIDE["Upgrade with no loss"]
    with site.pinging("h1", "h3") as lost:
        for guest in (ce, site.guests["fe1"]):  # one machine of each role, and of each release
            process = guest.run(f"systemctl show -p MainPID {steps.unit(guest)}")
            before = guest.forz("status")["uptime"]
            done = guest.attempt(upgrade)
            assert done.returncode == 0, done
            assert f"systemctl reload {steps.unit(guest)}" in done.stdout + done.stderr
            ce.run(check)
            assert guest.forz("status")["uptime"] < before
            assert guest.run(f"systemctl show -p MainPID {steps.unit(guest)}") == process
    assert lost == []


def has_its_vlan_and_firewall(ce):
    eventually(lambda: "10.10.0.1/24" in ce.run("ip -n forz-ce1 address show dev fe2-eth3.10"), 300)
    return "tcp dport 25 counter" in eventually(lambda: ce.run("forz ruleset"), 300)


def test_the_fes_forward_through_a_power_cut_of_the_ce(site, ce):
    ce.run(*GUIDE["Bring VLANs and the firewall back after a reboot"])
    assert has_its_vlan_and_firewall(ce)
    ce.run("sync")
    with site.pinging("h1", "h3") as lost:
        ce.cut_power()
        ce.power_on()
        ce.await_boot()
        steps.await_health(site)
    assert lost == [] and has_its_vlan_and_firewall(ce)
    eventually(lambda: "198.51.100.0/24" in ce.run("ip -n forz-ce1 route show proto ospf"), 300)


@pytest.mark.parametrize(
    ("name", "others"), [("fe1", ("h2", "h3")), ("fe2", ("h1", "h3")), ("fe3", ("h1", "h2"))]
)
def test_an_fe_comes_back_after_a_power_cut(site, name, others):
    fe = site.guests[name]
    with site.pinging(*others) as lost:
        fe.cut_power()
        becomes(lambda: steps.elements(site)[name]["state"], "lost", 120)
        fe.power_on()
        fe.await_boot()
        steps.await_health(site)
    assert lost == []
    forwards_everywhere(site)
    eventually(lambda: site.hosts["h1"].pings("198.51.100.9"), 300)
    assert not any(map(is_plaintext, data_frames(site)))


def test_dead_machines_are_replaced_from_the_backup(site, ce):
    for_an_fe, for_the_ce = GUIDE["Replace a dead machine"]
    ce.run(*GUIDE["Back up"])
    backup = base64.b64decode(ce.run("base64 backup.tgz"))
    steps.check_logs(site)
    fe3 = site.replace("fe3", images.disk("trixie"))
    install(fe3)
    steps.copy_key(ce, fe3)
    steps.start_daemon(fe3, GUIDE)
    ce.run(for_an_fe)
    with site.pinging("h1", "h3") as lost:
        ce = site.replace("ce1", images.disk("trixie"))
        install(ce)
        ce.receive(backup, "backup.tgz")
        ce.run(for_the_ce)
        steps.await_health(site)
    assert lost == [] and has_its_vlan_and_firewall(ce)
    forwards_everywhere(site)
    eventually(lambda: site.hosts["h1"].pings("198.51.100.9"), 300)


def test_the_package_is_removed_only_from_a_stopped_machine(site):
    fe3 = site.guests["fe3"]
    with site.pinging("h1", "h3") as lost:
        refused = fe3.attempt("apt-get purge -y forz")
    assert refused.returncode and "part of a running router" in refused.stdout + refused.stderr
    assert lost == []

    kept = "cat /etc/forz/key /etc/forz/fe3.conf /var/lib/forz/fe3/assignment.json"
    before = fe3.run(kept)
    fe3.run(*GUIDE["Remove"])
    assert fe3.run(kept) == before
    fe3.run("ip link show eth3; test ! -e /usr/lib/forz; test ! -e /usr/bin/forz")

    install(fe3)
    steps.start_daemon(fe3, GUIDE)
    site.forwards("h1", "h3")


def test_no_daemon_has_logged_an_error(site):
    steps.check_logs(site)
