"""Lets the tests of a module use one lab in turn, each finding it as it was built.

After a test, the programs that it started are ended. The hosts, the machines and the CEs' kernels are put
back, and the FEs must follow by themselves. Then every namespace and every daemon is compared with how it
began. A lab that differs, or whose test has failed, is taken down, and the next test gets a new one.
So no test cleans up, and none depends on another.

Counters, other than those of rejected messages, and the daemons' recent events are not reset.
"""

import contextlib
import json
import re
import subprocess
import warnings
from pathlib import Path

from forz.errors import ForzError
from forz.protocol.steering import SERVICES
from tests.lab import state
from tests.lab.harness import eventually, running

_STATUS_FIELDS = ("name", "state", "routes", "stale", "refused", "errors", "warnings", "services", "keys")
_NO_ICMP_LIMIT = "sysctl -w net.ipv4.icmp_ratelimit=0 net.ipv6.icmp.ratelimit=0"
"""Nothing refills the limit's buckets, so one test could use up the next one's ICMP errors."""
_STAT, _HAS_ONLY_FORKED = re.compile(r"\d+ \((.*)\) (\S) (\d+)(?: \S+){4} (\d+)", re.S), 0x40


class NotRestored(UserWarning):
    """It costs a new lab, and no test is the worse for it."""


class SharedLab:
    def __init__(self, tables):
        with contextlib.ExitStack() as stack:
            self.rig = rig = stack.enter_context(running(tables))
            self._nodes = {node.name: node for node in rig.lab.nodes}
            self._mirrors = {fe.name for fe in rig.fes}
            rig.ce.run(_NO_ICMP_LIMIT)
            self._namespaces, self._daemons, self._processes = eventually(self._at_rest, 60)
            self._spawned = len(rig.lab.processes)
            self.close = stack.pop_all().close

    def _at_rest(self):
        """A new router is still giving its ports their carrier and link-local addresses."""
        rig = self.rig
        for port in rig.lab.spec.interfaces(rig.ce.name):
            assert rig.ce.run(f"ip -6 address show dev {port} scope link -tentative")
        assert rig.ce.client.call("verify")["agree"]
        processes, daemons, namespaces = self._read_processes(), self._read_daemons(), self._read_namespaces()
        assert all(each["in_sync"] for each in daemons.values())
        return processes == self._read_processes() and (namespaces, daemons, processes)

    def _read_namespaces(self):
        return {name: state.read(node) for name, node in self._nodes.items()}

    def _read_daemons(self):
        def summary(status):
            return {
                "in_sync": status["in_sync"],
                "rejected": status["counters"]["rejected"],
                "detours": status["detours"],
                "elements": {
                    each["name"]: [each[key] for key in _STATUS_FIELDS] for each in status["elements"]
                },
            }

        return {name: summary(element.status()) for name, element in self.rig.elements.items()}

    def _read_processes(self):
        """Those in the lab's namespaces that are not stopped, and how each daemon would be started.

        A daemon visits other namespaces. Its nft comes and goes, and has the daemon's name until it execs.
        """
        inodes = {node.path.stat().st_ino for node in self._nodes.values() if node.path.exists()}
        elements = [each.element for each in self.rig.elements.values()]
        daemons, found = {each.process.pid for each in elements if each.process}, {}
        for process in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                is_ours = (process / "ns/net").stat().st_ino in inodes or int(process.name) in daemons
                name, run_state, parent, flags = _STAT.match((process / "stat").read_text()).groups()
                is_passing = name == "nft" or (int(parent) in daemons and int(flags) & _HAS_ONLY_FORKED)
                if is_ours and run_state != "T" and not is_passing:
                    found[process.name] = name
        return inodes, found, [list(each.arguments) for each in elements]

    def reset(self, seconds=15.0):
        """Returns whether the lab is as it began."""
        while len(self.rig.lab.processes) > self._spawned:
            process = self.rig.lab.processes.pop()
            process.kill()
            process.wait()
        if all((found := self._read_processes()) != self._processes for _ in range(3)):
            print(f"the shared lab has {found}, and had {self._processes}")
            return False
        try:
            eventually(self._restore, seconds)
        except (AssertionError, ForzError, OSError, ValueError, subprocess.TimeoutExpired) as error:
            warnings.warn(f"the shared lab is built anew: {error}", NotRestored, stacklevel=1)
            return False
        return True

    def _restore(self):
        found = self._read_namespaces()
        changed = {name for name, now in found.items() if now != self._namespaces[name]}
        for name in changed:
            node, now, wanted = self._nodes[name], found[name], self._namespaces[name]
            if name in self._mirrors:
                state.restore_sysctls(node, now, wanted)
            else:
                config = self.rig.lab.spec.configs.get(name)
                state.restore(node, now, wanted, config.routes if config else ())
        for node in self._nodes.values():
            state.forget(node)
        for name in SERVICES:
            with contextlib.suppress(ForzError):  # it has not run, or the CE has yet to see it gone
                self.rig.ce.client.call("forget", name=name)
        self.rig.settle(5)
        problems = []
        for name in changed | self._mirrors if changed else ():
            differences = state.read(self._nodes[name]).differences(self._namespaces[name])
            problems += [f"{name}: {each}" for each in differences]
        problems += self._strange_neighbors()
        problems += [
            f"{name}: {now}, was {self._daemons[name]}"
            for name, now in self._read_daemons().items()
            if now != self._daemons[name]
        ]
        assert not problems, "\n".join(problems[:10])
        return True

    def _strange_neighbors(self):
        """An FE may keep them outside its kernel. The hosts speak unasked, so they may be known again."""
        hosts = [self._namespaces[name] for name in self.rig.hosts]
        real = {
            (address.split("/")[0], link["address"])
            for host in hosts
            for link in host.links.values()
            for name, address in host.addresses
            if name == link["ifname"]
        }
        known = self.rig.ce.client.stream("neighbors")
        return [f"neighbour {each}" for each in known if (each["address"], each["mac"]) not in real]


class Pool:
    """One lab for each lab file that a module's tests ask for."""

    def __init__(self):
        self._idle = {}

    @contextlib.contextmanager
    def lend(self, tables, has_passed):
        """`has_passed` is asked when the test is over."""
        key = json.dumps(tables | {"name": ""}, sort_keys=True)
        shared = self._idle.pop(key, None) or SharedLab(tables)
        with contextlib.ExitStack() as unless_kept:
            unless_kept.callback(shared.close)
            yield shared.rig
            if has_passed() and shared.reset():
                shared.rig.logs.check()
                unless_kept.pop_all()
                self._idle[key] = shared

    def close(self):
        with contextlib.ExitStack() as stack:
            while self._idle:
                stack.callback(self._idle.popitem()[1].close)
