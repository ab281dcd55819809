"""The daemon's side of the keeper: starts it or finds it, and exchanges descriptors with it."""

import asyncio
import contextlib
import os
import socket
import subprocess
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

from forz.errors import ForzError
from forz.linux.namespace import Namespace
from forz.linux.netlink import peer_uid
from forz.runtime.failures import Failures, Part

_SCRIPT = Path(__file__).with_name("keeper.py")


class KeeperClient:
    def __init__(
        self,
        namespace: Namespace,
        held: Callable[[], Iterable[int]],
        failures: Failures,
        name: str = "forz-keeper",
    ) -> None:
        """`held` lists the descriptors to hand over again, should the keeper die."""
        self._address = f"\0{name}"  # abstract, so it belongs to the router's namespace
        self._namespace, self._held, self._failures = namespace, held, failures
        self._process: subprocess.Popen[bytes] | None = None
        self._socket: socket.socket | None = None

    def open(self, *, only_if_there: bool = False) -> list[int]:
        """The descriptors that an earlier run left with the keeper."""
        sock = self._namespace.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        sock.settimeout(10)
        if sock.connect_ex(self._address):
            if only_if_there:
                sock.close()
                return []
            self._spawn()
            sock.connect(self._address)
        if peer_uid(sock) != os.geteuid():
            raise ForzError(
                "another user's process has taken the VIF keeper's address in the router namespace."
            )
        taps = []
        while received := socket.recv_fds(sock, 1, 1)[1]:
            os.set_inheritable(received[0], False)
            taps += received
        self._socket = sock
        asyncio.get_running_loop().add_reader(sock, self._keeper_ended)
        return taps

    def deposit(self, tap: int) -> None:
        if self._socket:
            with contextlib.suppress(OSError):  # it has died, and its successor gets them all
                socket.send_fds(self._socket, [b"+"], [tap])

    def close(self) -> None:
        if self._socket:
            asyncio.get_running_loop().remove_reader(self._socket)
            self._socket.close()
        self._socket = None

    def _spawn(self) -> None:
        with self._namespace.entered(), socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
            listener.bind(self._address)
            listener.listen()
            self._process = subprocess.Popen(
                [sys.executable, "-I", "-S", _SCRIPT, str(listener.fileno()), self._namespace.path],
                pass_fds=[listener.fileno()], start_new_session=True, cwd="/",
                stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
            )  # fmt: skip

    def _keeper_ended(self) -> None:
        self.close()
        asyncio.get_running_loop().call_later(0.1, self._replace_keeper)

    def _replace_keeper(self) -> None:
        if self._process:
            self._process.poll()
        if self._namespace.path.exists():
            self._failures.add(Part.KEEPER, "the VIF keeper ended, and another was started")
            self.open()
            for tap in self._held():
                self.deposit(tap)
