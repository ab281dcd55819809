"""Roots of Debian's releases and wheels for their Pythons, made once and kept in ~/.cache/forz."""

import contextlib
import fcntl
import hashlib
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
CACHE = Path.home() / ".cache/forz"
PYTHONS = {"bookworm": "3.11", "trixie": "3.13"}
ENVIRONMENT = {
    "PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
    "HOME": "/root",
    "LANG": "C.UTF-8",
    "DEBIAN_FRONTEND": "noninteractive",
}

# Mount namespaces and containers need a real root, which chroot is not.
_ENTER = """
set -eu
root=$1 directory=$2; shift 2
mount --bind "$root" "$root"
while [ "$1" != -- ]; do
    mkdir -p "$root$2"
    if [ "$1" = tmpfs ]; then mount -t tmpfs tmpfs "$root$2"; else mount --rbind "$1" "$root$2"; fi
    shift 2
done
shift
cd "$root"
pivot_root . mnt
umount -l /mnt
cd "$directory"
exec "$@"
"""

_LOCAL_MIRROR = """
set -eu
for packages in {groups}; do
    chroot "$1" apt-get install -y -qq --no-install-recommends --download-only $packages
done
mkdir "$1/srv/debs"
mv "$1"/var/cache/apt/archives/*.deb "$1/srv/debs"
(cd "$1/srv/debs" && apt-ftparchive packages . >Packages)
rm -f "$1"/etc/apt/sources.list.d/*
echo 'deb [trusted=yes] file:/srv/debs ./' >"$1/etc/apt/sources.list"
printf '[global]\\nno-index = true\\nfind-links = /srv/wheels\\n' >"$1/etc/pip.conf"
"""


def cached(name, inputs, make):
    """The file or folder that `make(path)` writes. It is made again only for other `inputs`."""
    CACHE.mkdir(parents=True, exist_ok=True)
    path = CACHE / f"{hashlib.sha256(repr(inputs).encode()).hexdigest()[:12]}-{name}"
    with path.with_name(f"{path.name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            partial = path.with_name(f"partial-{path.name}")
            with contextlib.suppress(FileNotFoundError):
                shutil.rmtree(partial) if partial.is_dir() else partial.unlink()
            make(partial)
            partial.rename(path)
    return path


def bootstrap(name, release, *options):
    """A minimal Debian, as a folder, or as an archive if `name` ends in .tar. `options` are mmdebstrap's."""

    def make(path):
        dump = ["apt-config", "dump", "Acquire::Check-Valid-Until", "Acquire::Check-Date"]
        own = [f"--aptopt={line}" for line in subprocess.check_output(dump, text=True).splitlines()]
        command = ["mmdebstrap", "--quiet", "--variant=minbase", *own, *options, release, path]
        subprocess.run(command, check=True, stdin=subprocess.DEVNULL)

    return cached(f"{release}-{name}", options, make)


def local_mirror(*groups):
    """An option for `bootstrap`: apt then needs no network for these packages, and pip reads /srv/wheels.

    Packages that conflict go in different groups.
    """
    words = " ".join(f"'{' '.join(group)}'" for group in groups)
    return f"--customize-hook={_LOCAL_MIRROR.format(groups=words)}"


def requirements(pyproject, *extras):
    """What pip needs to build and install the project that this text describes."""
    tables = tomllib.loads(pyproject)
    optional = [each for extra in extras for each in tables["project"]["optional-dependencies"][extra]]
    return tables["build-system"]["requires"] + tables["project"]["dependencies"] + optional


def wheels(release, wanted):
    def make(path):
        options = ["--quiet", "--only-binary=:all:", "--python-version", PYTHONS[release], "--dest", path]
        subprocess.run([sys.executable, "-m", "pip", "download", *options, *wanted], check=True)

    return cached(f"{release}-wheels", wanted, make)


def inside(root, command, shared=(), mounts=None, directory="/"):
    """What runs `command` in `root`. Its mounts end with it.

    The `shared` folders have the same paths there. `mounts` has, for other paths, a folder or "tmpfs".
    """
    sources = {path: path for path in ("/dev", "/proc", "/sys", *shared)} | (mounts or {})
    pairs = [word for path, source in sources.items() for word in (source, path)]
    words = ["unshare", "--mount", "--propagation", "slave", "sh", "-c", _ENTER, "sh", root, directory]
    return list(map(str, [*words, *pairs, "--", *command]))
