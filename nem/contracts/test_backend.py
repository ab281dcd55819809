"""The contract in fe/backends/contract.py, for every backend, as it shows from outside.

h1 - fe1-p1 [ ce1 ] fe2-p1 - h3        fe1 has the backend, and fe2 has `kernel`
h2 - fe1-p2 [     ]                    host hN is 10.0.N.2 and fd00:N::2
"""

import socket
import subprocess
from collections.abc import Iterator

import pytest

from forz.plugins import BACKENDS
from nem.contracts.support import eventually, ip, socket_in, wired
from nem.lab.lab import Lab

PORTS = {1: "fe1-p1", 2: "fe1-p2", 3: "fe2-p1"}


@pytest.fixture(params=list(BACKENDS))
def lab(request: pytest.FixtureRequest) -> Iterator[Lab]:
    def addresses(n: int, last: int) -> list[str]:
        return [f"10.0.{n}.{last}/24", f"fd00:{n}::{last}/64"]

    hosts = {
        f"h{n}": {
            "addresses": {"eth0": addresses(n, 2)},
            "routes": [f"default via 10.0.{n}.1", f"::/0 via fd00:{n}::1"],
        }
        for n in PORTS
    }
    tables = {
        "dead_interval": 30,
        "ce": {"ce1": {"id": 9, "addresses": {port: addresses(n, 1) for n, port in PORTS.items()}}},
        "fe": {"fe1": {"id": 1, "backend": request.param}, "fe2": {"id": 2}},
        "host": hosts,
        "link": [{"ends": [f"h{n}:eth0", port.replace("-", ":")]} for n, port in PORTS.items()],
    }
    with wired(tables) as made:
        for n in (2, 3):
            ip(made.hosts[f"h{n}"], "addr add 198.51.100.9/32 dev lo", "addr add 2001:db8::9/128 dev lo")
        made.start()
        yield made
        for element in made.elements.values():
            assert "Traceback" not in element.log.read_text()


def ping(lab: Lab, host: str, arguments: str) -> str:
    command = lab.hosts[host].command(["ping", "-n", "-c1", "-W1", *arguments.split()])
    return subprocess.run(command, capture_output=True, text=True).stdout


def says(lab: Lab, host: str, arguments: str, words: str) -> None:
    eventually(lambda: words in ping(lab, host, arguments))


def arrives(lab: Lab, target: str, host: str, source: str = "") -> None:
    """A datagram from h1 to `target` reaches `host`, from `source` if that is given."""
    family = socket.AF_INET6 if ":" in target else socket.AF_INET
    with (
        socket_in(lab.hosts["h1"], family, socket.SOCK_DGRAM) as sender,
        socket_in(lab.hosts[host], family, socket.SOCK_DGRAM) as sink,
    ):
        sink.bind((target, 0))
        sink.settimeout(0.2)

        def crosses() -> bool:
            sender.sendto(b"?", sink.getsockname())
            try:
                return source in ("", sink.recvfrom(1)[1][0])
            except TimeoutError:
                return False

        eventually(crosses)


def test_it_forwards_as_linux_would_and_shows_back_what_it_holds(lab: Lab) -> None:
    ce = lab.elements["ce1"]
    for host, n in (("h1", 2), ("h1", 3), ("h3", 1)):
        for stem in (f"10.0.{n}.", f"fd00:{n}::"):
            says(lab, host, f"{stem}2", "ttl=63")
            says(lab, host, f"{stem}1", "ttl=64")
            says(lab, host, f"-t1 {stem}2", "exceeded")
    for target, short, long, via in (
        ("198.51.100.9", "198.51.100.0/24", "198.51.100.0/25", "10.0.{}.2"),
        ("2001:db8::9", "2001:db8::/32", "2001:db8::/48", "fd00:{}::2"),
    ):
        ip(ce.router, f"route add {long} via {via.format(2)}", f"route add {short} via {via.format(3)}")
        arrives(lab, target, "h2")
        traced = {row["fe"]: row["action"] for row in ce.client.stream("trace", address=target)}
        assert traced == {"fe1": "forward", "fe2": "fabric"}
        ip(ce.router, f"route del {long}")
        arrives(lab, target, "h3")
        ip(ce.router, f"route add unreachable {long}")
        says(lab, "h1", target, "nreachable")
    assert ce.client.call("verify")["agree"]


def test_it_takes_over_from_a_killed_run_and_leaves_to_the_ce_what_it_must(lab: Lab) -> None:
    ce, fe = lab.elements["ce1"], lab.elements["fe1"]
    ip(ce.router, "route add 198.51.100.0/24 via 10.0.2.2")
    arrives(lab, "198.51.100.9", "h2")
    assert fe.process
    fe.process.kill()
    fe.process.wait()
    ip(ce.router, "route replace 198.51.100.0/24 via 10.0.3.2")
    fe.start()
    arrives(lab, "198.51.100.9", "h3")
    ce.router.run("nft", "table ip n { chain c { type nat hook postrouting priority 100; masquerade; }; }")
    arrives(lab, "198.51.100.9", "h3", source="10.0.3.1")
    ce.router.run("nft", "flush ruleset")
    arrives(lab, "198.51.100.9", "h3", source="10.0.1.2")
    eventually(lambda: ce.client.call("verify")["agree"])
    fe.stop()
    assert all(f" {port}@" in fe.machine.run("ip", "link") for port in ("p1", "p2"))
