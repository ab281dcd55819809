"""forz lab, forz demo and the rest, as a user types them."""

import os
import re
import shutil
import signal
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from forz import __version__
from forz.linux.namespace import DIRECTORY
from nem.lab import record
from nem.lab.commands import DEMO
from tests.lab.harness import FORZ, eventually, forz, unique_name
from tests.lab.logs import Logs

ROOT = Path(__file__).parents[2]


@pytest.fixture
def name():
    name = unique_name()
    yield name
    left = leftovers(name)
    forz("lab", "down", "--lab", name)
    assert not left


def leftovers(name):
    return [*DIRECTORY.glob(f"forz-{name}:*"), *record.LABS.glob(name)]


def lab_file(tmp_path, name, text=None):
    (tmp_path / "lab.toml").write_text(
        re.sub(r'(?m)^name = ".*"', f'name = "{name}"', text or DEMO.read_text())
    )
    return tmp_path / "lab.toml"


def test_up_exec_and_down(tmp_path, name):
    up = forz("lab", "up", lab_file(tmp_path, name))
    try:
        assert "fe2 FE in sync - p1" in " ".join(up.stdout.split()), up.stderr
        assert "is already up" in forz("lab", "up", tmp_path / "lab.toml").stderr

        def execute(*words):
            return forz("lab", "exec", "--lab", name, *words)

        eventually(lambda: execute("h1", "ping", "-c1", "-W1", "198.51.100.9").returncode == 0, 60)
        assert "198.51.100.0/24" in execute("ce1", "vtysh", "-c", "show ip route bgp").stdout
        assert "Established" in execute("peer", "birdc", "show", "protocols").stdout
        assert execute("fe2", *FORZ, "ports").stdout.split("\n")[1].startswith("fe2-p1")
        assert execute("h1", "--", "sh", "-c", "exit 7").returncode == 7
        assert execute("ce1", "echo", "$(id); *").stdout == "$(id); *\n"
        assert "Did you mean peer?" in execute("pear", "true").stderr
        Logs(record.LABS / name).check()
    finally:
        assert forz("lab", "down", "--lab", name).returncode == 0


def test_the_documented_lab_of_two_routers_works(tmp_path, name):
    example = re.search(r"```toml\n(.*?)```", (ROOT / "docs/lab.md").read_text(), re.S)[1]
    up = forz("lab", "up", lab_file(tmp_path, name, example))
    try:
        assert up.returncode == 0, up.stderr
        eventually(
            lambda: (
                "ttl=62" in forz("lab", "exec", "--lab", name, "h1", "ping", "-c1", "-W1", "10.0.2.2").stdout
            ),
            60,
        )
        Logs(record.LABS / name).check()
    finally:
        forz("lab", "down", "--lab", name)


@pytest.mark.parametrize(
    ("old", "new", "message", "built"),
    [
        ("router bgp 65000", "ruoter bgp 65000", "the frr configuration of ce1 is wrong", False),
        ("local as 65002", "lokal as 65002", "the bird configuration of peer is wrong", False),
        ("default via 10.0.1.1", "default via 10.9.9.9", "Nexthop has invalid gateway", True),
        (
            "id = 2\n",
            'id = 2\nflags = ["--wrong"]\n',
            "fe2 has stopped: forz-fe: unrecognized arguments: --wrong",
            True,
        ),
    ],
)
def test_a_failure_is_explained_and_leaves_nothing(tmp_path, name, old, new, message, built):
    done = forz("lab", "up", lab_file(tmp_path, name, DEMO.read_text().replace(old, new)))
    assert (done.returncode, "Building" in done.stderr, "Traceback" in done.stderr) == (1, built, False)
    assert message in done.stderr


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_nothing(tmp_path, name, how):
    with subprocess.Popen(
        [*FORZ, "lab", "up", lab_file(tmp_path, name)], stderr=subprocess.PIPE, text=True
    ) as up:
        next(line for line in up.stderr if line.startswith("Starting"))
        up.send_signal(how)
        assert "Traceback" not in up.stderr.read()
    assert up.returncode == 130


def test_keygen(tmp_path):
    assert re.fullmatch(r"[0-9a-f]{64}\n", forz("keygen").stdout)
    assert forz("keygen", tmp_path / "key").returncode == 0
    key = (tmp_path / "key").read_text()
    assert stat.S_IMODE((tmp_path / "key").stat().st_mode) == 0o600
    assert "never overwritten" in forz("keygen", tmp_path / "key").stderr
    assert (tmp_path / "key").read_text() == key


def test_no_daemon_is_a_clear_error(tmp_path):
    done = forz("status", env={**os.environ, "FORZ_SOCKET": str(tmp_path / "none")})
    assert (done.returncode, done.stderr) == (
        1,
        f"forz: no daemon answers on {tmp_path}/none. Is it running? Check --socket.\n",
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--name ce1 --id 1", "required: --control"),
        ("--name ce1 --control x --id 0", "0 is not a whole number from 1 to 16383"),
        ("--name ce/1 --control x --id 1", "'ce/1' is not a name"),
        ("--name ce1 --control x --id 1 --netns ../x", "not the name of a namespace"),
        ("--name ce1 --control x --id 1 --hello-interval nan", "nan is not a number"),
        ("--name ce1 --control x --id 1 --dead-interval 1", "at least twice --hello-interval"),
    ],
)
def test_a_daemon_explains_a_wrong_flag(arguments, message):
    done = subprocess.run([sys.executable, "-m", "ce", *arguments.split()], capture_output=True, text=True)
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr


@pytest.mark.timeout(1200)  # two builds, which take minutes on a busy machine
def test_an_installed_forz_runs_its_demo_outside_the_checkout(tmp_path, monkeypatch):
    """From a wheel, which must bring all that Forz needs, and then from git."""

    def run(*command, cwd=tmp_path, **options):
        done = subprocess.run(
            command, cwd=cwd, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=600, **options
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def pip(*words):
        """Linux shares the cores by session. Each daemon has its own, and all the workers have one."""
        run(sys.executable, "-m", "pip", "--python", python, *words, start_new_session=True)

    def copy_checkout():
        return shutil.copytree(ROOT, tmp_path / "copy", ignore=shutil.ignore_patterns(".*", "__pycache__"))

    def install_and_try(source):
        pip("install", "--no-compile", source)
        shutil.rmtree(tmp_path / "copy")
        assert run("venv/bin/forz", "--version") == f"forz {__version__}\n"
        shown = " ".join(run("venv/bin/forz", "demo").split())
        assert re.search(r"1 10\.0\.1\.1 \S+ ms 2 198\.51\.100\.9 ", shown)
        assert shown.count("203.0.113.0/24 nhid") == 2

    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)  # only what is imported gets compiled, once
    run(sys.executable, "-m", "venv", "--without-pip", "venv")
    python = tmp_path / "venv/bin/python"
    pip("wheel", "--no-deps", copy_checkout())
    install_and_try(*tmp_path.glob("forz-*.whl"))

    pip("uninstall", "--yes", "forz")
    assert not (tmp_path / "venv/bin/forz").exists()
    copy = copy_checkout()
    for words in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
        run("git", "-c", "user.name=Forz", "-c", "user.email=forz@example.invalid", *words, cwd=copy)
    install_and_try(f"git+file://{copy}")
