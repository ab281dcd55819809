"""One virtual machine, under software emulation. Commands reach it through QEMU's guest agent."""

import base64
import contextlib
import json
import secrets
import socket
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from tests import debian
from tests.lab.harness import eventually
from tests.machines import images

PATIENCE = 900
"""Seconds for a boot or a command. Emulation is ten to twenty times slower than a real machine."""
# With its programs at fixed addresses, the emulator translates each of them only once.
_KERNEL = "root=/dev/vda rw console=ttyS0 quiet net.ifnames=0 norandmaps mitigations=off cryptomgr.notests"
_SLOW_CLOCK = "tsc_early_khz=8000000 tsc=reliable clocksource=tsc"
"""A guest that takes this machine's cycle counter for one of 8 GHz has a clock two to four times too slow.

That makes up for some of the emulation, so Forz, FRR and systemd can keep their default time limits.
"""


@dataclass(frozen=True)
class Hardware:
    release: str
    card: str
    """QEMU's name for the model of all its network cards"""
    driver: str


class Agent:
    def __init__(self, path):
        self.path = path

    @contextlib.contextmanager
    def _connected(self, seconds):
        with socket.socket(socket.AF_UNIX) as sock:
            sock.settimeout(seconds)
            sock.connect(str(self.path))
            with sock.makefile("r") as answers:

                def call(command, **arguments):
                    sock.sendall(json.dumps({"execute": command, "arguments": arguments}).encode() + b"\n")
                    return json.loads(answers.readline())

                token = secrets.randbits(31)
                answer = call("guest-sync", id=token)
                while answer != {"return": token}:  # meant for an earlier connection
                    answer = json.loads(answers.readline())
                yield call

    def answers(self):
        with contextlib.suppress(OSError), self._connected(5):
            return True

    def execute(self, script):
        """Runs it with bash, which stops at the first command that fails."""
        with self._connected(PATIENCE) as call:
            started = call(
                "guest-exec", path="/bin/bash", arg=["-e", "-c", f"cd\n{script}"],
                env=[f"{name}={value}" for name, value in debian.ENVIRONMENT.items()],
                **{"capture-output": True},
            )  # fmt: skip
            start = time.monotonic()
            while not (status := call("guest-exec-status", **started["return"])["return"])["exited"]:
                waited = time.monotonic() - start
                assert waited < PATIENCE, f"still running after {PATIENCE} s: {script}"
                time.sleep(min(0.1 + waited / 10, 1))
        out, err = (base64.b64decode(status.get(f"{each}-data", "")).decode() for each in ("out", "err"))
        return subprocess.CompletedProcess(script, status.get("exitcode", -1), out, err)


class Guest:
    """It has the cards eth0 to eth3. `taps` has the TAP device, in `switch`, for each that has a cable."""

    def __init__(self, name, hardware, disk, home, switch, taps):
        self.name, self.hardware = name, hardware
        self._home, self._switch, self.taps = Path(home), switch, taps
        self._agent = Agent(self._home / "agent")
        self._process = None
        self._files = self._home / "files"
        self._files.mkdir(parents=True)
        create = ["qemu-img", "create", "-q", "-f", "qcow2", "-F", "raw", "-b", disk, self._home / "disk"]
        subprocess.run(self._emulator(create), check=True, env=debian.ENVIRONMENT)

    def _emulator(self, command):
        return debian.inside(images.emulator(), command, shared=[debian.CACHE, self._home])

    def _cards(self):
        """Each has a slot of its own, since an igb takes a whole bus for its virtual functions."""
        for n in range(4):
            mac = (b"\x02" + self.name.encode().ljust(4)[:4] + bytes([n])).hex(":")
            tap = self.taps.get(n)
            cable = f"tap,ifname={tap},script=no,downscript=no" if tap else f"hubport,hubid={n}"
            yield from ("-netdev", f"{cable},id=eth{n}")
            yield from ("-device", f"pcie-root-port,id=slot{n},chassis={n + 1},hotplug=off")
            yield from ("-device", f"{self.hardware.card},bus=slot{n},netdev=eth{n},mac={mac},romfile=")

    def power_on(self):
        boot, home = images.root(self.hardware.release) / "boot", self._home
        command = [
            "qemu-system-x86_64", "-nodefaults", "-display", "none", "-machine", "q35", "-accel", "tcg",
            "-cpu", "Westmere", "-m", "1024", "-serial", f"file:{home}/console",
            "-kernel", *boot.glob("vmlinuz-*"), "-initrd", *boot.glob("initrd.img-*"),
            "-append", f"{_KERNEL} {_SLOW_CLOCK} systemd.hostname={self.name}",
            "-drive", f"file={home}/disk,if=virtio,cache=unsafe", "-device", "virtio-rng-pci",
            "-virtfs", f"local,path={self._files},mount_tag=files,security_model=none,readonly=on",
            "-chardev", f"socket,id=agent,path={self._agent.path},server=on,wait=off",
            "-device", "virtio-serial", "-device", "virtserialport,chardev=agent,name=org.qemu.guest_agent.0",
            *self._cards(),
        ]  # fmt: skip
        with (home / "emulator.log").open("w") as log:
            self._process = self._switch.spawn(
                self._emulator(command), env=debian.ENVIRONMENT,
                stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True,
            )  # fmt: skip

    def await_boot(self):
        def ready():
            return self._process.poll() is not None or self._agent.answers()

        eventually(ready, PATIENCE)
        assert self._process.poll() is None, (self._home / "emulator.log").read_text()
        self.run("systemctl is-system-running --wait || { systemctl --failed; false; }; udevadm settle")

    def cut_power(self):
        """What the guest has not written to its disk is lost."""
        if self._process:
            self._process.kill()
            self._process.wait()

    def attempt(self, script):
        start = time.monotonic()
        done = self._agent.execute(script)
        print(f"{self.name}, {time.monotonic() - start:.0f} s, status {done.returncode}: {script.strip()}")
        return done

    def run(self, script):
        done = self.attempt(script)
        assert done.returncode == 0, f"{self.name}: {script}\n{done.stdout[-4000:]}{done.stderr[-4000:]}"
        return done.stdout

    def receive(self, content, path):
        """As `scp -p` would copy a private file."""
        (self._files / "file").write_bytes(content)
        self.run(f"mount -t 9p -o msize=512000 files /mnt; install -m 600 /mnt/file {path}; umount /mnt")

    def forz(self, words):
        return json.loads(self.attempt(f"forz --json {words}").stdout)

    def journal(self):
        """What Forz's daemons have written, in every boot."""
        return self.run("journalctl --no-pager --quiet -o cat -t forz-ce -t forz-fe")

    def last_words(self):
        console = (self._home / "console").read_text(errors="replace")[-1000:]
        if not self._agent.answers():
            return console
        return console + self._agent.execute("journalctl --no-pager -n 60 -o short-monotonic").stdout
