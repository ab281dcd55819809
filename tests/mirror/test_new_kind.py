"""A kind is one module and one line.

An older element is played by a copy of the package that lacks the line.
"""

import shutil
from pathlib import Path

import pytest

from tests.lab.harness import becomes, eventually, running, standard

ROOT = Path(__file__).parents[2]
LABEL = "prefix 2001:db8::/32 label 99"


@pytest.fixture
def older(tmp_path):
    table = shutil.copytree(ROOT / "forz", tmp_path / "forz") / "mirror/kinds.py"
    table.write_text(table.read_text().replace("    address_label.AddressLabels(),\n", ""))
    return f"{tmp_path}:{ROOT}"


def holders(lab):
    return {name for name, each in lab.elements.items() if LABEL in each.run("ip addrlabel")}


def verdicts(lab):
    return {fe["name"]: fe["verdict"] for fe in lab.ce1.client.call("verify")["fes"]}


def test_it_is_shared_mirrored_mended_and_verified_and_an_older_element_is_named(older, monkeypatch):
    tables = standard() | {"dead_interval": 30}
    tables["ce"]["ce2"] = {"id": 202}
    with running(tables) as lab:
        lab.ce2.ip(f"addrlabel add {LABEL}")
        becomes(lambda: holders(lab), set(lab.elements), 60)
        lab.settle()
        lab.fe1.ip(f"addrlabel del {LABEL}", "addrlabel add prefix 2001:db8:7::/48 label 7")
        lab.ce1.client.call("verify")
        eventually(lambda: lab.fe1.run("ip addrlabel").count("2001:db8") == 1 and "fe1" in holders(lab), 60)
        eventually(lambda: "address label 99 for 2001:db8::/32" in lab.fe1.log)
        becomes(lambda: verdicts(lab), {"fe1": "agrees", "fe2": "agrees"}, 60)

        monkeypatch.setenv("PYTHONPATH", older)
        lab.fe2.restart()
        lab.ce2.restart()
        becomes(lambda: verdicts(lab), {"fe1": "agrees", "fe2": "differs"}, 60)
        becomes(lambda: lab.ce1.status("fe2")["state"], "incomplete", 60)
        assert "address-label" in lab.ce1.status("fe2")["errors"][0]["object"]
        eventually(lambda: "address-label" in lab.ce1.status("ce2")["warnings"][0])
        lab.ce1.ip(f"addrlabel del {LABEL}", "address add 192.0.2.1/32 dev lo")
        eventually(lambda: all("192.0.2.1" in each.run("ip address") for each in lab.elements.values()), 60)
        becomes(lambda: verdicts(lab), {"fe1": "agrees", "fe2": "agrees"}, 60)
        assert "fe1" not in holders(lab)
