"""Stops and starts what a node of a running lab runs, and saves its configuration."""

import contextlib
import copy
import os
import shutil
import signal
from pathlib import Path
from typing import Any

import tomli_w

from forz.client import Client
from forz.errors import ForzError
from forz.linux.netlink import pid_behind
from forz.text import suggest, write_private
from nem.lab import record, routing
from nem.lab.node import Node, last_words, wait_for
from nem.lab.record import Programs, Record
from nem.lab.spec import TEXTS

_PATIENCE = 60


def _programs(lab: Record, node: str) -> Programs:
    if not lab.programs:
        raise ForzError(f"an earlier Forz has built the lab {lab.name}. Take it down, and start it again.")
    if node not in lab.programs:
        raise ForzError(f"the lab {lab.name} has no node {node}. {suggest(node, lab.programs)}")
    return lab.programs[node]


def _pids(lab: Record, node: str) -> list[int]:
    """An element's daemon, or all that runs on a host."""
    if node not in lab.ids:
        return record.processes_in([Node(lab, node).path])
    return list(filter(None, [pid_behind(lab.socket(node))]))


def stop(lab: Record, node: str, how: signal.Signals) -> bool:
    """False if nothing ran."""
    _programs(lab, node)
    pids = _pids(lab, node)
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, how)
    wait_for(
        lambda: (
            not any(Path(f"/proc/{pid}/ns/net").exists() for pid in pids)
            and not (node in lab.ids and _pids(lab, node))
        ),
        _PATIENCE,
        lambda: f"{node} does not stop. Try: forz lab kill {node}",
    )
    return bool(pids)


def start(lab: Record, node: str) -> bool:
    """False if it runs already."""
    programs, is_element = _programs(lab, node), node in lab.ids
    if _pids(lab, node):
        return False
    if not (programs.command or programs.frr or programs.bird):
        raise ForzError(f"the lab file gives {node} nothing to run.")
    if programs.command:
        process = Node(lab, f"{node}:machine" if is_element else node).spawn(programs.command, lab.log(node))

        def failure() -> str:
            return f"{node} did not start: {last_words(lab.log(node))}"

        wait_for(
            lambda: not is_element or lab.is_running(node) or process.poll() is not None, _PATIENCE, failure
        )
        if process.poll() is not None:
            raise ForzError(failure())
    if programs.frr and not is_element:
        routing.run_frr(Node(lab, node), offload=False)
    if programs.bird and not is_element:
        routing.run_bird(Node(lab, node))
    return True


def replace(lab: Record, node: str) -> None:
    """An FE gets a new machine with the same cables: its router namespace and its disk are empty."""
    _programs(lab, node)
    if node not in lab.ids or node in lab.ces:
        raise ForzError(f"{node} is no FE, and a lab can replace only those.")
    start(lab, node)  # only a daemon can give the ports back, and a veth would die with the namespace
    client = Client(lab.socket(node))
    wait_for(
        lambda: client.call("status")["elements"][0]["state"] != "starting",
        _PATIENCE,
        lambda: f"{node} does not start.",
    )
    list(client.stream("stop", keep_forwarding=False))
    stop(lab, node, signal.SIGKILL)
    shutil.rmtree(Node(lab, f"{node}:machine").home / "state", ignore_errors=True)
    start(lab, node)


def _running(lab: Record, name: str) -> dict[str, str]:
    """A node's configurations as they are now. BIRD has none but its file."""
    node, programs = Node(lab, name), lab.programs[name]
    found = {"nftables": node.run("nft", "--stateless", "list", "ruleset")}
    if programs.frr:
        shown = node.run("vtysh", "-c", "show running-config")
        found["frr"] = shown.partition("Current configuration:\n")[2] or shown
    if programs.bird:
        found["bird"] = (node.home / "bird.conf").read_text()
    return found


def _configurable(lab: Record) -> list[str]:
    _programs(lab, next(iter(lab.programs), ""))
    return [name for name in lab.programs if name in lab.ces or name not in lab.ids]


def save_in_place(lab: Record) -> list[Path]:
    """Into the files that the lab was started from. What each held before stays beside it, as FILE.bak."""
    wanted: dict[Path, str] = {}
    for name in _configurable(lab):
        files = {key: Path(path) for key, path in lab.programs[name].files.items() if key != "bird"}
        for key, text in _running(lab, name).items() if files else ():
            if key in files and wanted.setdefault(files[key], text) != text:
                raise ForzError(f"several nodes share {files[key]}, and now differ. Save with --out DIR.")
    if not wanted:
        raise ForzError("no node of this lab has an frr_file or an nftables_file. Save with --out DIR.")
    for path, text in wanted.items():
        if path.exists() and path.read_bytes() != text.encode():
            shutil.copy2(path, path.with_name(f"{path.name}.bak"))
        path.touch(0o600)  # one that exists keeps the mode that its owner has given it
        path.write_text(text)
    return list(wanted)


def save_copy(lab: Record, directory: Path) -> list[Path]:
    """As a new lab file, with a file for each configuration."""
    if directory.exists() and (not directory.is_dir() or any(directory.iterdir())):
        raise ForzError(f"{directory} exists, and nothing is overwritten. Choose another --out.")
    tables, files = copy.deepcopy(lab.tables), dict[str, str]()
    holders: list[dict[str, Any]] = [tables, *tables.get("router", {}).values()]
    sections = {
        name: each for h in holders for kind in ("ce", "host") for name, each in h.get(kind, {}).items()
    }
    for name in _configurable(lab):
        for key in TEXTS:
            for each in (key, f"{key}_file"):
                sections[name].pop(each, None)
        for key, text in _running(lab, name).items():
            if text:
                sections[name][f"{key}_file"] = f"{name}.{key}.conf"
                files[f"{name}.{key}.conf"] = text
    files["lab.toml"] = tomli_w.dumps(tables)
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)  # configurations may hold passwords
    for name, text in files.items():
        write_private(directory / name, text)
    return [directory / name for name in files]
