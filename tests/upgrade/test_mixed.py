"""What a router says and does while it has an FE of the first release."""

from tests.lab.harness import becomes, eventually, running, standard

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


def test_once_the_last_element_encrypts_a_released_one_needs_the_operators_leave(release, monkeypatch):
    def run_as(command):
        lab.fe2.stop()
        lab.fe2.element.command = command
        lab.fe2.start()

    def released(role):
        return [str(release.bin / f"forz-{role}")]

    def stances():
        return [each.status()["encryption"] for each in (lab.ce, lab.fe1)]

    monkeypatch.delenv("PYTHONPATH", raising=False)
    with running(standard(), start=False) as lab:
        today, lab.fe2.element.command = lab.fe2.element.command, released
        lab.lab.start()
        assert stances() == ["partial", "partial"]
        assert "fe2: its version of Forz cannot encrypt" in lab.ce.forz("status").stdout
        eventually(lambda: lab.h1.pings("10.0.3.2"))
        assert not any(lab.fe2.status()["counters"]["rejected"].values())

        run_as(today)
        becomes(stances, ["required", "required"])
        run_as(released)
        lab.ce.restart()
        eventually(lambda: "fe2 is refused, because" in lab.ce.forz("status").stdout)
        assert stances() == ["required", "required"]
        assert [each["name"] for each in lab.fe2.status()["elements"]] == ["fe2"]

        lab.ce.element.arguments.append("--allow-plaintext")
        lab.ce.restart()
        becomes(stances, ["partial", "partial"])
        eventually(lambda: lab.h1.pings("10.0.3.2"))
