"""`./run test` in a root of Debian 13 that has BIRD 3, for `./run test-trixie`. The kernel is this machine's.

Arguments go to pytest. Unless they name others, the lab tests run.
"""

import os
import sys

from tests import debian
from tests.debian import ROOT


def main():
    root = debian.bootstrap("lab", "trixie", "--include=bird3,mount")
    wanted = debian.requirements((ROOT / "pyproject.toml").read_text(), "dev")
    wheels = debian.wheels("trixie", [*wanted, "editables"])  # hatchling asks for it only when it needs it
    (root / "srv/venv").mkdir(exist_ok=True)
    command = debian.inside(
        root,
        ["./run", "test", "-o", "testpaths=tests/lab", "-o", "cache_dir=/var/cache/pytest", *sys.argv[1:]],
        shared=[ROOT],
        mounts={"/run": "tmpfs", "/srv/wheels": wheels, ROOT / ".venv": root / "srv/venv"},
        directory=ROOT,
    )
    offline = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": "/srv/wheels"}
    os.execvpe(command[0], command, debian.ENVIRONMENT | offline)


main()
