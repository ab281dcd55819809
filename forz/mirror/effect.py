"""What a change to the CE's kernel means for replication."""


class Effect:
    """Bits, for one change or a batch of them. The first two go to the FEs."""

    SILENT = 1
    """The kernel may have changed routes and not said so."""
    ORDERED = 2
    """Without this, the changes only add routes that do not depend on each other."""
    UNSURE = 4
    """Repeating these changes may not give exactly the same result."""
    OBJECTS = 8
    """Something other than a route changed."""
    IPV6_REMOVED = 16
    """An IPv6 dump resumes by counting, so one that ran meanwhile may have skipped a route."""
    LOST = 32
    """Notifications were dropped."""
