"""The guests' disks, and the emulator that boots them."""

import subprocess

from tests import debian

_INSTALLED = (
    "linux-image-amd64,initramfs-tools,systemd-sysv,udev,dbus,kmod,procps,iproute2,python3,qemu-guest-agent"
)
_DEFAULTS = {"bookworm": "", "trixie": ",linux-sysctl-defaults"}
"""Debian's installer adds these as recommended packages."""
_ON_OFFER = [
    "python3-venv",
    "nftables",
    "libnorm1",
    "libpcap0.8",
    "libbpf1",
    "frr",
    "bird2",
    "ethtool",
    "ifupdown",
]
_SMALL_INITRD = """
mkdir -p "$1/etc/initramfs-tools/conf.d"
echo MODULES=list >"$1/etc/initramfs-tools/conf.d/small"
printf 'virtio_pci\\nvirtio_blk\\next4\\n' >"$1/etc/initramfs-tools/modules"
"""
# Timers would start work of their own in the middle of a test.
_SETTINGS = """
echo '/dev/vda / ext4 defaults 0 0' >"$1/etc/fstab"
rm -f "$1/etc/hostname" "$1/etc/resolv.conf" "$1"/etc/systemd/system/timers.target.wants/*
"""


def root(release):
    """A Debian that has never booted, with its stock kernel. Its apt needs no network."""
    return debian.bootstrap(
        "guest",
        release,
        f"--include={_INSTALLED}{_DEFAULTS[release]}",
        f"--essential-hook={_SMALL_INITRD}",
        debian.local_mirror(_ON_OFFER, *[["bird3"]] * (release == "trixie")),
        f"--customize-hook={_SETTINGS}",
    )


def emulator():
    """A root with Debian 13's QEMU. Debian 12's has no igb card."""
    return debian.bootstrap("emulator", "trixie", "--include=qemu-system-x86,qemu-utils,mount")


def write_disk(tree, path):
    subprocess.run(["mke2fs", "-q", "-t", "ext4", "-d", tree, path, "4G"], check=True)


def disk(release):
    tree = root(release)
    return debian.cached(f"{release}.img", tree.name, lambda path: write_disk(tree, path))
