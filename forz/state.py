"""Small JSON files that outlive a run. Each carries a version, and is replaced whole or not at all."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any, TypeVar

from forz.errors import ForzError, Rejected
from forz.protocol import payload
from forz.text import read_text

VERSION = 1
_MAX_BYTES = 16 * 2**20
T = TypeVar("T")


def load(path: Path, kind: type[T]) -> T:
    """The dataclass stored at `path`, or its defaults if there is no such file."""
    if not path.exists():
        return kind()
    try:
        stored = json.loads(read_text(path, "state file", _MAX_BYTES))
        if stored["version"] > VERSION:
            raise ForzError(
                f"the state file {path} is from a later Forz (format {stored['version']}). Upgrade."
            )
        return payload.convert(kind, stored)
    except (ValueError, TypeError, KeyError, RecursionError, Rejected) as error:
        raise ForzError(f"the state file {path} is damaged ({error}). Restore it, or move it away.") from None


def save(path: Path, state: Any) -> None:
    temporary = path.with_suffix(".new")
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with temporary.open("w") as file:
            json.dump({"version": VERSION, **dataclasses.asdict(state)}, file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)  # or a power cut could bring the old file back
        finally:
            os.close(directory)
    except OSError as error:
        raise ForzError(f"cannot write the state file {path}: {error.strerror}.") from None
