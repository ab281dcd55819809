"""Transports, backends and devices from other packages."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.lab.harness import eventually, forz, standard

EXAMPLE = Path(__file__).parents[2] / "examples/deflate"


def package(directory, name, **groups):
    """What pip leaves of a package that has only entry points."""
    home = directory / f"{name}-1.dist-info"
    home.mkdir()
    (home / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
    (home / "entry_points.txt").write_text("".join(f"[forz.{key}]\n{text}\n" for key, text in groups.items()))


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, "-m", *map(str, arguments)], capture_output=True, text=True, **options
    )


def test_the_example_installs_passes_its_suite_and_is_benchmarked(tmp_path, monkeypatch):
    done = python("pip", "install", "--target", tmp_path / "site", EXAMPLE)
    assert done.returncode == 0, done.stderr
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))
    done = python(
        "pytest", "-p", "no:cacheprovider", "--pyargs", "nem.contracts", "-k", "deflate", cwd=tmp_path
    )
    assert done.returncode == 0 and " 7 passed" in done.stdout, done.stdout
    small = ["--routes", 500, "--runs", 1, "--system", "forz", "--out", tmp_path, "--json"]
    done = forz("bench", "install", "--transport", "deflate", *small)
    assert done.returncode == 0, done.stderr
    assert {row["transport"] for row in json.loads(done.stdout)["results"]} == {"deflate"}


def test_a_backend_and_a_device_of_another_package_forward(build, tmp_path, monkeypatch):
    (tmp_path / "vendor.py").write_text(
        "from forz.plugins import BACKENDS, DEVICES\n"
        "backend, device = BACKENDS.load('kernel'), DEVICES.load('x10')\n"
    )
    package(tmp_path, "vendor", backends="theirs = vendor:backend", devices="chip = vendor:device")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    tables = standard()
    tables["fe"]["fe1"]["flags"] = ["--backend", "theirs"]
    tables["fe"]["fe2"]["flags"] = ["--backend", "ixp", "--device", "chip"]
    lab = build(tables)
    eventually(lambda: lab.h1.pings("10.0.3.2"))
    assert lab.ce.status("fe1")["backend"] == "theirs"
    assert "device:chip" in lab.ce.status("fe2")["capabilities"]
    (tmp_path / "lab.toml").write_text(
        '[ce.ce1]\nid = 9\n[fe.fe1]\nid = 1\nports = ["p"]\nbackend = "theirs"\n'
    )
    assert forz("lab", "graph", tmp_path / "lab.toml").returncode == 0


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("absent", "the transport absent, of one, cannot be loaded: ModuleNotFoundError"),
        ("module", "names no function or class"),
        ("twice", "the packages one and two each have a transport twice"),
        ("twise", "Did you mean twice?"),
    ],
)
def test_a_package_that_is_wrong_is_named(tmp_path, monkeypatch, name, said):
    package(tmp_path, "one", transports="absent = nowhere:create\nmodule = json\ntwice = json:loads")
    package(tmp_path, "two", transports="twice = json:loads")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    done = forz("bench", "install", "--transport", name, "--out", tmp_path)
    assert (done.returncode, said in done.stderr, "Traceback" in done.stderr) == (1, True, False), done.stderr
