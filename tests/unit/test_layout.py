"""Imports run one way, the protocol has no sockets and no clock, and the daemons start light."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MAY_IMPORT = {
    "forz": set(),
    "transports": {"forz"},
    "ce": {"forz", "transports"},
    "fe": {"forz", "transports"},
    "nem": {"forz", "transports"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_a_package_imports_only_those_below_it(package):
    used = {name.split(".")[0] for path in (ROOT / package).rglob("*.py") for name in imports(path)}
    assert used & set(MAY_IMPORT) - {package} <= MAY_IMPORT[package]


def test_the_protocol_has_no_sockets_and_no_clock():
    files = [
        path
        for folder in ("", "protocol", "formats", "netlink", "replication")
        for path in (ROOT / "forz" / folder).glob("*.py")
    ]
    banned = ("socket.socket", "asyncio", "time", "threading", "select", "forz.linux", "forz.runtime")
    for path in set(files) - {ROOT / "forz/client.py"}:
        assert not [
            name for name in imports(path) if (name + ".").startswith(tuple(f"{each}." for each in banned))
        ], path
        assert "socket.socket" not in path.read_text(), path


def test_the_daemons_import_nothing_heavy():
    code = "import sys, ce.main, fe.main, fe.backends.kernel.backend, transports.tcp; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not set(loaded.split()) & {"scapy", "matplotlib", "pyroute2", "typer", "prometheus_client"}
