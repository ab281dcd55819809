"""A spot is one link, by its index, with all that a change to it can touch.

Two kernels that were alike, and have made the same change to a link, lose and gain the same routes. So
checking the objects at that spot takes the place of a whole comparison.
"""

from dataclasses import dataclass

from forz.protocol.payload import Whole

FEATURE = "spot-checks"
MAX_SPOTS = 8
"""With more than these waiting, one comparison is the cheaper."""


@dataclass(frozen=True)
class SpotCheck:
    """A log entry. An FE that finds another digest at this place in the log asks for a comparison."""

    fes: list[Whole]
    link: Whole
    digest: bytes

    def __post_init__(self) -> None:
        if not is_link(self.link):
            raise ValueError("no link has that index")


def is_link(index: int) -> bool:
    return 0 < index < 2**31
