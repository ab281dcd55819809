"""Which routing protocols a namespace's sockets give away."""

import contextlib
import socket
import subprocess

import pytest

from ce.services import detection
from forz.linux.namespace import Namespace

NO_SUCH_NETLINK_PROTOCOL = 31


@pytest.mark.parametrize("has_diag", [True, False])
@pytest.mark.parametrize("family", [socket.AF_INET, socket.AF_INET6])
def test_a_listener_counts_and_its_connections_do_not(monkeypatch, family, has_diag):
    if not has_diag:
        monkeypatch.setattr(detection, "_SOCK_DIAG", NO_SUCH_NETLINK_PROTOCOL)
    with contextlib.closing(Namespace.anonymous()) as space, contextlib.ExitStack() as stack:
        with space.entered():
            subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
            server, client = (stack.enter_context(socket.socket(family)) for _ in range(2))
        server.bind(("::1" if family == socket.AF_INET6 else "127.0.0.1", 179))
        assert detection.running(space) == []
        server.listen()
        assert detection.running(space) == ["bgp"]
        client.connect(server.getsockname())
        stack.enter_context(server.accept()[0])
        server.close()
        assert detection.running(space) == []
