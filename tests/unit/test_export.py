"""forz lab export, without an engine. tests/docker runs what it writes."""

import ipaddress
from pathlib import Path

import pytest
import yaml

from nem.files import router
from nem.files.tomlfile import Section
from nem.lab import spec
from tests.lab.harness import forz

ROOT = Path(__file__).parents[2]
LABS = [*sorted((ROOT / "nem/lab").glob("*.toml")), ROOT / "tests/docker/mixed.toml"]


def test_the_shipped_stack_is_the_export_of_its_lab_file():
    """Without --force, it refuses to change any file."""
    before = sorted((ROOT / "docker").rglob("*"))
    done = forz("lab", "export", ROOT / "docker/lab.toml", "--out", ROOT / "docker")
    assert done.returncode == 0, done.stderr
    assert sorted((ROOT / "docker").rglob("*")) == before


@pytest.mark.parametrize("file", LABS, ids=lambda file: file.stem)
def test_every_node_and_cable_is_exported(file, tmp_path):
    lab = spec.parse(Section.read(file, "lab file"))
    for form in ("compose", "containerlab"):
        done = forz("lab", "export", file, "--format", form, "--out", tmp_path)
        assert done.returncode == 0, done.stderr
    stack = yaml.safe_load((tmp_path / "compose.yaml").read_text())
    topology = yaml.safe_load((tmp_path / f"{lab.name}.clab.yml").read_text())["topology"]
    assert stack["services"].keys() == topology["nodes"].keys() >= {*lab.elements, *lab.hosts}
    links = [(set(link["endpoints"]), link["mtu"]) for link in topology["links"]]
    for cable in lab.cables:
        assert (set(map(":".join, cable.ends)), cable.mtu) in links
    subnets = [
        ipaddress.ip_network(each["ipam"]["config"][0]["subnet"]) for each in stack["networks"].values()
    ]
    assert not any(one.overlaps(other) for n, one in enumerate(subnets) for other in subnets[:n])
    members = {}
    for each in tmp_path.glob("config/*router.toml"):
        members |= router.read(Section.read(each, "router file"))
    assert {name: (each.id, each.ports) for name, each in members.items()} == {
        name: (each.id, each.ports) for name, each in lab.elements.items()
    }


def test_an_edited_file_is_kept_and_a_bad_flag_is_named(tmp_path):
    export = "lab", "export", ROOT / "docker/lab.toml", "--out", tmp_path
    assert forz(*export).returncode == 0
    (tmp_path / "config/ce1.conf").write_text("mine")
    for flags, said in (
        ((), "ce1.conf exists and differs"),
        (("--subnet", "10.0.0.0/24"), "too small"),
        (("--subnet", "fd00::/64"), "takes an IPv4 subnet"),
    ):
        done = forz(*export, *flags)
        assert (done.returncode, said in done.stderr) == (1, True), done.stderr
    assert (tmp_path / "config/ce1.conf").read_text() == "mine"
    assert "Choose another --subnet" in forz(*export, "--force", "--subnet", "198.18.0.0/16").stderr
