"""The BGP processes on the CEs, and their shares. All the peers of a manager use the one pool."""

import time
from collections.abc import Mapping
from dataclasses import dataclass

from fe.bgp.shares import Shares
from forz.linux.namespace import Namespace


@dataclass
class Process:
    name: str
    stack: Namespace
    """Where the peers' addresses are local, and packets go to this process."""
    refusal: str = ""


class Pool:
    def __init__(self, shares: Shares) -> None:
        self.shares = shares
        self.processes: dict[int, Process] = {}
        self.settled = False
        """Whether every process has had the time to install what it was last given."""
        self.moved, self.busy_at = 0, 0.0

    def set_processes(self, processes: Mapping[int, Process]) -> None:
        self.processes = dict(processes)

    def unsettle(self, routes: int) -> None:
        self.settled, self.moved, self.busy_at = False, max(self.moved, routes), time.monotonic()
