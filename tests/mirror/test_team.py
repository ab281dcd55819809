"""What CEs have alike, where the order or the timing of an operator's changes matters."""

import pytest

from ce.team.configuration import Configuration
from ce.team.shared import Shared
from ce.team.stacked import Stacked
from ce.team.sysctls import Sysctls
from forz.linux import sysctl
from forz.linux.devices import Devices
from tests.mirror import test_contract

pair = test_contract.pair


def test_rules_of_one_priority_keep_their_order(pair):
    both = [Shared(n, kernel, {}, known=False) for n, kernel in enumerate(pair, 1)]

    def exchange():
        for each in both:
            each.look()
        for source, sink in (both, both[::-1]):
            sink.merge(source.registers)
            sink.apply()
        assert pair[0].held() == pair[1].held()

    exchange()
    for n, script in (
        (0, "for n in 5 3 8 1 9 2; do ip rule add pref 9 fwmark $n lookup 7; done"),
        (1, "ip rule del pref 9 fwmark 3 lookup 7; ip rule add pref 9 fwmark 3 lookup 7"),
    ):
        pair[n].run(script)
        wanted = pair[n].held()
        exchange()
        assert pair[n].held() == wanted
    for n, kernel in enumerate(pair):
        kernel.run(f"ip rule add pref 9 fwmark {20 + n} lookup 7")
    exchange()


def test_a_rule_that_is_removed_while_anothers_change_is_written_stays_removed(pair):
    first, second = (Shared(n, kernel, {}, known=False) for n, kernel in enumerate(pair, 1))
    pair[1].run("ip rule add pref 9 lookup 7")
    assert first.look() and second.look()
    pair[0].run("ip link set port mtu 1400")
    assert first.look() and second.merge(first.registers)
    pair[1].run("ip rule del pref 9")
    second.apply()
    assert pair[1].held() == pair[0].held()


@pytest.mark.parametrize(
    "theirs", ["ip link add lan type bridge", "sysctl -qw net.ipv4.conf.all.forwarding=0"]
)
def test_a_change_made_while_anothers_is_written_is_kept_and_shared(pair, theirs):
    both = []
    for n, kernel in enumerate(pair, 1):
        sysctl.write(kernel.netlink.namespace, sysctl.ROUTER)
        devices = Devices(kernel.netlink)
        both.append((Configuration(n, (Stacked(devices), polled := Sysctls(devices)), {}, None), polled))
        both[-1][0].look()
    (first, first_sysctls), (second, _) = both
    pair[0].run(f"{theirs}; sysctl -qw net.ipv4.conf.port.forwarding=1")
    first_sysctls.poll(thorough=True)
    assert first.look() and second.merge(first.registers)
    pair[1].run("sysctl -qw net.ipv4.conf.port.rp_filter=1; ip link add mine index 77 type bridge")
    pair[1].run("sysctl -qw net.ipv4.conf.mine.forwarding=0")
    assert second.apply() and first.merge(second.registers) and first.apply()
    for kernel in pair:
        kernel.run(
            "ip link show mine; cd /proc/sys/net/ipv4/conf/port; grep -q 1 rp_filter; grep -q 1 forwarding"
        )
    assert (first.problems, second.problems, first.seen) == ({}, {}, second.seen)
