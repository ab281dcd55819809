"""Runs a command on Debian's stock kernel, for `./run test-stock`. QEMU emulates the machine.

The guest has no network card. Its root is this machine's, under a layer that takes its writes and is lost.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from tests import debian

_TO_BOOT = ("virtio_pci", "9pnet_virtio", "9p", "overlay")
_KERNEL = "console=ttyS0 loglevel=1 panic=-1 mitigations=off norandmaps cryptomgr.notests"
_SLOW_CLOCK = "tsc_early_khz=12000000 tsc=reliable clocksource=tsc"
"""Three to six times too slow. Otherwise the daemons' periodic work would take all of an emulated core."""
_VERDICT = "the guest's command ended with "
_INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
modprobe -a {to_boot}
mkdir -p /below /above /root
mount -t 9p -o ro,trans=virtio,cache=loose,msize=262144 machine /below
mount -t tmpfs none /above && mkdir /above/files /above/scratch
mount -t overlay -o lowerdir=/below,upperdir=/above/files,workdir=/above/scratch none /root
for pair in proc:proc sysfs:sys devtmpfs:dev tmpfs:run; do mount -t ${{pair%:*}} none /root/${{pair#*:}}; done
mkdir -p /root/dev/shm /root/usr/lib/modules && ln -s /proc/self/fd /root/dev/fd
mount --bind /below/{unpacked}/lib/modules /root/usr/lib/modules
cp /job /bin/busybox /root/run
exec switch_root /root /bin/sh /run/job
"""
_JOB = """export {environment}
modprobe -a tun mpls_router mpls_iptunnel
ip link set lo up
cd {directory} && {command} </dev/null
echo "{verdict}$?"
/run/busybox poweroff -f
"""


def _unpacked():
    """The kernel that this release of Debian would install, and a BusyBox that needs no library."""
    needs = subprocess.check_output(["apt-cache", "depends", "linux-image-amd64"], text=True)
    kernel = re.search(r"Depends: (linux-image-(\S+))", needs)

    def make(path):
        path.mkdir()
        subprocess.run(["apt-get", "download", "-qq", kernel[1], "busybox-static"], cwd=path, check=True)
        for package in list(path.glob("*.deb")):
            subprocess.run(["dpkg-deb", "--extract", package, path], check=True)
            package.unlink()
        if not (path / "lib").exists():
            (path / "lib").symlink_to("usr/lib")
        subprocess.run(["depmod", "--basedir", path, kernel[2]], check=True)

    return debian.cached("stock-kernel", kernel[1], make), kernel[2]


def _first_files(unpacked, version, command):
    listed = ["modprobe", "--dirname", unpacked, "--set-version", version, "--show-depends", "-a", *_TO_BOOT]
    modules = re.findall(r"insmod (\S+)", subprocess.check_output(listed, text=True))
    kept = [*map(Path, modules), unpacked / f"lib/modules/{version}/modules.dep"]
    names = {"PATH", "PYTHONPATH", "HOME"} & os.environ.keys()
    job = _JOB.format(
        environment=shlex.join(f"{name}={os.environ[name]}" for name in names),
        directory=shlex.quote(os.getcwd()),
        command=shlex.join(command),
        verdict=_VERDICT,
    )
    return {str(each.relative_to(unpacked)): each.read_bytes() for each in kept} | {
        "bin/busybox": next(unpacked.glob("**/bin/busybox")).read_bytes(),
        "init": _INIT.format(to_boot=" ".join(_TO_BOOT), unpacked=shlex.quote(str(unpacked))).encode(),
        "job": job.encode(),
    }


def run(command, seconds=7200):
    unpacked, version = _unpacked()
    with tempfile.TemporaryDirectory() as folder:
        tree, archive = Path(folder, "tree"), Path(folder, "initrd")
        for name, content in _first_files(unpacked, version, command).items():
            (tree / name).parent.mkdir(parents=True, exist_ok=True)
            (tree / name).write_bytes(content)
            (tree / name).chmod(0o755)
        subprocess.run(["sh", "-c", "find . | bin/busybox cpio -o -H newc >../initrd"], cwd=tree, check=True)
        emulator = [
            "timeout", str(seconds), "qemu-system-x86_64", "-nodefaults", "-display", "none", "-no-reboot",
            "-accel", "tcg", "-cpu", "Westmere", "-smp", "2", "-m", "3072", "-serial", "stdio",
            "-virtfs", "local,path=/,mount_tag=machine,security_model=none,readonly=on,multidevs=remap",
            "-kernel", unpacked / f"boot/vmlinuz-{version}", "-initrd", archive,
            "-append", f"{_KERNEL} {_SLOW_CLOCK}",
        ]  # fmt: skip
        status = 1
        with subprocess.Popen(emulator, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as guest:
            for line in (each.decode(errors="replace").rstrip() for each in guest.stdout):
                print(line, flush=True)
                status = int(line.removeprefix(_VERDICT)) if line.startswith(_VERDICT) else status
        return status


if __name__ == "__main__":
    sys.exit(run(sys.argv[1:]))
