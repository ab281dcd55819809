"""The two ways in which things go wrong: the operator's input, or a peer's."""

from enum import StrEnum


class ForzError(Exception):
    """Something that the operator can mend. The text says what is wrong, where, and what to do."""


class Cause(StrEnum):
    """Why a message or a connection was turned away."""

    MALFORMED = "malformed"
    VERSION = "version"
    WRONG_NE = "wrong_ne"
    WRONG_KEY = "wrong_key"
    ALTERED = "altered"
    REPLAYED = "replayed"
    UNASSOCIATED = "unassociated"
    LIMIT = "limit"


class Rejected(Exception):
    """A peer's message that changes nothing."""

    def __init__(self, cause: Cause, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


class Untimely(Rejected):
    """Crossed with its sender's joining or leaving. That is normal, so it is not counted."""

    def __init__(self) -> None:
        super().__init__(Cause.UNASSOCIATED, "its sender is joining or leaving")


def malformed(detail: str) -> Rejected:
    return Rejected(Cause.MALFORMED, detail)


def explain(error: BaseException) -> str:
    """A sentence's end, for someone who does not read tracebacks."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    if isinstance(error, ForzError | Rejected | OSError):
        return str(error).removesuffix(".") or type(error).__name__
    return f"a fault in Forz ({type(error).__name__}: {error})"
