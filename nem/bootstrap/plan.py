"""What has to change for the elements to be the router of a file, and whether they are that yet."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from msgspec import UNSET

from forz import naming
from forz.errors import ForzError
from forz.protocol.management import LIVE, RUNNING, Announce, Assignment
from forz.protocol.messages import CE, FE, REQUIRED
from nem.files.router import Member

Router = Mapping[str, Member]
_SETTLED = ("in_sync", "stale", "incomplete")
_NO_MULTICAST = "Where multicast does not pass, give the file peers. "


@dataclass(frozen=True)
class Change:
    element: str
    action: str
    """assign, change, restart or remove"""
    settings: dict[str, dict[str, Any]]
    """For each key of the file, `from` and `to`."""

    def text(self) -> str:
        parts = [
            f"{key} {_shown(each['to'])}"
            if self.action == "assign"
            else f"{key} {_shown(each['from'])} -> {_shown(each['to'])}"
            for key, each in self.settings.items()
        ]
        return f"{self.action} {self.element}" + (f": {', '.join(parts)}" if parts else "")


def _shown(value: object) -> str:
    return " ".join(value) if isinstance(value, list) else "default" if value is None else str(value)


def _values(assignment: Assignment) -> dict[str, object]:
    return {
        "id": assignment.id or None,
        **assignment.settings,
        "ports": assignment.ports or None,
        "declared": assignment.declared or None,
        "allow_plaintext": assignment.allow_plaintext or None,
    }


def ne_of(router: Router) -> int:
    return int(next(iter(router.values())).settings["ne"])


def belongs(note: Announce, router: Router, answers: list[Announce]) -> bool:
    """Whether an element is of the NE in the file, or of the one that the file's CE is in so far."""
    ces = [each for each in answers if each.role == CE and each.name in router]
    return bool(note.id) and note.ne in {ne_of(router), *(ce.ne for ce in ces)}


def fitted(router: Router, known: Mapping[str, Announce]) -> Router:
    """As each element can take it. Raises ForzError if the others would not let one of them join."""
    strict = [
        name
        for name, each in router.items()
        if known[name].encryption == REQUIRED and not each.allow_plaintext
    ]
    unable = [name for name in router if not known[name].encrypts]
    if strict and unable:
        raise ForzError(
            f"{', '.join(unable)} cannot encrypt, and {strict[0]} requires that. Nothing was changed. "
            "Upgrade Forz there, or put allow_plaintext = true at the top of the file."
        )
    return {
        name: replace(each, allow_plaintext=False) if name in unable else each
        for name, each in router.items()
    }


def assignment(name: str, router: Router, known: Mapping[str, Announce]) -> Assignment:
    """A blank FE may replace a dead one, whose VIFs keep their configuration only under the same numbers."""
    ces = (each for each in known.values() if each.role == CE and not known[name].assignment.id)
    held = {port: number for ce in ces for port, number in zip(ce.ports, ce.numbers or (), strict=False)}
    numbers = {
        port: held[full] for port in router[name].ports if (full := naming.altname(name, port)) in held
    }
    return replace(router[name].assignment, numbers=numbers or UNSET)


def casualties(wanted: list[Change], known: Mapping[str, Announce]) -> list[str]:
    """The running elements, and the ports of running FEs, that these changes remove."""
    found = []
    for change in (each for each in wanted if each.element in known and known[each.element].state == RUNNING):
        ports = change.settings.get("ports", {})
        gone = [port for port in ports.get("from") or () if port not in (ports["to"] or ())]
        found += [change.element] * (change.action == "remove")
        found += [naming.port_name(change.element, port) for port in gone]
    return found


def changes(router: Router, known: Mapping[str, Announce]) -> list[Change]:
    """`known` has the elements of the file, and the others of its NE."""
    found = []
    for name, member in router.items():
        note = known[name]
        if note.role != member.role:
            raise ForzError(
                f"{name} runs forz-{note.role}, and the file has it under [{member.role}.{name}]."
            )
        if not note.managed:
            raise ForzError(f"{name} was started with --id, so NEM does not manage it. Start it without.")
        old, new = _values(note.assignment), _values(member.assignment.public())
        if differences := member.assignment.public().differences(note.assignment):
            action = "assign" if not note.assignment.id else "change" if differences <= LIVE else "restart"
            keys = [key for key in new | old if key in differences]
            settings = {key.replace("-", "_"): {"from": old.get(key), "to": new.get(key)} for key in keys}
            found.append(Change(name, action, settings))
    ids = {member.id: name for name, member in router.items()}
    for note in known.values():
        if not note.managed and note.ne == ne_of(router) and note.id in ids:
            raise ForzError(f"{ids[note.id]} cannot have the id {note.id}: {note.name} was started with it.")
    absent = {
        name
        for ce in router.keys() & known.keys()
        if known[ce].role == CE
        for name, state in known[ce].elements.items()
        if name not in known and state in ("left", "lost", "expected")
    }
    surplus = absent | {name for name, note in known.items() if note.managed}
    return found + [Change(name, "remove", {}) for name in sorted(surplus - router.keys())]


def obstacles(router: Router, known: Mapping[str, Announce], *, strict: bool) -> Iterator[str]:
    """Why the NE is not associated. Unless `strict`, an FE that is still installing routes will do."""
    good = _SETTLED if strict else (*_SETTLED, "syncing")
    for name, member in router.items():
        note = known.get(name)
        if note is None:
            yield f"{name} did not answer."
        elif note.assignment != member.assignment.public():
            yield f"{name} has not taken its assignment."
        elif note.state != RUNNING:
            yield f"{name} cannot run: {note.problem}" if note.problem else f"{name} is still starting."
        elif member.role == CE:
            for fe in (each for each in router if router[each].role == FE):
                vifs = {vif for vif in note.ports if vif.partition(":")[0] == fe}
                if fe not in known or known[fe].state != RUNNING:
                    continue
                if note.elements.get(fe) not in good or known[fe].elements.get(fe) not in good:
                    state = note.elements.get(fe, "unheard of").replace("_", " ")
                    advice = _NO_MULTICAST * (fe not in note.elements) + "Try 'forz doctor'."
                    yield f"{fe} has not associated with {name}, for which it is {state}. {advice}"
                elif vifs != {naming.altname(fe, port) for port in router[fe].ports}:
                    yield f"{name} does not have a VIF for each port of {fe}. See 'forz status'."
