"""The benchmarks run and report, for `./run soak benchmarks`. How fast anything is, is not tested."""

import csv
import itertools
import json

import pytest

from tests.lab.harness import forz
from tests.unit.test_results import RECORDING

PNG = b"\x89PNG"
pytestmark = pytest.mark.timeout(1000)


def bench(*arguments):
    return forz("bench", *arguments, timeout=900)  # the longest takes minutes on a busy machine


def test_bench_transport(tmp_path):
    table = tmp_path / "=1+1.txt"
    table.write_text("".join(f"11.{n >> 8}.{n & 255}.0/24\n2001:db8:{n:x}::/48\n" for n in range(1500)))
    done = bench("transport", "--table", table, "--fes", 3, "--runs", 2, "--out", tmp_path, "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result == json.loads((tmp_path / "transport.json").read_text())
    assert (result["routes"], result["multicast_vs_tcp"] > 0, result["machine"]["cores"] > 0) == (
        3000,
        True,
        True,
    )
    sizes = {
        (row["transport"], row["fes"]): row["wire_bytes"]
        for row in result["results"]
        if row["sweep"] == "fes"
    }
    assert sizes["tcp", 3] > 2.5 * sizes["tcp", 1]
    assert sizes["udp", 3] < 1.5 * sizes["udp", 1]
    assert result["wire_bytes_per_route"] == round(sizes[result["best_multicast"], 3] / 3000, 2)
    assert any(
        row["log_repairs"] + row["norm_nacks"] + row["tcp_retransmits"]
        for row in result["results"]
        if row["loss"]
    )
    with (tmp_path / "transport.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert (len(rows), rows[0]["table"]) == (len(result["results"]), "'=1+1.txt")
    assert [plot.read_bytes()[:4] for plot in tmp_path.glob("transport-*.png")] == [PNG] * 5


def test_bench_install(tmp_path):
    table = tmp_path / "table"
    table.write_text(
        "default via 192.0.2.1\n127.0.0.0/8\n"
        + "".join(f"11.0.{n}.0/24\n2001:db8:{n:x}::/48\n" for n in range(250))
    )
    done = bench("install", "--table", table, "--fes", 2, "--runs", 1, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "1 prefixes are reserved" in done.stderr
    assert "501 routes (table)" in done.stdout
    measured = {
        (row["job"], row["system"]) for row in json.loads((tmp_path / "install.json").read_text())["results"]
    }
    jobs, systems = ("live", "single", "join", "withdraw"), ("kernel", "forz", "bird", "frr")
    assert measured == {(job, system) for job in jobs for system in systems} - {("join", "kernel")}
    assert (tmp_path / "install.png").read_bytes()[:4] == PNG


def test_bench_forward(tmp_path):
    done = bench("forward", "--routes", 3000, "--runs", 1, "--seconds", 0.2, "--out", tmp_path, "--json")
    assert done.returncode == 0, done.stderr
    rows = {row["system"]: row for row in json.loads(done.stdout)["results"]}
    assert list(rows) == ["linux", "kernel", "pcap", "bpf", "x10"]
    assert all(
        row[key] > 0 for row in rows.values() for key in ("seconds", "packets_per_second", "tcp_gbit_s")
    )
    assert (rows["bpf"]["fast_share"] > 0.9, rows["bpf"]["nanoseconds"] > 0) == (True, True)


def result_of(name, options, out):
    done = bench(name, *options.split(), "--out", out)
    assert done.returncode == 0, done.stderr
    assert (out / f"{name}.png").read_bytes()[:4] == PNG
    return json.loads((out / f"{name}.json").read_text())


def test_bench_bgp(tmp_path):
    result = result_of(
        "bgp", "--routes 4000 --processes 4 --packing 5 --method balanced,contiguous", tmp_path
    )
    assert [row["method"] for row in result["results"]] == ["plain", "balanced", "contiguous"]
    assert {sum(row["process_routes"]) for row in result["results"]} == {result["routes"]}
    assert result["busiest_cpu_ratio"] > 0


def test_bench_bfd(tmp_path):
    result = result_of("bfd", "--interval 100 --cuts 2 --sessions 20 --seconds 0.2 --routes 1000", tmp_path)
    assert [row["system"] for row in result["results"]] == ["forz", "frr", "bird"]
    assert result["worst_detect_ms"] >= result["median_detect_ms"] > 0 < result["sessions_held"]
    assert all(row["latency_ms"] >= row["delay_ms"] for row in result["latency"])


def test_bench_protection(tmp_path):
    result = result_of("protection", "--interval 100 --cuts 2 --policy rate --seconds 0.5", tmp_path)
    assert result["worst_gap_ms"] >= result["median_gap_ms"] > 0 < result["oam_share"]
    assert [step["to_mbps"] for step in result["scenario"]] == [70, 140, 30, 140, 70, 30, 140]
    assert (tmp_path / "protection-rate.png").read_bytes()[:4] == PNG


def test_sweeps_of_size_and_loss(tmp_path):
    options = "--sizes 100,1000 --loss 0,0.5 --runs 1"
    result = result_of("install", f"{options} --system forz --transport tcp,udp", tmp_path)
    cases = {(row["transport"], row["size"], row["loss"]) for row in result["results"]}
    assert cases == set(itertools.product(("tcp", "udp"), (100, 1000), (0, 0.5)))
    assert (tmp_path / "install-loss.pdf").exists() and result["versions"]["bird"]
    done = bench("transport", *options.split(), "--fes", 2, "--transport", "udp", "--out", tmp_path, "--json")
    rows = json.loads(done.stdout)["results"]
    assert [(row["size"], row["loss"]) for row in rows] == [(100, 0), (1000, 0), (1000, 0), (1000, 0.5)]
    assert rows[1]["wire_bytes"] > 2 * rows[0]["wire_bytes"]


def test_a_replay_with_every_transport(tmp_path):
    (tmp_path / "updates").write_bytes(RECORDING)
    done = bench(
        "install", "--replay", tmp_path / "updates", "--speed", 2, "--transport", "all", "--out", tmp_path
    )
    assert done.returncode == 0, done.stderr
    result = json.loads((tmp_path / "replay.json").read_text())
    assert (result["changes"], len(result["results"])) == (5, 4)
    assert all(row["worst_lag_ms"] >= row["median_lag_ms"] > 0 for row in result["results"])


def test_bench_scale(tmp_path):
    result = result_of("scale", "--fes 2 --ports 2,5 --seconds 1", tmp_path)
    assert [(row["ports"], row["lost"]) for row in result["results"]] == [(4, 0), (10, 0)]
    assert all(row["port_down_cpu"] > 0 and row["idle_cores"] > 0 for row in result["results"])


def test_bench_failover(tmp_path):
    rows = result_of("failover", "--routes 2000", tmp_path)["results"]
    assert [(row["job"], row["lost"], row["flapped"], row["rewritten"]) for row in rows] == [
        ("bgpd", 0, 0, 0),
        ("ce", 0, 0, 0),
        ("lead", 0, 0, 0),
        ("manager", 0, 2, 0),
    ]


def test_bench_convergence(tmp_path):
    rows = result_of("convergence", "--routes 2000 --runs 2", tmp_path)["results"]
    assert [row["job"] for row in rows] == ["carrier", "carrier", "flap", "bfd", "bfd"]
    assert [row["job"] for row in rows if row["cpu_over_dump"]] == ["flap"]
    assert all(len(row["samples"]) == 2 for row in rows)
