"""The commands of docs/start.md, as they stand there."""

import re
import subprocess
import sys
from pathlib import Path

from tests.lab.harness import eventually

ROOT = Path(__file__).parents[2]
ONLY_LOOKS = ("ping", "verify", "trace", "status")
PRIVATE = "mkdir -p /run/forz /run/netns; mount -t tmpfs none /run/forz; mount -t tmpfs none /run/netns"
"""The page names no lab, so it must see none but its own."""


def steps():
    """Each block of commands, with the lines that the page says it prints."""
    page = (ROOT / "docs/start.md").read_text()
    return re.findall(r"^```sh\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", page, re.M | re.S)


def test_the_isp_edge_is_operated_as_the_first_page_says(tmp_path):
    holder = subprocess.Popen(
        ["unshare", "--mount", "sh", "-ec", f"{PRIVATE}; echo; read _"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )

    def run(script):
        start = f"cd {tmp_path}; PATH={Path(sys.executable).parent}:$PATH\n"
        command = [
            "nsenter",
            f"--mount=/proc/{holder.pid}/ns/mnt",
            "bash",
            "-eo",
            "pipefail",
            "-c",
            start + script,
        ]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, f"{script}\n{done.stdout}{done.stderr}"
        return done.stdout + "\n"

    with holder:
        assert holder.stdout.readline()
        try:
            printed = ""
            for script, shown in steps():
                said = ""
                for command in re.findall(r"(?:.* &\n)?.+", script):
                    is_repeatable = any(word in command for word in ONLY_LOOKS)
                    said += eventually(lambda c=command: run(c), 90) if is_repeatable else run(command)
                assert [line for line in shown.splitlines() if line not in said] == [], said
                printed += said
            assert "fe1-p1\t198.51.100.9\t64\nfe2-p1\t198.51.100.9\t63\n" in printed
        finally:
            run("forz lab down")
