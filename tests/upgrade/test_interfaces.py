"""Every command, flag and public Python name of a release is still there. No daemon runs here."""

import pytest

from tests.upgrade import compare, reports
from tests.upgrade.releases import TODAY, install

MODULES = ("forz.api", "forz.client", "forz.dissector")


def test_every_command_and_flag_is_still_there(release):
    old = reports.help_pages(release)
    assert "--format VALUE" in compare.flags(old["forz lab graph"]), "the pages were not understood"
    assert "--backend ixp" in compare.flags(old["forz-fe"]), "the pages were not understood"
    assert compare.lost_commands(old, reports.help_pages(TODAY)) == []


def test_the_rolling_upgrade_compares_every_command_that_has_json(release):
    """But for the benchmarks, which take minutes."""
    asked = [f"forz {each} " for each in reports.ON_ANY + reports.ON_A_CE + reports.BY_NEM]
    for command, page in reports.help_pages(release).items():
        if "--json" in compare.flags(page) and command != "forz" and not command.startswith("forz bench "):
            assert any(each.startswith(f"{command} ") for each in asked), f"add '{command}' to reports.py"


def test_errors_have_the_same_exit_codes(release, tmp_path):
    missing = str(tmp_path / "missing")
    wrong = [["--no-such-flag"], ["--version"]]
    lines = {
        "forz": [
            *wrong,
            ["no-such-command"],
            ["trace", "--socket", missing],
            ["status", "--socket", missing],
            ["wait", "--socket", missing, "--timeout", "-1"],
            ["lab", "graph", missing],
            ["keygen", str(tmp_path)],
        ],
        "forz-ce": [*wrong, ["--name", "ce1"]],
        "forz-fe": [*wrong, ["--name", "fe1"]],
    }
    for script, words in lines.items():
        old, new = ([each.code for each in version.run_all(words, script)] for version in (release, TODAY))
        assert new == old, script


def test_every_public_python_name_and_signature_is_still_there(release):
    old, new = (version.python("describe_api.py", *MODULES) for version in (release, TODAY))
    for name in ("forz.api.Router.set_route", "forz.client.Client.call", "forz.dissector.ForzLog.epoch"):
        assert old[name]["public"], "the modules were not understood"
    assert compare.lost_names(old, new) == []


def test_a_release_that_is_not_in_the_history_fails_with_advice(tmp_path):
    with pytest.raises(
        pytest.fail.Exception, match=r"(?s)cannot install release 9\.9: .*git fetch --unshallow"
    ):
        install("9.9", "9" * 40, tmp_path)
