"""Sysctls, read through files that stay open and through Netlink."""

import contextlib
import os
import subprocess

from ce.kernel.source import KernelSource
from ce.transit.watch import Watch
from forz.linux import sysctl
from forz.linux.devices import Devices
from forz.linux.link_cache import LinkCache
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.mirror.sysctl import mirrored
from forz.netlink import sysctls


def test_a_reader_follows_values_and_interfaces_and_keeps_to_its_limit():
    names = [f"ipv4/conf/v0/{each}" for each in ("proxy_arp", "arp_ignore", "arp_announce")]
    with contextlib.closing(Namespace.anonymous()) as space:

        def ip(words):
            with space.entered():
                subprocess.run(["ip", *words.split()], check=True)

        before = len(os.listdir("/proc/self/fd"))
        with contextlib.closing(sysctl.Reader(space, 2)) as reader:
            assert reader.read(names) == {}
            for change in ("link set v0 name renamed", "link del v0"):
                ip("link add v0 type bridge")
                for value in "10":
                    sysctl.require(space, dict.fromkeys(names, value))
                    assert reader.read(names) == dict.fromkeys(names, value)
                assert len(os.listdir("/proc/self/fd")) <= before + 2
                ip(change)
            assert reader.read(names) == {}
        assert len(os.listdir("/proc/self/fd")) <= before


def test_netlink_shows_each_mirrored_sysctl_of_a_link_as_its_file_does():
    patterns = [name for name in mirrored("*") if "*" in name]
    assert set(patterns) - sysctls.SHOWN == {"mpls/conf/*/input"}
    with contextlib.closing(Namespace.anonymous()) as space, contextlib.closing(Netlink(space)) as netlink:
        with space.entered():
            subprocess.run(["ip", "link", "add", "v0", "type", "bridge"], check=True)
        names = {pattern: pattern.replace("*", "v0") for pattern in sorted(sysctls.SHOWN)}
        changed = 0
        for name in names.values():
            if old := sysctl.read(space, [name]).get(name):
                new = {"0": "1", "1": "0"}.get(old, str(int(old) - 100 if int(old) > 200 else int(old) + 100))
                changed += not sysctl.write(space, {name: new})
                files = sysctl.read(space, names.values())
                shown = Devices(netlink).sysctls()["v0"]
                assert {each: shown.get(pattern) for pattern, each in names.items() if each in files} == files
        assert changed > 50


def test_a_write_to_a_shared_sysctl_is_logged_with_no_poll_and_one_in_another_namespace_is_not():
    with (
        contextlib.closing(Namespace.anonymous()) as space,
        contextlib.closing(Namespace.anonymous()) as other,
    ):
        devices = LinkCache(Netlink(space))
        source = KernelSource(devices, 2**20)
        Watch(devices, source)
        source.changes()
        for name in ("ipv4/conf/all/arp_ignore", "ipv6/fib_multipath_hash_policy"):
            sysctl.require(other, {name: "2"})
            assert not source.changes().updates
            sysctl.require(space, {name: "2"})
            assert [each.settings[name] for each in source.changes().updates] == ["2"]
            source.changes()  # it is judged in the next turn
