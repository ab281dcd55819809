"""The OPEN that the manager passes on, in each direction. Does no I/O.

It is bgpd's or the peer's own, so they agree on all else as if nothing stood between them. Only graceful
restart is the manager's, since that lets another manager take over.
"""

from dataclasses import replace

from fe.bgp.messages import IPV4, IPV6, Open, Restart
from forz.protocol.declared import Bgp, BgpPeer

LEAST_RESTART_SECONDS = 20
"""A standby manager may need so long."""
_RESTART_SECONDS = 120
_HOLD_IF_UNWATCHED = 9
_FAMILIES = {"ipv4": IPV4, "ipv6": IPV6}


def for_the_peer(bgpds: Open, bgp: Bgp, declared: BgpPeer | None, *, is_first: bool) -> Open:
    families = _allowed(bgpds, declared)
    restart = bgpds.restart and Restart(
        bgpds.restart.seconds or _RESTART_SECONDS, is_first, dict.fromkeys(families, True)
    )
    hold = bgpds.hold if bgp.hold_time == Bgp.hold_time else bgp.hold_time
    return replace(bgpds, hold=hold, families=families, restart=restart)


def for_a_process(peers: Open, declared: BgpPeer | None, *, has_restarted: bool, is_watched: bool) -> Open:
    """A process that its CE cannot watch is found to hang only by its keepalives."""
    families, own = _allowed(peers, declared), peers.restart or Restart()
    kept = {family: own.families.get(family, False) or not has_restarted for family in families}
    seconds = max(own.seconds, LEAST_RESTART_SECONDS) if own.families else _RESTART_SECONDS
    hold = peers.hold if is_watched else _HOLD_IF_UNWATCHED
    return replace(peers, hold=hold, families=families, refresh=True, restart=Restart(seconds, True, kept))


def _allowed(offer: Open, declared: BgpPeer | None) -> tuple[int, ...]:
    listed = [_FAMILIES[each] for each in declared.families] if declared else offer.families
    return tuple(each for each in offer.families if each in listed)
