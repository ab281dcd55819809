"""Sessions that bfdd hands to the FEs are no worse off than those that it runs itself."""

import signal

from tests.lab.harness import PORTS, becomes, eventually, standard

PROFILE = (
    "bfd\n profile slow\n  transmit-interval 1000\n  receive-interval 1000\n  detect-multiplier 30\n exit\n"
)


def _peers(count, own, link):
    ends = (
        (f"10.{3 + n // 250}.{n % 250}.{3 - own}", f"10.{3 + n // 250}.{n % 250}.{own}") for n in range(count)
    )
    return PROFILE + "".join(
        f" peer {a} local-address {b} interface {link}\n  profile slow\n exit\n" for a, b in ends
    )


def offloading(build, count, ces=1):
    tables = standard() | {"dead_interval": 30 if ces == 1 else 8, "lldp": True}
    tables["ce"] |= {"ce2": {"id": 202}} if ces > 1 else {}
    tables["ce"][f"ce{ces}"] |= {"bfd_offload": True, "frr": _peers(count, 1, PORTS[3])}
    tables["host"]["h3"]["frr"] = _peers(count, 2, "eth0")
    for own, held in (
        (1, tables["ce"]["ce1"]["addresses"][PORTS[3]]),
        (2, tables["host"]["h3"]["addresses"]["eth0"]),
    ):
        held += [f"10.{3 + n // 250}.{n % 250}.{own}/30" for n in range(count)]
    lab = build(tables)
    becomes(lambda: (up(lab.elements[f"ce{ces}"]), up(lab.h3), on_the_fe(lab)), (count,) * 3, 120)
    return lab


def up(box):
    return sum(each["status"] == "up" for each in box.vtysh("show bfd peers"))


def on_the_fe(lab):
    return sum(each["state"] == "up" for each in lab.fe2.client.stream("bfd"))


def falls(box):
    return sum(each["session-down"] for each in box.vtysh("show bfd peers counters"))


def rises(box):
    return min(each["session-up"] for each in box.vtysh("show bfd peers counters"))


def hold_through_monitoring_and_restarts(build, count):
    lab = offloading(build, count)
    before = [falls(lab.ce), falls(lab.h3)]
    for _ in range(2):
        for _ in range(3):
            counted = lab.ce.vtysh("show bfd peers counters")
            assert [each for each in counted if not each["control-packet-input"]] == []
        risen = rises(lab.ce)
        lab.ce.stop(signal.SIGKILL)
        assert up(lab.ce) == count
        seen = lab.ce.vtysh("show bfd peers")[0]["uptime"]
        eventually(lambda: lab.ce.vtysh("show bfd peers")[0]["uptime"] > seen + 3)  # noqa: B023
        lab.ce.start()
        eventually(lambda: rises(lab.ce) > risen and up(lab.ce) == count)  # noqa: B023
    assert [falls(lab.ce), falls(lab.h3)] == before

    lab.ce.run(["vtysh", "-c", "configure", "-c", "bfd", "-c", "profile slow", "-c", "detect-multiplier 29"])
    becomes(lambda: {each["remote-detect-multiplier"] for each in lab.h3.vtysh("show bfd peers")}, {29})
    becomes(lambda: (up(lab.ce), falls(lab.ce), falls(lab.h3)), (count, *before))

    lab.ce.stop()
    lab.ce.set_flag("--bfd-dplane", "")
    lab.ce.start()
    becomes(lambda: list(lab.fe2.client.stream("bfd")), [])
    becomes(
        lambda: (up(lab.ce), up(lab.h3)), (0, 0), 120
    )  # a bfdd with a data plane has no sockets of its own


def test_more_sessions_than_bfdd_queues_last_through_monitoring_and_restarts(build):
    hold_through_monitoring_and_restarts(build, 130)


def test_a_forgotten_ces_sessions_end(build):
    lab = offloading(build, 2, ces=2)
    lab.ce2.stop(signal.SIGKILL)
    eventually(lambda: lab.ce1.forz("forget", "ce2").returncode == 0, 90)
    becomes(lambda: list(lab.fe2.client.stream("bfd")), [], 90)
