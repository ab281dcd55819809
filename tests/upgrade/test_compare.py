"""The comparisons can fail. Each case has what a release showed, a later version, and what is lost."""

import sys
import types
from dataclasses import dataclass

import pytest

from tests.upgrade import compare
from tests.upgrade.programs import describe_api


@pytest.mark.parametrize(
    ("old", "new", "lost"),
    [
        ({"a": [{"b": 1}]}, {"a": [{"b": 2, "more": 3}], "more": None}, []),
        ({"a": [{"b": 1}]}, {"a": [{"c": 1}]}, [".a[].b (integer)"]),
        ({"a": ["x"]}, {"a": []}, [".a[] (text)"]),
        ({"a": []}, {"a": {}}, [".a (list)"]),
        ({"a": 1}, {"a": "1"}, [".a (integer)"]),
        ({"a": 1}, {"a": 1.0}, [".a (integer)"]),
        ({"a": True}, {"a": 1}, [".a (boolean)"]),
        ({"a": 1.5}, {"a": None}, [".a (number)"]),
        ([{"a": 0}, {"a": 0.5}], [{"a": 0.0}], []),
        ({"a": 1.5}, {"a": 2}, []),
        ({"a": None}, {"a": 1}, []),
        ({"a": None}, {}, [".a (null)"]),
    ],
)
def test_json_fields(old, new, lost):
    assert compare.lost_fields(old, new) == lost


PAGE = '# TYPE forz_routes gauge\nforz_routes{element="fe1"} 7.0\nforz_in_sync 1.0\n'


@pytest.mark.parametrize(
    ("before", "after", "lost"),
    [
        ("7.0", "8.0\nforz_more 1.0", []),
        ("{", '{family="ipv4",', []),
        ("forz_in_sync", "forz_synced", ["forz_in_sync{}"]),
        ("element=", "name=", ['forz_routes{element="fe1"}']),
        ("fe1", "1", ['forz_routes{element="fe1"}']),
        ("gauge", "counter", ["forz_routes gauge"]),
    ],
)
def test_metrics(before, after, lost):
    assert compare.lost_series(PAGE, PAGE.replace(before, after)) == lost


@pytest.mark.parametrize(
    ("old", "new", "lost"),
    [
        ({"fes": [{"id": 1}]}, {"fes": [{"id": 2}, {"id": 1, "more": 0}], "more": 0}, []),
        ({"fes": [{"id": 1}, {"id": 2}]}, {"fes": [{"id": 1}]}, ['.fes no longer has {"id": 2}']),
        ({"p1": {"mtu": 1600}}, {"p1": {"mtu": 1500}}, [".p1.mtu was 1600, and is 1500"]),
        ({"p1": {"mtu": 1600}}, {}, [".p1 is gone"]),
        ({"declared": '{"a": 1, "b": 2}'}, {"declared": '{"b":2}'}, [".declared.a is gone"]),
    ],
)
def test_stored_files(old, new, lost):
    assert compare.lost_content(old, new) == lost


HELP = """Options:
  --format <text|dot>  How to draw it.
  --backend {kernel,pcap}
                       What forwards. See --json.
  -h, --help           Show this.

Commands:
  status  Each element's
          state.
  hold-on Routes.
"""


@pytest.mark.parametrize(
    ("before", "after", "lost"),
    [
        ("  -h,", "  --more N  More.\n  -h,", []),
        ("<text|dot>", "[text|svg|dot]", []),
        ("See --json.", "", []),
        ("-h, ", "", ["forz -h"]),
        ("--help ", "--help N", ["forz --help", "forz -h"]),
        ("kernel,pcap", "kernel,ixp", ["forz --backend pcap"]),
        ("--format", "--as", ["forz --format VALUE", "forz --format dot", "forz --format text"]),
    ],
)
def test_flags(before, after, lost):
    assert compare.lost_commands({"forz": HELP}, {"forz": HELP.replace(before, after)}) == lost


def test_commands():
    assert compare.subcommands(HELP) == ["status", "hold-on"]
    assert compare.lost_commands({"forz": "", "forz hold": ""}, {"forz": "", "forz new": ""}) == ["forz hold"]


MODULE = """
class Port:
    name: str
    def set(self, prefix, *via, metric=0): ...
    def get(self, first, second=1): ...
    def _private(self): ...
class Error(Exception): ...
@dataclass
class Lsp: ...
"""


@pytest.mark.parametrize(
    ("before", "after", "lost"),
    [
        ("second=1", "second=1, third=2", []),
        ("_private", "more", []),
        ("def set", "def put", ["api.Port.set is gone"]),
        ("name: str", "title: str", ["api.Port.name is gone"]),
        ("metric=0", "metric=1", ["api.Port.set: the default of metric was 0, and is 1"]),
        ("metric=0", "metric", ["api.Port.set: the default of metric was 0, and is None"]),
        ("metric=0", "metric=0, table", ["api.Port.set: table is new, and required"]),
        ("*via", "*", ["api.Port.set: via is gone"]),
        ("*via", "port='', *via", ["api.Port.set: via has moved"]),
        ("second=1", "*, second=1", ["api.Port.get: second has moved"]),
        (
            "first,",
            "first, /,",
            [f"api.Port.get: {n} can no longer be given by name" for n in ("first", "self")],
        ),
        ("(Exception)", "(BaseException)", ["api.Error as a subclass of Exception is gone"]),
        ("@dataclass", "", ["api.Lsp as a dataclass is gone"]),
    ],
)
def test_python_names(monkeypatch, before, after, lost):
    def described(source):
        module = types.ModuleType("api")
        module.dataclass = dataclass
        monkeypatch.setitem(sys.modules, "api", module)
        exec(source, vars(module))
        return describe_api.describe(module)

    assert compare.lost_names(described(MODULE), described(MODULE.replace(before, after))) == lost
