"""Writes a lab into a folder, for Compose or containerlab."""

import os
from pathlib import Path

from forz.errors import ForzError
from forz.text import write_private
from nem.containers import formats
from nem.containers.plan import Plan

_CHECKOUT = Path(__file__).resolve().parents[2]


def files(plan: Plan, form: str, out: Path, image: str) -> dict[str, str]:
    """With no `image`, a Compose stack builds one from this source tree, if Forz runs from one."""
    if form == "containerlab":
        found = formats.containerlab(plan, image or formats.DEFAULT_IMAGE)
    elif image or not (_CHECKOUT / "docker/Dockerfile").exists():
        found = formats.compose(plan, image or formats.DEFAULT_IMAGE, "")
    else:
        is_inside = out.resolve().is_relative_to(_CHECKOUT)
        found = formats.compose(
            plan, "", os.path.relpath(_CHECKOUT, out.resolve()) if is_inside else str(_CHECKOUT)
        )
    return found | {f"config/{name}": text for name, text in plan.files.items()}


def write(wanted: dict[str, str], out: Path, *, force: bool) -> None:
    if out.exists() and not out.is_dir():
        raise ForzError(f"{out} is not a folder. Choose another --out.")
    for name, text in () if force else wanted.items():
        if (out / name).is_file() and (out / name).read_bytes() != text.encode():
            raise ForzError(
                f"{out / name} exists and differs. Choose another --out, or overwrite with --force."
            )
    (out / "config").mkdir(mode=0o700, parents=True, exist_ok=True)  # configurations may hold passwords
    for name, text in wanted.items():
        if name.endswith("/"):
            (out / name).mkdir(parents=True, exist_ok=True)
        elif name.startswith("config/"):
            write_private(out / name, text)
        else:
            (out / name).write_text(text)
