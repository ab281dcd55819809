"""The forz-ce command."""

import argparse

from ce.role import ControlElement, Settings
from forz.plugins import TRANSPORTS
from forz.protocol.messages import CE
from forz.protocol.steering import SERVICES
from forz.protocol.transport import Tuning
from forz.replication.hold import HoldRule
from forz.replication.leader import Policy
from forz.runtime import daemon, options
from forz.runtime.options import number, whole
from forz.text import suggest


def main() -> None:
    daemon.main(program())


def program() -> daemon.Program[Settings]:
    parser = options.parser(
        "forz-ce",
        "Run a control element: the FEs' ports appear in its router namespace.",
        "--name ce1 --control eth1",
    )
    add = parser.add_argument
    add(
        "--transport",
        **options.plugin(TRANSPORTS),
        default="tcp",
        help="how routes reach the FEs (default: tcp)",
    )
    add(
        "--netlink-buffer", type=whole(4096, 2**30), default=64 * 2**20, metavar="BYTES",
        help="for the kernel's notifications (default: 64 MiB)",
    )  # fmt: skip
    add(
        "--compare-interval", type=number(0.1), default=Policy.compare_interval, metavar="S",
        help="between routine comparisons of the tables; a large router stretches it (default: 10)",
    )  # fmt: skip
    add(
        "--norm-rate", type=options.rate, default=Tuning.norm_rate, metavar="RATE",
        help="NORM's sending rate, such as 500M or 1gbit (default: 100M)",
    )  # fmt: skip
    add(
        "--norm-parity", type=whole(0, 64), default=Tuning.norm_parity, metavar="N",
        help="FEC segments that NORM sends unasked with each 64 (default: 0)",
    )  # fmt: skip
    add(
        "--no-udp-offload", action="store_true", help="the udp transport uses neither UDP_SEGMENT nor UDP_GRO"
    )
    add(
        "--services", default=[], type=_services, metavar="NAME,...",
        help=f"the protocols that this CE runs, of {', '.join(SERVICES)} (default: find out)",
    )  # fmt: skip
    add(
        "--bfd-dplane", default="", type=_unix_path, metavar="unix:PATH",
        help="run the sessions of 'bfdd --dplaneaddr unix:PATH' on the FEs",
    )  # fmt: skip
    hold = parser.add_argument_group(
        "after a reboot, FEs hold the old routes until the new table has settled"
    )
    hold.add_argument(
        "--hold-quiet", type=number(0.5), default=HoldRule.quiet, metavar="S",
        help="it has not grown for this long (default: %(default)g)",
    )  # fmt: skip
    hold.add_argument(
        "--hold-share", type=number(0, 1), default=HoldRule.share, metavar="0..1",
        help="and this share of the old routes is back (default: %(default)g)",
    )  # fmt: skip
    hold.add_argument(
        "--hold-limit", type=number(0), default=HoldRule.limit, metavar="S",
        help="or this much time has passed (default: %(default)g)",
    )  # fmt: skip
    return daemon.Program(CE, parser, _settings, _check, ControlElement)


def _services(text: str) -> list[str]:
    names = text.lower().replace(",", " ").split()
    if unknown := [name for name in names if name not in SERVICES]:
        raise argparse.ArgumentTypeError(
            f"there is no service {unknown[0]}. {suggest(unknown[0], SERVICES)[:-1]}"
        )
    return names


def _unix_path(text: str) -> str:
    if text and not (text.startswith("unix:") and 0 < len(text[5:].encode()) < 108):
        raise argparse.ArgumentTypeError(f"'{text}' is not unix:PATH. bfdd's other modes do not work")
    return text[5:]


def _settings(given: argparse.Namespace) -> Settings:
    rule = HoldRule(given.hold_quiet, given.hold_share, given.hold_limit)
    tuning = Tuning(given.norm_rate, given.norm_parity, not given.no_udp_offload)
    return Settings(
        given.transport,
        given.netlink_buffer,
        Policy(rule, given.compare_interval),
        tuning,
        given.services,
        given.bfd_dplane,
    )


def _check(settings: Settings, *_: object) -> None:
    TRANSPORTS.load(settings.transport)
