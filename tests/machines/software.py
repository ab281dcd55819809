"""Builds what the guests install. It runs at full speed in a scratch copy of their root, with no network."""

import contextlib
import hashlib
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests import debian
from tests.debian import ROOT
from tests.machines import guide, images

_BUILT_FROM = [
    "ce", "fe", "forz", "nem", "transports", "packaging", "systemd", "monitoring",
    "run", "hatch_build.py", "pyproject.toml", "LICENSE", "README.md", "docs", ".gitignore",
]  # fmt: skip


def git(*words):
    return subprocess.run(["git", "-C", ROOT, *words], check=True, capture_output=True).stdout


def _working_files():
    names = git("ls-files", "--cached", "--others", "--exclude-standard", *_BUILT_FROM).decode().splitlines()
    return sorted(name for name in names if (ROOT / name).exists())


class Scratch:
    """A guest's root, with a clone in /root/forz."""

    def __init__(self, release, tree):
        self.tree, self.clone = tree, tree / "root/forz"
        self._release = release

    def attempt(self, script):
        wanted = debian.requirements((self.clone / "pyproject.toml").read_text())
        wheels = debian.wheels(self._release, [*wanted, "editables"])
        command = debian.inside(
            self.tree,
            ["unshare", "--net", "bash", "-e", "-c", script],
            mounts={"/run": "tmpfs", "/srv/wheels": wheels},
            directory="/root/forz",
        )
        return subprocess.run(
            command, env=debian.ENVIRONMENT, stdin=subprocess.DEVNULL, capture_output=True, text=True
        )

    def run(self, script):
        done = self.attempt(script)
        assert done.returncode == 0, f"{script}\n{done.stdout[-3000:]}{done.stderr[-3000:]}"
        return done.stdout


@contextlib.contextmanager
def scratch(release, commit=None):
    """Its clone has that commit, or else the files as they are now."""
    root = images.root(release)
    with tempfile.TemporaryDirectory(dir=debian.CACHE) as folder:
        made = Scratch(release, Path(folder, "root"))
        subprocess.run(["cp", "-a", "--reflink=auto", root, made.tree], check=True)
        if commit:
            made.clone.mkdir()
            subprocess.run(["tar", "-x", "-C", made.clone], input=git("archive", commit), check=True)
        else:
            for name in _working_files():
                (made.clone / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(ROOT / name, made.clone / name)
        yield made


def package(release):
    """What the guide's first command builds from the files as they are now. Only the last one is kept."""
    build = guide.TODAY["Install"][0]

    def make(path):
        for earlier in debian.CACHE.glob(f"*-{release}.deb"):
            earlier.unlink()
        with scratch(release) as root:
            root.run(build)
            shutil.copy(root.clone / "dist/forz.deb", path)

    names = [name for name in _working_files() if not name.endswith(".md")]
    digests = [(name, hashlib.sha256((ROOT / name).read_bytes()).hexdigest()) for name in names]
    return debian.cached(f"{release}.deb", (images.root(release).name, build, digests), make)


def released_guide(commit):
    return guide.Guide(git("show", f"{commit}:docs/guide.md").decode())


def released_disk(release, commit):
    """A disk on which an earlier Forz has been installed, as its own guide said."""

    def make(path):
        with scratch(release, commit) as root:
            root.run(*released_guide(commit)["Install"])
            images.write_disk(root.tree, path)

    return debian.cached(f"{release}-released.img", (images.root(release).name, commit), make)
