"""Sysctls read through files that stay open."""

import contextlib
import os
import subprocess

from forz.linux import sysctl
from forz.linux.namespace import Namespace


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
