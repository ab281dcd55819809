"""The alert rules and the dashboard's queries, against a Prometheus that scrapes a lab."""

import json
import re
import signal
import subprocess
import urllib.parse
import urllib.request
from pathlib import Path

import yaml

from tests.lab.harness import PORTS, becomes, eventually, running, standard

SHIPPED = Path(__file__).parents[2] / "monitoring"
CE = "127.0.0.1:9470"


def ask(lab, path, **query):
    address = f"http://127.0.0.1:9090/api/v1/{path}?{urllib.parse.urlencode(query)}"
    with lab.ce.machine.node.entered(), urllib.request.urlopen(address) as page:
        return json.load(page)["data"]


def alerts(lab):
    """Pending or firing, each with what it is about."""
    labels = (each["labels"] for each in ask(lab, "alerts")["alerts"])
    return {
        (each["alertname"], each.get("name") or each.get("element") or each.get("peer")) for each in labels
    }


def test_every_query_finds_its_series_and_faults_raise_their_alerts(tmp_path):
    rules = SHIPPED / "alerts.yml"
    subprocess.run(["promtool", "check", "rules", rules], check=True)
    job = {"job_name": "forz", "static_configs": [{"targets": [CE]}]}
    every = dict.fromkeys(("scrape_interval", "scrape_timeout"), "4s") | {"evaluation_interval": "1s"}
    config = {"global": every, "rule_files": [str(rules)], "scrape_configs": [job]}
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
    tables = standard(ce_flags=["--metrics", "9470"])
    tables["host"]["h2"]["forwarding"] = True
    tables["fe"]["fe1"]["backend"] = "pcap"
    tables["bfd"] = [{"peer": "10.0.2.2", "echo_ms": 100, "control": False}, {"peer": "10.0.1.2"}]
    tables["mpls"] = {"lsp": [{"name": "alone", "port": PORTS[1], "send": 100, "receive": 101}]}
    with running(tables) as lab:
        files = f"--config.file={tmp_path}/prometheus.yml --storage.tsdb.path={tmp_path}/data"
        lab.ce.machine.spawn(f"prometheus {files} --web.listen-address=127.0.0.1:9090")
        eventually(
            lambda: "Ready" in lab.ce.machine.attempt("busybox wget -qO- 127.0.0.1:9090/-/ready").stdout
        )
        queries = [
            target["expr"].replace("$ce", CE).replace("$__rate_interval", "20s")
            for panel in json.loads((SHIPPED / "dashboard.json").read_text())["panels"]
            for target in panel["targets"]
        ]
        queries += set(re.findall(r"forz_\w+", rules.read_text()))
        becomes(lambda: [each for each in queries if not ask(lab, "query", query=each)["result"]], [], 90)
        assert {rule["health"] for rule in ask(lab, "rules")["groups"][0]["rules"]} == {"ok"}
        with lab.traffic():  # 500 packets a second, of 46 bytes
            sent = f'rate(forz_port_tx_bytes_total{{name="{PORTS[3]}"}}[12s])'
            eventually(lambda: 5_000 < float(ask(lab, "query", query=sent)["result"][0]["value"][1]) < 25_000)

        known = {("ForzBfdDown", "10.0.1.2"), ("ForzLspDown", "alone")}
        becomes(lambda: alerts(lab), known)
        for state in ("down", "up") * 2 + ("down",):
            lab.h4.ip(f"link set eth0 {state}")
        becomes(lambda: alerts(lab) - known, {("ForzPortDown", PORTS[4]), ("ForzPortFlapping", PORTS[4])})
        lab.fe2.stop(signal.SIGKILL)
        eventually(lambda: {("ForzNotInSync", None), ("ForzElementLost", "fe2")} <= alerts(lab))
        list(lab.ce.client.stream("drain", name="fe2", on=True))
        known |= {("ForzNotInSync", None), ("ForzLeftDrained", "fe2"), ("ForzPortFlapping", PORTS[4])}
        becomes(lambda: alerts(lab), known)
        lab.ce.stop()
        eventually(lambda: ("ForzCeUnreachable", None) in alerts(lab))
