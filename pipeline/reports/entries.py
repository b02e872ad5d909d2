"""A flight as a comparison takes it, however often it was analysed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from flight.conventions import Floats
from flight.log import FlightLog
from pipeline.stages.metric_names import GAIN_METRICS, WHAT_IF

OVERRIDE = "override_"


@dataclass
class Entry:
    """A run, or the runs of one flight that agree on its parameters."""

    run_id: str
    name: str
    flight: str | None
    parameters: dict[str, str]
    metrics: dict[str, float]
    curves: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)
    has_current_verdict: bool = False
    origin: str = ""
    was_aborted: bool = False
    given_name: str = ""
    """What the user called it, if anything."""
    read_log: Callable[[], FlightLog] | None = None


def _merge(known: Entry, entry: Entry) -> None:
    """Add an entry's figures. Of two verdicts, one with all of today's checks stands whole."""
    metrics = entry.metrics
    if entry.has_current_verdict:
        known.metrics = {k: v for k, v in known.metrics.items() if not k.startswith(GAIN_METRICS)}
    elif known.has_current_verdict:
        metrics = {k: v for k, v in metrics.items() if not k.startswith(GAIN_METRICS)}
    known.has_current_verdict |= entry.has_current_verdict
    # A release's copy may have lost words of its settings. A replay's go with its figures.
    replayed = {k: v for k, v in entry.parameters.items() if k.startswith(WHAT_IF)}
    known.parameters = entry.parameters | known.parameters | replayed
    known.given_name = known.given_name or entry.given_name
    known.metrics |= metrics
    known.curves |= entry.curves


def merge_repeats(entries: Sequence[Entry]) -> list[Entry]:
    """Join a flight's run with its analyses, which would otherwise count as further seeds.

    A what-if never joins the flight's own entry.
    """
    merged: dict[tuple[object, ...], Entry] = {}
    for entry in entries:
        overrides = sorted(
            item for item in entry.parameters.items() if item[0].startswith(OVERRIDE)
        )
        known = merged.setdefault((entry.flight or entry.run_id, *overrides), entry)
        if known is not entry:
            _merge(known, entry)
    return list(merged.values())
