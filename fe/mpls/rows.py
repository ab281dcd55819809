"""How the engine's LSP ends, protection groups and radios stand. `forz lsp` shows these fields."""

import msgspec


class Measures(msgspec.Struct, frozen=True):
    """Of one path. What has not been measured is None."""

    state: str | None = None
    flaps: int | None = None
    interval_ms: float | None = None
    detection_ms: float | None = None
    round_trip_ms: float | None = None
    jitter_ms: float | None = None
    delay_out_ms: float | None = None
    delay_in_ms: float | None = None
    lost_out: int | None = None
    lost_in: int | None = None
    loss: float | None = None
    crossed: list[str] | None = None
    defect: str | None = None
    remote_diagnostic: int | None = None
    measure_error: int | None = None


class EndRow(Measures, frozen=True, kw_only=True, tag_field="kind", tag="lsp"):
    name: str


class GroupRow(msgspec.Struct, frozen=True, tag_field="kind", tag="protection"):
    name: str
    mode: str
    state: str
    psc_state: str
    working: list[str]
    protection: str
    protected: str | None
    sending: str
    receiving: str | None
    revertive: bool
    mismatch: bool
    restore_seconds: float | None
    switches: int


class RadioRow(msgspec.Struct, frozen=True, tag_field="kind", tag="radio"):
    name: str
    policy: str
    nominal_mbps: float
    rate_mbps: float
    shed: list[str]
    queued_bytes: int | None
    drops: int | None
    problem: str | None


Row = EndRow | GroupRow | RadioRow
