"""Runs unchanged FRR or BIRD in a node."""

import re
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

from forz.errors import ForzError
from nem.lab.node import Node, last_words, wait_for
from nem.lab.spec import Config

DATA_PLANE, BIRD_SOCKET = "run/frr/dataplane.sock", "run/bird/bird.ctl"
_FRR = Path("/usr/lib/frr")
_DAEMONS = {
    "bgpd": r"router bgp\b",
    "ospfd": r"(router|ip) ospf\b",
    "ospf6d": r"(router|ipv6) ospf6\b",
    "isisd": r"router isis\b",
    "ripd": r"router rip\b",
    "ripngd": r"router ripng\b",
    "babeld": r"router babel\b",
    "vrrpd": r"vrrp\b",
    "eigrpd": r"router eigrp\b",
    "ldpd": r"mpls ldp\b",
    "pimd": r"(ip (pim|igmp)|router pim)\b",
    "pim6d": r"(ipv6 (pim|mld)|router pim6)\b",
    "fabricd": r"router openfabric\b",
    "nhrpd": r"ip(v6)? nhrp\b",
    "pathd": r"traffic-eng\b",
    "pbrd": r"pbr-map\b",
    "bfdd": r"(.* )?bfd\b",
    "staticd": r"ip(v6)? route\b",
}
_BIRD_BASICS = {
    r"log\b": "log stderr { info, warning, error, fatal };",
    r"protocol\s+device\b": "protocol device {}",
}


def require(tools: dict[str, str]) -> None:
    """`tools` has the Debian package for each command."""
    if missing := {tool: package for tool, package in tools.items() if not shutil.which(tool)}:
        packages = " ".join(sorted(set(missing.values())))
        raise ForzError(f"this needs {', '.join(missing)}. On Debian or Ubuntu: apt install {packages}")


def tools(config: Config) -> dict[str, str]:
    return ({"vtysh": "frr"} if config.frr else {}) | ({"bird": "bird2"} if config.bird else {})


def check(node: str, config: Config) -> None:
    """Have the daemons' own parsers read the configuration."""
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "config")
        Path(scratch, "vtysh.conf").touch()
        for key, text, command in (
            ("frr", config.frr, ["vtysh", "--config_dir", scratch, "--dryrun", "-f", str(file)]),
            ("bird", config.bird and complete_bird(config.bird), ["bird", "-p", "-c", str(file)]),
        ):
            if text:
                file.write_text(text + "\n")
                done = subprocess.run(command, capture_output=True, text=True, errors="replace")
                if done.returncode:
                    said = " ".join((done.stderr + done.stdout).replace(f"{file}:", "line ").split())
                    raise ForzError(f"the {key} configuration of {node} is wrong: {said}")


def start_frr(node: Node, config: str, *, offload: bool = False) -> list[subprocess.Popen[bytes]]:
    for path in ("etc/frr", "run/frr", "var/lib/frr", "var/tmp/frr"):
        shutil.rmtree(node.home / path, ignore_errors=True)
        (node.home / path).mkdir(parents=True)
        shutil.chown(node.home / path, "frr", "frr")
    for name, text in (("frr.conf", config + "\n"), ("vtysh.conf", "service integrated-vtysh-config\n")):
        (node.home / "etc/frr" / name).write_text(text)
        shutil.chown(node.home / "etc/frr" / name, "frr", "frr")
    return run_frr(node, offload=offload)


def daemons_for(config: str) -> list[str]:
    return [daemon for daemon, pattern in _DAEMONS.items() if re.search(rf"^[ \t]*{pattern}", config, re.M)]


def run_frr(node: Node, *, offload: bool) -> list[subprocess.Popen[bytes]]:
    """With the configuration that was last written there."""
    wanted = daemons_for((node.home / "etc/frr/frr.conf").read_text())
    first = ["mgmtd", "zebra"] if (_FRR / "mgmtd").exists() else ["zebra"]
    options = {"zebra": ["-s", "90000000"], "bfdd": ["--dplaneaddr", f"unix:/{DATA_PLANE}"] * offload}
    processes = [
        _start(
            node,
            [_FRR / daemon, "-P", "0", "--log", "stdout", *options.get(daemon, [])],
            f"run/frr/{daemon}.vty",
        )
        for daemon in first + wanted
    ]
    node.run("vtysh", "--boot")
    return processes


def start_bird(node: Node, config: str, program: str = "bird") -> subprocess.Popen[bytes]:
    shutil.rmtree(node.home / "run/bird", ignore_errors=True)
    (node.home / "run/bird").mkdir(parents=True)
    (node.home / "bird.conf").write_text(complete_bird(config))
    return run_bird(node, program)


def run_bird(node: Node, program: str = "bird") -> subprocess.Popen[bytes]:
    return _start(node, [program, "-f", "-c", node.home / "bird.conf"], BIRD_SOCKET)


def ask_bird(node: Node, command: str) -> str:
    with socket.socket(socket.AF_UNIX) as client:
        client.settimeout(600)
        client.connect(str(node.home / BIRD_SOCKET))
        with client.makefile("rw") as talk:
            talk.readline()
            print(command, file=talk, flush=True)
            answer = ""
            for line in talk:
                answer += line
                if line[:4].isdigit() and line[4:5] == " ":
                    return answer
    raise ForzError("BIRD has stopped.")


def complete_bird(config: str) -> str:
    """What every BIRD needs goes on the first line, so that the user's line numbers hold."""
    basics = [
        line for pattern, line in _BIRD_BASICS.items() if not re.search(rf"^\s*{pattern}", config, re.M)
    ]
    return " ".join([*basics, config])


def _start(node: Node, command: list[str | Path], control: str) -> subprocess.Popen[bytes]:
    daemon = Path(command[0]).name
    log = node.home / f"{daemon}.log"
    (node.home / control).unlink(missing_ok=True)
    process = node.spawn(command, log)

    def failure() -> str:
        return f"{daemon} did not start on {node.name}: {last_words(log)}"

    wait_for(lambda: (node.home / control).exists() or process.poll() is not None, 60, failure)
    if process.poll() is not None:
        raise ForzError(failure())
    return process
