"""What differs between the kernels that Forz runs on. These matter most on Linux 6.1."""

import contextlib
import os
import re
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

from fe.router.links import MirroredLinks
from forz import naming
from forz.linux import tap
from forz.linux.link_cache import LinkCache
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.netlink import links
from forz.netlink.links import Link
from nem.doctor import machine
from transports import libnorm


@pytest.fixture
def devices():
    with contextlib.closing(Namespace.anonymous()) as space, contextlib.closing(Netlink(space)) as netlink:
        yield LinkCache(netlink)


def run(devices, command):
    with devices.netlink.namespace.entered():
        return subprocess.run(command.split(), check=True, capture_output=True, text=True).stdout


def loses_its_nexthop_at_once(devices, index, turn):
    """Linux acts on one change of carrier a second, so all but the first of these would be late."""
    for _ in range(5):
        turn(True)
        assert devices.get(index).flags & links.RUNNING
        run(devices, "ip nexthop add id 1 dev port")
        turn(False)
        assert run(devices, "ip nexthop") == ""


def test_a_vifs_carrier_takes_effect_at_once(devices):
    descriptor = tap.attach(devices.netlink.namespace, "port", 7, lasting=False)
    devices.set_up(7)

    def turn(on):
        tap.set_carrier(descriptor, on)
        devices.settle(7)

    try:
        loses_its_nexthop_at_once(devices, 7, turn)
    finally:
        os.close(descriptor)


@pytest.mark.parametrize("by_way_of_down", [False, True])
def test_a_proxys_carrier_takes_effect_at_once(devices, by_way_of_down):
    host = SimpleNamespace(id=1, inner=devices, outer=devices, data_address="192.0.2.1", progress=list)
    mirrored, index = MirroredLinks(host), naming.port_index(2, 1)

    def turn(on):
        for flags in [0] * (on and by_way_of_down) + [links.UP | links.LOWER_UP * on]:
            wanted = Link(index, "port", flags, 1500, bytes.fromhex("00005e005301"))
            assert mirrored.apply(wanted.canonical()) is None

    loses_its_nexthop_at_once(devices, index, turn)


def test_norms_socket_buffers_pass_the_machines_limits(devices, monkeypatch):
    limits = (int(Path(f"/proc/sys/net/core/{each}mem_max").read_text()) for each in "rw")
    wanted = max(limits) + 2**20
    monkeypatch.setattr(libnorm, "_SOCKET_BUFFER", wanted)
    for command in ("link add near up type veth peer name far", "address add 192.0.2.1/24 dev near"):
        run(devices, f"ip {command}")
    with devices.netlink.namespace.entered():
        sessions = [libnorm.Session("239.192.0.1", 7208, "192.0.2.1", "near") for _ in range(2)]
        try:
            sessions[0].start_sender(1e6, 0, 1400)
            sessions[1].start_receiver()
            shown = " ".join(run(devices, "ss -uanm").split())
        finally:
            for session in sessions:
                session.close()
    assert re.search(rf"239\.192\.0\.1:7208 \S+ skmem:\(r\d+,rb{2 * wanted},", shown)
    assert re.search(rf"192\.0\.2\.1:\d+ \S+ skmem:\S+,tb{2 * wanted},", shown)


@pytest.mark.parametrize(("release", "is_enough"), [("5.16.20", False), ("5.17.0-1-amd64", True)])
def test_the_doctor_asks_for_a_kernel_that_can_forward_from_an_egress_chain(monkeypatch, release, is_enough):
    monkeypatch.setattr(machine.platform, "release", lambda: release)
    assert bool(next(machine.checks()).remedy) != is_enough
