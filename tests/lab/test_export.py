"""forz export, and what takes its place from a daemon's socket."""

import json
import shutil
import signal
import tomllib

import tomli_w

from tests.lab.harness import FORZ, PORTS, becomes, eventually, standard


def test_a_router_is_restored_from_its_export_on_blank_machines(build, tmp_path):
    tables = standard(transport="udp") | {"nem": True, "bfd": [{"peer": "10.0.3.2", "key": "q7Zr2mXw"}]}
    tables["ce"]["ce2"] = {"id": 202, "compare_interval": 5}
    tables["fe"]["fe2"] |= {"backend": "ixp", "ports": ["spare"]}
    lab = build(tables)
    text, file = lab.ce2.forz("export").stdout, tmp_path / "router.toml"
    assert "sealed" in text and "q7Zr2mXw" not in text
    file.write_text(text)
    (tmp_path / "lab.toml").write_text(tomli_w.dumps(tables))
    for each in (file, tmp_path / "lab.toml"):
        assert json.loads(lab.ce.forz("--json", "apply", each, "--timeout", 60).stdout)["changes"] == []

    lab.fe2.stop(signal.SIGKILL)
    becomes(lambda: lab.ce.status("fe2")["state"], "lost")
    partial = lab.ce.forz("export")
    assert partial.returncode == 1 and partial.stdout.startswith("# INCOMPLETE") and "fe2" in partial.stderr
    assert tomllib.loads(partial.stdout)["fe"]["fe2"] == {"id": 2, "ports": ["spare", "p1", "p2"]}
    assert lab.ce.forz("export", "--out", file).returncode == 1 and file.read_text() == text

    lab.fe2.start()
    eventually(lambda: lab.ce.status("fe2")["state"] == "in_sync")
    lab.fe2.stop()
    shutil.rmtree(lab.fe2.machine.node.home / "state")  # a new machine, which gets its ports in another order
    lab.fe2.start()
    tables["fe"]["fe2"]["ports"] = ["p2", "p1"]
    (tmp_path / "lab.toml").write_text(tomli_w.dumps(tables))
    assert lab.ce.forz("apply", tmp_path / "lab.toml", "--timeout", 60).returncode == 0
    eventually(lambda: lab.h1.pings("10.0.3.2") and lab.h1.pings("10.0.4.2"))

    for name, element in lab.elements.items():
        assert element.forz("release", name, "--timeout", 60).returncode == 0
    done = lab.ce.forz("--json", "apply", file, "--timeout", 60)
    assert [each["action"] for each in json.loads(done.stdout)["changes"]] == ["assign"] * 4, done.stderr
    becomes(lambda: lab.ce.forz("export").stdout, text)
    assert PORTS[3] in lab.ce.forz("ports").stdout


def test_elements_with_flags_are_exported_and_doctor_finds_its_way_out_of_the_router(build):
    lab = build(ce_flags=["--services", "bgp,ospf", "--norm-rate", "1G"], fe_flags=["--dead-interval", "20"])
    found = tomllib.loads(lab.ce.forz("export").stdout)
    assert found["ce"] == {"ce1": {"id": 201, "norm_rate": "1000000k", "services": ["bgp", "ospf"]}}
    assert (found["data"], found["fe"]["fe1"]) == (
        "data0",
        {"id": 1, "dead_interval": 20, "ports": ["p1", "p2"]},
    )

    def multicast(*words):
        rows = json.loads(lab.ce.attempt([*FORZ, "--json", *words]).stdout)
        return next((each["result"], each["detail"]) for each in rows if each["check"] == "multicast")

    for more in ((), ("--control", "ctl0")):
        becomes(lambda more=more: multicast("--socket", lab.ce.client.path, "doctor", *more)[0], "ok")
    result, detail = multicast("--socket", "/nonexistent", "doctor", "--control", "ctl0")
    assert result == "skipped" and "a router's own namespace" in detail
