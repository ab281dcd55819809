"""Runs the image's FRR, and keeps what `write memory` writes in the container's volume."""

import re
import shutil
import subprocess
from pathlib import Path

from forz.errors import ForzError
from nem.lab import routing

_ETC, _PACKAGED, _KEPT = Path("/etc/frr"), Path("/etc/frr.packaged"), Path("/var/lib/forz/.frr")
_ALWAYS = ("bgpd", "ospfd")


def install(given: str, *, offload: bool) -> str:
    """`given` replaces what was saved only if it has been edited since the last start. Returns the news."""
    if not _PACKAGED.exists():
        shutil.move(_ETC, _PACKAGED)
        _ETC.symlink_to(_KEPT)
    _KEPT.mkdir(parents=True, exist_ok=True)
    saved, last, news = _KEPT / "frr.conf", _KEPT / "frr.conf.given", ""
    if not (saved.exists() and last.exists()) or last.read_text() != given:
        if saved.exists() and (not last.exists() or saved.read_text() != last.read_text()):
            shutil.copy2(saved, _KEPT / "frr.conf.replaced")
            news = (
                "FRR's file has been edited. What 'write memory' had saved is now /etc/frr/frr.conf.replaced."
            )
        saved.write_text(given)
        last.write_text(given)
    elif saved.read_text() != given:
        news = "FRR starts with what 'write memory' has saved."
    for file in _PACKAGED.iterdir():
        if file.name != saved.name:
            shutil.copy(file, _KEPT)
    daemons = (_KEPT / "daemons").read_text()
    for name in (*_ALWAYS, *["bfdd"] * offload, *routing.daemons_for(saved.read_text())):
        daemons = re.sub(rf"^{name}=no", f"{name}=yes", daemons, flags=re.MULTILINE)
    if offload:
        daemons += f'\nbfdd_options="$bfdd_options --dplaneaddr unix:/{routing.DATA_PLANE}"\n'
    (_KEPT / "daemons").write_text(daemons)
    for path in (_KEPT, *_KEPT.iterdir()):
        shutil.chown(path, "frr", "frr")
        path.chmod(0o750 if path.is_dir() else 0o640)
    return news


def start(inside: list[str]) -> None:
    """`inside` is what runs a command in the right namespace."""
    if subprocess.run([*inside, "/usr/lib/frr/frrinit.sh", "start"], stdin=subprocess.DEVNULL).returncode:
        raise ForzError("FRR did not start.")
