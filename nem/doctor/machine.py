"""Privileges, tools, libraries and kernel features. Features are tried, in a namespace that then vanishes."""

import ctypes
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from nem.doctor.check import SKIPPED, Check, judge

_CAPABILITIES = {"NET_ADMIN": 12, "NET_RAW": 13, "SYS_ADMIN": 21}
_TOOLS = {"ip": "iproute2", "nft": "nftables", "unshare": "util-linux"}
_LIBRARIES = {
    "libnorm.so.1": ("libnorm1", "the norm transport"),
    "libpcap.so.0.8": ("libpcap0.8", "the pcap backend"),
    "libbpf.so.1": ("libbpf1", "the ixp backend"),
}
_RULES = (
    'table netdev t { chain c { type filter hook ingress device "lo" priority 0; '
    'limit rate 1/second fib daddr type local dup to "lo"; fwd to "lo"; }; '
    'chain e { type filter hook egress device "lo" priority 0; fwd to "lo"; }; }; '
    'table ip t { chain c { dup to 192.0.2.1 device "lo"; }; }'
)
_FEATURES = {
    "namespaces": (
        "mkdir -p /run/netns && mount -t tmpfs none /run/netns && ip netns add probe",
        "Run as root. A container needs SYS_ADMIN, and apparmor:unconfined where AppArmor is on.",
    ),
    "sysctls": (
        "echo 1 >/proc/sys/net/ipv4/ip_forward",
        "In a container: mkdir /run/proc; mount -t proc proc /run/proc; "
        "mount --bind /run/proc/sys/net /proc/sys/net",
    ),
    "ipv6": ("ip link set lo up && ip -6 route add blackhole 2001:db8::/32", "Boot without ipv6.disable=1."),
    "tap": ("ip tuntap add probe mode tap", "modprobe tun, or give the container /dev/net/tun."),
    "vxlan": ("ip link add probe type vxlan id 1 dstport 4789", "modprobe vxlan"),
    "nexthops": ("ip link set lo up && ip nexthop add id 1 blackhole", "Use Linux 5.17 or later."),
    "nftables": (f"nft '{_RULES}'", "modprobe -a nft_fwd_netdev nft_dup_netdev nft_fib_netdev nft_dup_ipv4"),
    "bpf": (
        f"tc qdisc add dev lo clsact && {shlex.join([sys.executable, '-P', '-m', 'fe.backends.ixp.bpf'])}",
        "Only the ixp backend needs this: modprobe -a sch_ingress cls_bpf, and install libbpf1.",
    ),
}


def checks() -> Iterator[Check]:
    release = platform.release()
    version = tuple(map(int, re.findall(r"\d+", release)[:2]))
    problem = f"Linux {release} is too old" if version < (5, 17) else ""
    problem = problem or ("" if sys.byteorder == "little" else "this machine is big-endian")
    yield judge("kernel", problem, f"Linux {release}", "Use a little-endian Linux 5.17 or later.")
    basics = [_privileges(), *map(_tool, _TOOLS)]
    yield from basics
    yield from map(_library, _LIBRARIES)
    for name, (script, remedy) in _FEATURES.items():
        if any(check.remedy for check in basics):
            yield Check(name, SKIPPED, "it cannot be tried until the privileges and tools are there")
            continue
        command = ["unshare", "--net", "--mount", "--propagation", "private", "sh", "-c", script]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        said = (done.stderr.strip().split("\n")[0] or "it failed") if done.returncode else ""
        yield judge(name, said, "works", remedy, vital=name != "bpf")


def _privileges() -> Check:
    status = Path("/proc/self/status").read_text()
    held = int(status.partition("CapEff:")[2].split()[0], 16)
    lacking = [name for name, bit in _CAPABILITIES.items() if not held >> bit & 1]
    problem = "not root" if os.geteuid() else f"no {', '.join(lacking)}" if lacking else ""
    remedy = f"Use sudo. Give a container the capabilities {', '.join(_CAPABILITIES)}."
    return judge("privileges", problem, f"root, with {', '.join(_CAPABILITIES)}", remedy)


def _tool(name: str) -> Check:
    path = shutil.which(name) or ""
    return judge(name, "" if path else "not on PATH", path, f"apt install {_TOOLS[name]}")


def _library(name: str) -> Check:
    package, user = _LIBRARIES[name]
    try:
        ctypes.CDLL(name)
        problem = ""
    except OSError:
        problem = f"missing; only {user} needs it"
    return judge(name.partition(".")[0], problem, f"for {user}", f"apt install {package}", vital=False)
