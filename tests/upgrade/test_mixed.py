"""What a router says while it has an FE that is too old for its configuration."""

from tests.lab.harness import becomes, running, standard

FILTER = "table inet t { chain c { type filter hook forward priority 0; ip daddr 10.0.3.2 drop; }; }\n"


def test_a_released_fe_that_cannot_filter_is_named_and_fails_verify(release, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    with running(standard(), start=False) as lab:
        lab.fe2.element.command = lambda role: [str(release.bin / f"forz-{role}")]
        lab.lab.start()
        assert lab.ce.forz("verify").returncode == 0

        lab.ce.run("nft -f -", FILTER)
        becomes(lambda: [lab.ce.status(fe)["state"] for fe in ("fe1", "fe2")], ["in_sync", "incomplete"])
        assert "table inet t" in lab.ce.forz("status").stdout
        assert lab.ce.forz("verify").returncode == 1
        assert not lab.h1.pings("10.0.3.2")

        lab.ce.run("nft flush ruleset")
        lab.settle()
        assert lab.ce.forz("verify").returncode == 0
