"""Imports run one way, the protocol has no sockets and no clock, and the daemons start light."""

import ast
import graphlib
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
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def is_a_suites_contract(path, name):
    return path.parent == ROOT / "nem/contracts" and name.startswith("fe.backends.ixp.api.")


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_a_package_imports_only_those_below_it(package):
    names = [(path, name) for path in (ROOT / package).rglob("*.py") for name in imports(path)]
    used = {name.split(".")[0] for path, name in names if not is_a_suites_contract(path, name)}
    assert used & set(MAY_IMPORT) - {package} <= MAY_IMPORT[package]


def graph(root):
    """What each module imports, anywhere in it: inside functions and under TYPE_CHECKING too."""
    paths = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for package in MAY_IMPORT
        for path in (root / package).rglob("*.py")
    }
    return {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports(path)} & paths.keys()
        for module, path in paths.items()
    }


def test_no_modules_import_each_other():
    found = graph(ROOT)
    assert "ce.team.team" in found["ce.peers"]
    assert len(list(graphlib.TopologicalSorter(found).static_order())) == len(found)


def test_a_cycle_would_be_found(tmp_path):
    (tmp_path / "ce").mkdir()
    (tmp_path / "ce/a.py").write_text("from ce import b")
    (tmp_path / "ce/b.py").write_text("if TYPE_CHECKING:\n    from ce.a import Thing")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph(tmp_path)).prepare()


def test_only_a_daemons_main_imports_its_role():
    users = {module for module, used in graph(ROOT).items() if used & {"ce.role", "fe.role"}}
    assert users == {"ce.main", "fe.main"}


def test_every_package_says_what_it_is_for():
    for package in MAY_IMPORT:
        for path in (ROOT / package).rglob("__init__.py"):
            assert ast.get_docstring(ast.parse(path.read_text())), path


def test_the_protocol_has_no_sockets_and_no_clock():
    files = [
        path
        for folder in ("", "protocol", "formats", "mirror", "netlink", "replication")
        for path in (ROOT / "forz" / folder).glob("*.py")
    ]
    banned = ("socket.socket", "asyncio", "time", "threading", "select", "forz.linux", "forz.runtime")
    for path in set(files) - {ROOT / "forz/client.py"}:
        assert not [
            name for name in imports(path) if (name + ".").startswith(tuple(f"{each}." for each in banned))
        ], path
        assert "socket.socket" not in path.read_text(), path


def test_the_forz_command_needs_no_optional_library():
    code = "import nem.cli; print(open('/proc/self/maps').read())"
    mapped = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "libc" in mapped
    assert not [name for name in ("libnorm", "libpcap", "libbpf") if name in mapped]


def test_the_daemons_import_nothing_heavy():
    code = (
        "import sys, ce.main, fe.main; from forz.plugins import BACKENDS, TRANSPORTS;"
        "[each.program().parser.parse_args(['--name=a', '--control=c', '--key-file=k'])"
        " for each in (ce.main, fe.main)];"
        "BACKENDS.load('kernel'), TRANSPORTS.load('tcp'); print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    heavy = {"scapy", "matplotlib", "pyroute2", "typer", "prometheus_client", "importlib.metadata", "numpy"}
    assert not set(loaded.split()) & heavy
