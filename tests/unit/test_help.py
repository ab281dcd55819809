"""Each command's help has an example, and each example is a right command line."""

import shlex

import pytest
import typer.main

from forz.errors import ForzError
from nem.cli import app
from nem.commands.examples import EXAMPLES
from nem.files import router
from nem.files.tomlfile import Section


def commands(command, path="forz"):
    yield path, command
    for name, each in getattr(command, "commands", {}).items():
        yield from commands(each, f"{path} {name}")


COMMANDS = dict(commands(typer.main.get_command(app)))


def test_every_command_has_an_example():
    assert [path for path, each in COMMANDS.items() if f"\n  {path}" not in (each.epilog or "")] == []


@pytest.mark.parametrize("example", EXAMPLES)
def test_the_parser_takes_it(example):
    path = max((each for each in COMMANDS if f"{example} ".startswith(f"{each} ")), key=len)
    words = shlex.split(example.removeprefix(path).partition("|")[0])
    assert not hasattr(COMMANDS[path], "commands") and COMMANDS[path].make_context(path, words)


def test_the_backend_bpf_points_to_ixp():
    with pytest.raises(ForzError, match=r"no backend 'bpf'\. For BPF, choose the backend ixp"):
        router.read(Section({"backend": "BPF"}, "file"))
