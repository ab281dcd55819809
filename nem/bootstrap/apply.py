"""Makes the elements the router of a file. Nothing changes until every one has answered and agreed."""

import time
from collections.abc import Callable, Mapping

from msgspec import UNSET

from forz.errors import ForzError
from forz.protocol import management
from forz.protocol.management import BLANK, Announce, Order
from forz.protocol.messages import CE
from forz.text import suggest
from nem.bootstrap import plan
from nem.bootstrap.channel import SILENT, Channel, Elements, by_name
from nem.bootstrap.plan import Change, Router

_ANSWER = 5.0


def apply(
    channel: Channel,
    router: Router,
    timeout: float,
    show: Callable[[list[Change]], None],
    *,
    dry_run: bool,
    confirm: Callable[[list[str]], None] = lambda names: None,
) -> list[Change]:
    """`confirm` is given the running elements and the ports that would go, and may raise ForzError."""
    known = _find(channel, router, timeout)
    router = plan.fitted(router, known)
    changes = plan.changes(router, known)
    changed = [each.element for each in changes if each.action != "remove"]
    removed = [each.element for each in changes if each.action == "remove"]

    def orders(action: str) -> dict[str, Order]:
        return {
            name: Order(
                action,
                plan.assignment(name, router, known),
                careful=not router[name].allow_default_route or UNSET,
            )
            for name in changed
        }

    _require(channel.order(known, orders(management.CHECK), _ANSWER), "nothing was changed, because:")
    show(changes)
    if dry_run:
        return changes
    if casualties := plan.casualties(changes, known):
        confirm(casualties)
    releases = {name: Order(management.RELEASE) for name in removed if name in known}
    for wave in (releases, orders(management.ASSIGN)):
        failures = channel.order(known, wave, _ANSWER)
        refusals = {name: why for name, why in failures.items() if why != SILENT}  # it may be restarting
        _require(refusals, "the file was applied only in part, because:")
    _await(channel, router, removed, timeout)
    return changes


def release(channel: Channel, name: str, timeout: float) -> bool:
    """False if it was blank already."""
    answers = channel.survey(timeout, lambda found: any(note.name == name for note in found))
    known = by_name(answers, lambda note: note.name == name)
    if not known:
        others = suggest(name, {note.name for note in answers})
        raise ForzError(f"{name} did not answer. {channel.hint() or others}")
    if known[name].state == BLANK:
        return False
    refusal = channel.order(known, {name: Order(management.RELEASE)}, _ANSWER).get(name, SILENT)
    if refusal != SILENT:
        raise ForzError(refusal)

    def blank(found: list[Announce]) -> bool:
        return any(note.name == name and note.state == BLANK for note in found)

    if not blank(channel.survey(timeout, blank)):
        raise ForzError(f"{name} did not come back blank in {timeout:g} s.")
    return True


def _find(channel: Channel, router: Router, timeout: float) -> Elements:
    answers = channel.survey(timeout, lambda found: router.keys() <= {note.name for note in found})
    known = by_name(answers, lambda note: note.name in router or plan.belongs(note, router, answers))
    if silent := [name for name in router if name not in known]:
        spare = [note.name for note in answers if note.state == BLANK and note.name not in router]
        advice = channel.hint() or (
            f"Blank, and not in the file: {', '.join(spare)}."
            if spare
            else f"Is each running, with this key, on the network of {channel.network.link.name}? "
            "Where multicast does not pass, give --peer."
        )
        raise ForzError(f"{', '.join(silent)} did not answer in {timeout:g} s. Nothing was changed. {advice}")
    return known


def _require(failures: Mapping[str, str], heading: str) -> None:
    if failures:
        raise ForzError("\n".join([heading, *(f"  {name}: {why}" for name, why in failures.items())]))


def _await(channel: Channel, router: Router, removed: list[str], timeout: float) -> None:
    deadline = time.monotonic() + timeout
    known: Elements = {}
    while True:
        late = time.monotonic() >= deadline
        known |= {note.name: note for note in channel.survey(0) if note.name in router}
        remembering = {
            name: Order(management.FORGET, names=removed)
            for name, note in known.items()
            if note.role == CE and note.elements.keys() & removed
        }
        refusals = channel.order(known, remembering, 1.0)
        found = [*plan.obstacles(router, known, strict=not late), *refusals.values()]
        if not found:
            return
        if late:
            raise ForzError("\n  ".join([f"the router did not associate in {timeout:g} s:", *found]))
