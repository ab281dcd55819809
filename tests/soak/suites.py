"""Jobs that are pytest files. No such file's name starts with test_, so `./run test` passes them by."""

import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree


def run(file, only=""):
    """pytest's own output goes to stderr. To run no test is a fault too."""
    with tempfile.TemporaryDirectory() as scratch:
        report = Path(scratch, "report.xml")
        command = [sys.executable, "-m", "pytest", "--quiet", f"--junitxml={report}", "-k", only, file]
        status = subprocess.run(command, stdout=sys.stderr).returncode
        cases = list(ElementTree.parse(report).iter("testcase")) if report.exists() else []
    failures = {
        case.get("name"): fault.get("message")
        for case in cases
        for fault in case
        if fault.tag in ("failure", "error")
    }
    return {"ok": status == 0, "passed": len(cases) - len(failures), "failures": failures}


def benchmarks(only):
    """Every forz bench command at a small size: it must run, and report all that it should."""
    return run(Path(__file__).with_name("benchmarks.py"), only)


def upgrade():
    """The upgrade from each release, with the lead CE last and the udp transport."""
    return run(Path(__file__).with_name("upgrade.py"))


def large():
    """256 BGP peers on sharded BGP, and 500 of bfdd's sessions through monitoring and restarts."""
    return run(Path(__file__).with_name("large.py"))


def many_fes():
    """One run of the simulation with 256 FEs."""
    return run(Path(__file__).with_name("many_fes.py"))
