"""What a CE keeps of the others across its restarts."""

from dataclasses import dataclass, field

from forz import state


@dataclass
class StoredRegister:
    stamp: int
    owner: int
    value: str

    def __post_init__(self) -> None:
        bytes.fromhex(self.value)


@dataclass
class Stored:
    lineage: str = ""
    fresh: bool = True
    lineages: dict[str, str] = field(default_factory=dict)
    registers: dict[str, StoredRegister] = field(default_factory=dict)
    extensions: dict[str, StoredRegister] = field(default_factory=dict)
    """Apart, as on the wire, so that an earlier release can still open the file."""
    configuration: dict[str, StoredRegister] = field(default_factory=dict)
    seen: dict[str, str] | None = None
    generation: int = 0
    token: str = ""
    """Of the last nftables ruleset that came from another CE."""

    def __post_init__(self) -> None:
        bytes.fromhex("".join((self.seen or {}).values()))
        if not all(map(str.isdecimal, self.lineages)):
            raise ValueError("a lineage must have the id of a CE")


FILE = state.File("team.json", Stored, version=1)
