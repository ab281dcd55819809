"""What a container of the image runs: start ce | fe | host | nem | switch | bench [ARGUMENTS...]

The arguments go to the daemon, or to `forz bench`. /config/NAME.node.toml says what to set up. Without that
file, /config/NAME.conf is a CE's FRR configuration, or the BIRD configuration of `start neighbor`.
"""

import contextlib
import fcntl
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

import tomli_w

from forz import naming
from forz.errors import ForzError
from forz.linux import namespace, sysctl
from forz.linux.namespace import Namespace
from forz.protocol.messages import CE, FE
from forz.text import read_text, suggest, write_private
from nem.containers import frr, interfaces
from nem.containers.plan import HOST, NEM, NODE_FILE_VERSION
from nem.files import router
from nem.files.tomlfile import Section
from nem.lab import routing, spec
from nem.lab.spec import Config

_CONFIG, _KEY = Path("/config"), Path("/etc/forz/key")
_WIRING = ("LINKS", "CABLES", "ADDRESSES", "LOOSE", "LOOPS")
_NO_FORWARDING = dict.fromkeys(sysctl.ROUTER, "0")


def _say(text: str) -> None:
    print(f"start: {text}", file=sys.stderr, flush=True)


def _open_sysctls() -> None:
    """Docker mounts /proc/sys read-only. This opens the part that belongs to the networks."""
    if not os.access("/proc/sys/net/ipv4/ip_forward", os.W_OK):
        Path("/run/proc").mkdir(exist_ok=True)
        namespace.run(["mount", "-t", "proc", "proc", "/run/proc"], "mount")
        namespace.run(["mount", "--bind", "/run/proc/sys/net", "/proc/sys/net"], "mount")
        namespace.run(["umount", "/run/proc"], "mount")


def _make_key() -> None:
    """The router's containers share the folder, and the first one makes the key."""
    _KEY.parent.mkdir(exist_ok=True)
    folder = os.open(_KEY.parent, os.O_RDONLY)
    fcntl.flock(folder, fcntl.LOCK_EX)
    if not _KEY.exists():
        if not os.access(_KEY.parent, os.W_OK):
            raise ForzError(
                f"there is no key {_KEY}. Copy the router's key into the folder that is mounted there."
            )
        _say(namespace.run(["forz", "keygen", str(_KEY)], "forz").strip() or "made a key.")
    os.close(folder)


def _router_file() -> Path:
    return _CONFIG / os.environ.get("ROUTER_FILE", "router.toml")


def _apply_command() -> list[str]:
    file = _router_file()
    if transport := os.environ.get("FORZ_TRANSPORT"):
        top = Section.read(file, "router file")
        for ce in top.section(CE).values.values():
            if isinstance(ce, dict):
                ce.pop("transport", None)
        file = Path("/run", file.name)
        write_private(file, tomli_w.dumps({**top.values, "transport": transport}))
    return ["forz", "apply", str(file), "--control", os.environ.get("CONTROL", "ctl0"), "--timeout", "120"]


class Node:
    """Owns the container's programs, and ends when one of them does."""

    def __init__(self, role: str) -> None:
        self.role, self.name = role, os.environ.get("NAME") or socket.gethostname()
        self._inside: list[str] = []
        self._programs: list[subprocess.Popen[bytes]] = []
        self._section: Section | None = None
        if (file := _CONFIG / f"{self.name}.node.toml").exists():
            self._section = Section.read(file, "node file")
            self._section.allow("version", *spec.ELEMENT_KEYS.get(role, spec.HOST_KEYS))
            self._section.whole("version", 1, NODE_FILE_VERSION, NODE_FILE_VERSION)

    def _config(self, names: list[str]) -> Config:
        assert self._section
        warnings: list[str] = []
        config = spec.read_config(self._section, names, warnings)
        for warning in warnings:
            _say(f"warning: {warning}")
        return config

    def _daemon(self, arguments: Sequence[str]) -> list[str]:
        _open_sysctls()
        _make_key()
        flags = self._section.texts("flags") if self._section else []
        control = os.environ.get("CONTROL", "ctl0")
        return [f"forz-{self.role}", "--name", self.name, "--control", control, *flags, *arguments]

    def run_fe(self, arguments: Sequence[str]) -> NoReturn:
        command = self._daemon(arguments)
        os.execvp(command[0], command)

    def run_ce(self, arguments: Sequence[str]) -> None:
        command, ports = self._daemon(arguments), []
        if self._section:
            members = router.read(Section.read(_router_file(), "router file"))
            ports = [naming.port_name(name, port) for name, each in members.items() for port in each.ports]
            config = self._config(ports)
        else:
            file = _CONFIG / f"{self.name}.conf"
            config = Config(frr=read_text(file, "configuration", spec.MAX_TEXT) if file.exists() else "\n")
        with contextlib.closing(Namespace.adopt_or_create(f"forz-{self.name}")) as inner:
            self._inside = ["nsenter", f"--net={inner.path}", "--"]
        self._spawn(command + [f"--bfd-dplane=unix:/{routing.DATA_PLANE}"] * config.bfd_offload)
        for port in ports:
            self._insist(f"the port {port}", "ip", "link", "set", "dev", port, "up")
        self._configure(config)

    def run_host(self) -> None:
        if self._section:
            _open_sysctls()
            config = self._config(interfaces.names())
            forwarding = sysctl.ROUTER if config.forwarding else _NO_FORWARDING
            everywhere = ("all", "default", "lo", *interfaces.names())  # Docker 28 switches it off on each
            with_ipv6 = {f"ipv6/conf/{each}/disable_ipv6": "0" for each in everywhere}
            sysctl.require(Namespace.current(), spec.HOST_SYSCTLS | with_ipv6 | forwarding)
            for name in interfaces.names():
                interfaces.ip("link", "set", "dev", name, "up")
        else:
            interfaces.drop_dockers_default_route()
            gateway, loopback = os.environ.get("GATEWAY"), os.environ.get("LOOPBACK")
            config = Config(
                {"lo": [loopback]} if loopback else {}, [["default", "via", gateway]] if gateway else []
            )
            if self.role == "neighbor":
                config.files["bird"] = str(_CONFIG / f"{self.name}.conf")
        self._configure(config)

    def _configure(self, config: Config) -> None:
        if config.nftables:
            self._run("nft", "-f", config.files.get("nftables", "-"), given=config.nftables + "\n")
        for name, addresses in config.addresses.items():
            for address in addresses:
                self._run("ip", "address", "replace", address, "dev", name, *["nodad"] * (":" in address))
        for route in config.routes:  # its gateway may be on an address that another CE is yet to give
            self._insist(f"the route {' '.join(route)}", "ip", "route", "replace", *route, seconds=60)
        if config.frr:
            if news := frr.install(config.frr, offload=config.bfd_offload):
                _say(news)
            try:
                routing.check(self.name, Config(frr=config.frr))
            except ForzError as error:
                _say(f"warning: {error}")
            frr.start(self._inside)
        if config.bird and "bird" not in config.files:
            config.files["bird"] = "/run/bird.conf"
            write_private(Path("/run/bird.conf"), routing.complete_bird(config.bird))
        if file := config.files.get("bird"):
            Path("/run/bird").mkdir(exist_ok=True)
            self._spawn([*self._inside, "bird", "-f", "-c", file])
        if config.radio:
            interfaces.ip("link", "add", "air", "up", "type", "bridge", "mcast_snooping", "0")
            for name in config.radio[:2]:
                interfaces.ip("link", "set", "dev", name, "master", "air")
            self._spawn(config.radio_command)

    def _run(self, *words: str, given: str = "") -> None:
        namespace.run([*self._inside, *words], "util-linux", given)

    def _insist(self, what: str, *words: str, seconds: float = float("inf")) -> None:
        began, has_said = time.monotonic(), False
        while True:
            try:
                return self._run(*words)
            except ForzError as error:
                waited = time.monotonic() - began
                if waited > seconds:
                    raise
                if waited > 10 and not has_said:
                    _say(f"waiting for {what}: {error}")
                    has_said = True
            self._check()
            time.sleep(0.3)

    def _spawn(self, command: Sequence[str]) -> None:
        self._programs.append(subprocess.Popen(command, stdin=subprocess.DEVNULL))

    def _check(self) -> None:
        for program in self._programs:
            if (status := program.poll()) is not None:
                sys.exit(status if status >= 0 else 128 - status)

    def supervise(self, start: Callable[[], object]) -> NoReturn:
        def pass_on(number: int, _: object) -> None:
            for program in self._programs[:1]:
                program.send_signal(number)

        signal.signal(signal.SIGHUP, pass_on)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: sys.exit(0))
        try:
            start()
            while True:
                self._check()
                self._reap()
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            for program in self._programs:
                program.terminate()
                program.wait()

    def _reap(self) -> None:
        """Waits for any child to end. As process 1, this is also the parent of every orphan."""
        try:
            ended = os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOWAIT)
        except ChildProcessError:
            time.sleep(5)
            return
        if ended and ended.si_pid not in (each.pid for each in self._programs):
            os.waitpid(ended.si_pid, 0)


def _wire(role: str) -> None:
    """The host's own interfaces and routes are never changed from here."""
    interfaces.await_links()
    if interfaces.is_hosts_network() and "CLAB_INTFS" not in os.environ:
        if role not in (CE, FE, NEM):
            raise ForzError(f"a {role} would change the host's own network. Give it a network of its own.")
        if used := [each for each in _WIRING if os.environ.get(each)]:
            raise ForzError(
                f"{used[0]} would change the host's own interfaces. Name them in CONTROL and --port."
            )
    interfaces.name_links()
    interfaces.make_own()
    if role == "switch":
        interfaces.make_switch()
    interfaces.give_addresses()


def _start(role: str, arguments: list[str]) -> None:
    roles = (CE, FE, HOST, "neighbor", NEM, "switch", "bench")
    if role not in roles:
        _say(f"there is no role '{role}'. {suggest(role, roles)}")
        sys.exit(2)
    if role == "bench":
        _open_sysctls()
        os.execvp("forz", ["forz", "bench", *arguments])
    _wire(role)
    if role in (NEM, "switch"):
        _make_key()
        if role == NEM:
            os.execvp("forz", _apply_command())
        Node(role).supervise(lambda: subprocess.run(_apply_command()))
    node = Node(role)
    if role == FE:
        node.run_fe(arguments)
    node.supervise((lambda: node.run_ce(arguments)) if role == CE else node.run_host)


def main() -> None:
    try:
        _start("".join(sys.argv[1:2]), sys.argv[2:])
    except (ForzError, OSError, ValueError) as error:
        _say(str(error))
        sys.exit(1)


if __name__ == "__main__":
    main()
