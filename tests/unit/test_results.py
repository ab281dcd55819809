"""What benchmarks write, how two results are compared, and recorded UPDATEs."""

import gzip
import json
import random
import struct

import pytest

from forz.errors import ForzError
from nem.bench import archive, compare, plots, report, updates


def result(times, **more):
    rows = [
        {
            "job": "live",
            "system": "forz",
            "transport": "tcp",
            **report.summarise([{"seconds": t} for t in times]),
        }
    ]
    about = {
        "benchmark": "install",
        "machine": report.machine(),
        "table": "<b>$x$",
        "warnings": [],
        "transport": "tcp",
    }
    when = {"date": "2026-01-01T00:00:00+00:00", "command": "forz", "versions": {}}
    return about | when | {"routes": 9, "runs": len(times), "results": rows} | more


def write(out, found, chart="install"):
    return archive.write(
        out, found, [plots.Chart(chart, found["table"], "", [("a", "b", found["results"][0])])]
    )


def test_no_run_overwrites_another_or_leaves_its_plots_beside_the_next(tmp_path):
    for name in ("install.json", "install-loss.png", "install-notes.csv"):
        (tmp_path / name).write_text("from before")
    first, second = write(tmp_path, result([1, 2, 3]), "install-size"), write(tmp_path, result([4, 5, 6]))
    assert {each.name for each in tmp_path.iterdir() if each.is_file()} == {
        *(f"install.{ending}" for ending in ("json", "csv", "html", "png", "svg", "pdf")),
        *("install-samples.csv", "install-notes.csv"),
    }
    medians = [
        json.loads((each / "install.json").read_text())["results"][0]["seconds"]
        for each in (first, second, tmp_path)
    ]
    assert medians == [2, 5, 5]
    assert [each.read_text() for each in tmp_path.glob("*/install-loss.png")] == ["from before"]
    assert len((first / "install-samples.csv").read_text().splitlines()) == 4
    page = (second / "install.html").read_text()
    assert "<b>" not in page and "&lt;b&gt;" in page and 'src="data:' in page and "http" not in page


def test_noise_is_seldom_called_a_difference_and_a_large_change_always():
    draw = random.Random(1)

    def verdicts(runs, factor):
        pairs = ([[draw.gauss(mean, 0.03) for _ in range(runs)] for mean in (1, factor)] for _ in range(500))
        return [compare.verdict(*pair) for pair in pairs].count(compare.DIFFERS)

    assert verdicts(3, 1) < 10 > verdicts(10, 1) and verdicts(5, 1.3) == 500
    assert compare.verdict([1], [9]) == compare.TOO_FEW


def test_a_result_is_compared_with_one_of_the_first_release(tmp_path):
    old = result([1, 1.01, 1.02], table="other")
    for key in ("samples", "transport"):
        del old["results"][0][key]
    for name, each in (
        ("a", old),
        ("b", result([2, 2.01, 2.02])),
        ("c", result([1], benchmark="bgp")),
        ("d", []),
    ):
        (tmp_path / name).write_text(json.dumps(each))
    found = compare.compare(tmp_path / "a", tmp_path / "b")
    assert [(each["case"], each["change"], each["verdict"]) for each in found["figures"]] == [
        ("live forz tcp", 0.9901, "differs")
    ]
    assert list(found["circumstances"]) == ["table"]
    for name, why in (("c", "of bench bgp"), ("d", "not the JSON"), (".", "holds 0 results")):
        with pytest.raises(ForzError, match=why):
            compare.compare(tmp_path / "a", tmp_path / name)


def update(when, withdrawn=b"", attributes=b"", announced=b"", peer=1, subtype=4, microseconds=None):
    body = len(withdrawn).to_bytes(2) + withdrawn + len(attributes).to_bytes(2) + attributes + announced
    head = bytes(4 if subtype == 1 else 8) + bytes([0, 0, 0, 1, 192, 0, 2, peer]) + bytes(4)
    record = head + b"\xff" * 16 + (19 + len(body)).to_bytes(2) + b"\2" + body
    record = record if microseconds is None else microseconds.to_bytes(4) + record
    return struct.pack("!IHHI", when, 16 if microseconds is None else 17, subtype, len(record)) + record


SIX = bytes([32, 0x20, 1, 0xD, 0xB8])
RECORDING = (
    update(100, announced=bytes([16, 11, 1, 23, 11, 2, 3]), subtype=1)
    + update(
        100, attributes=bytes([0x90, 14, 0, 26, 0, 2, 1, 16]) + bytes(17) + SIX, peer=2, microseconds=500_000
    )
    + update(101, announced=bytes([33, 1, 2, 3, 4, 5]))
    + update(102, withdrawn=bytes([0, 0, 0, 7, 16, 11, 1]), subtype=9)
    + update(101, attributes=bytes([0x80, 15, 8, 0, 2, 1]) + SIX)
)


def test_recorded_updates(tmp_path):
    (tmp_path / "file").write_bytes(gzip.compress(RECORDING + RECORDING[:20]))
    changes, warnings = updates.read(tmp_path / "file")
    assert [(each.time, str(each.prefix), each.peer) for each in changes] == [
        (0, "11.1.0.0/16", 0),
        (0, "11.2.2.0/23", 0),
        (0.5, "2001:db8::/32", 1),
        (2, "11.1.0.0/16", None),
        (2, "2001:db8::/32", None),
    ]
    assert "cut off" in warnings[0] and "1 damaged" in warnings[1]
