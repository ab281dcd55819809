"""Where one FE stands, as the leader sees it."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field

from forz.protocol.messages import Ack, Report
from forz.protocol.spots import MAX_SPOTS
from forz.replication.delivery import Position


@dataclass
class Cursor(Position):
    """All that the CE knows of one FE."""

    ack: Ack = field(default_factory=Ack)
    report: Report = field(default_factory=Report)
    comparing: int = 0
    due: float = -math.inf
    """Since when it has needed a comparison; infinity if it does not."""
    urgent: bool = True
    sits_out: int = 0
    """The snapshot that its comparison gave way to. The one that makes up for it gives way to none."""
    enrolled: float = -math.inf
    release: bool = False
    asked_for_report: float = -math.inf
    knows_spots: bool = False
    spots: set[int] = field(default_factory=set)
    """Those that it has yet to be told to check."""
    spotted: float = -math.inf
    """When the first of them came."""
    checked: int = 0
    """The entry that it must install before its acknowledgements can settle anything."""

    @property
    def in_snapshot(self) -> bool:
        return bool(self.comparing) and not self.report.outcome.number

    @property
    def is_settled(self) -> bool:
        """Whether no comparison of it is due or under way."""
        return bool(self.start) and not self.comparing and self.due == math.inf

    def take(self, spots: Collection[int], now: float) -> bool:
        """False if checking these would not do. What it has refused or holds may depend on any link."""
        outcome = self.report.outcome
        is_clean = outcome.number and not (outcome.refused or outcome.holding)
        if not (spots and self.knows_spots and self.is_settled and is_clean):
            return False
        self.spotted = self.spotted if self.spots else now
        self.spots.update(spots)
        return len(self.spots) <= MAX_SPOTS
