"""A spot is all that a change to one link can touch. Checking one takes the place of a whole comparison."""

from dataclasses import dataclass

from forz.protocol.payload import Whole

FEATURE = "spot-checks"
MAX_SPOTS = 8
"""With more than these waiting, one comparison is the cheaper."""


@dataclass(frozen=True, order=True)
class Spot:
    link: Whole
    family: Whole = 0
    """Of the routes that can have changed; 0 for both."""

    def __post_init__(self) -> None:
        if not 0 < self.link < 2**31 or self.family not in (0, 2, 10):
            raise ValueError("a spot's link or family is out of range")

    def covers(self, other: "Spot") -> bool:
        return self.link == other.link and self.family in (0, other.family)


@dataclass(frozen=True)
class SpotCheck:
    """A log entry. An FE that finds another digest at this place in the log asks for a comparison."""

    fes: list[Whole]
    spot: Spot
    digest: bytes
