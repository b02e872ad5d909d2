"""The input of a comparison: one entry for each flight, however often it was analysed.

An analysis may *override* settings of the flight, such as L. It is then a what-if, and its results
must not be taken for those of the controller that flew. `as_flown` keeps the two apart.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

from flight.conventions import Floats
from flight.log import FlightLog
from pipeline.reports.tables import as_text
from pipeline.stages.findings import FLOWN_PREFIX
from pipeline.stages.metric_names import (
    GAIN_METRICS,
    REFERENCE_METRICS,
    VERDICT_METRICS,
    WHAT_IF_PREFIX,
)

OVERRIDE_PREFIX = "override_"

OVERRIDES_TAG = "lipflight.overrides"
VERDICT_SETTINGS = {"adapt", "lipschitz"}

Value = TypeVar("Value")


@dataclass
class Entry:
    """A run, or the runs of one flight that agree on its parameters."""

    run_id: str
    name: str
    flight: str | None
    """The SHA-256 that identifies the flight; None for a run without one, such as a trial."""
    parameters: dict[str, str]
    metrics: dict[str, float]
    curves: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)
    has_current_verdict: bool = False
    """Whether it has a verdict from a version of lipflight with all of the present checks."""
    origin: str = ""
    was_aborted: bool = False
    given_name: str = ""
    """What the user called it, if anything."""
    read_log: Callable[[], FlightLog] | None = None


def _merge(known: Entry, entry: Entry) -> None:
    """Add an entry's results to `known`. A current verdict replaces an outdated one as a whole."""
    metrics = entry.metrics
    if entry.has_current_verdict:
        known.metrics = {k: v for k, v in known.metrics.items() if not k.startswith(GAIN_METRICS)}
    elif known.has_current_verdict:
        metrics = {k: v for k, v in metrics.items() if not k.startswith(GAIN_METRICS)}
    known.has_current_verdict |= entry.has_current_verdict
    # The first entry's settings win, since a release's copy may lack free text. The exception is
    # the settings of a replay, which must match its metrics.
    replayed = {k: v for k, v in entry.parameters.items() if k.startswith(WHAT_IF_PREFIX)}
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
            item for item in entry.parameters.items() if item[0].startswith(OVERRIDE_PREFIX)
        )
        known = merged.setdefault((entry.flight or entry.run_id, *overrides), entry)
        if known is not entry:
            _merge(known, entry)
    return list(merged.values())


def name_suffix(overrides: Mapping[str, object]) -> str:
    """Return the end of a what-if's name, which lists its overrides; "" if there are none."""
    changes = ", ".join(f"{key} {as_text(value)}" for key, value in overrides.items())
    return f" (what-if: {changes[:150]})" if changes else ""


def overrides_of(entry: Entry, tags: Mapping[str, str]) -> dict[str, str]:
    """Return the settings in which a run differs from the flight that it analysed."""
    if OVERRIDES_TAG in tags:
        return {key: as_text(value) for key, value in json.loads(tags[OVERRIDES_TAG]).items()}
    # An older run has no such tag. It records which settings were given, but not always the values.
    known = {"whatif_lipschitz": str(entry.metrics.get("lipschitz_checked", "?"))}
    known |= entry.parameters
    given = {key: known.get(f"whatif_{key}", "?") for key in _flown_settings(entry)}
    return {key: value for key, value in given.items() if value != _flown_settings(entry)[key]}


def _flown_settings(entry: Entry) -> dict[str, str]:
    """Return the flown value of each setting that the user gave to the analysis."""
    return {
        k.removeprefix(FLOWN_PREFIX): v
        for k, v in entry.parameters.items()
        if k.startswith(FLOWN_PREFIX)
    }


def _with_override_prefix(
    values: Mapping[str, Value], prefixes: tuple[str, ...]
) -> dict[str, Value]:
    return {(OVERRIDE_PREFIX + k if k.startswith(prefixes) else k): v for k, v in values.items()}


def as_flown(entry: Entry, overrides: Mapping[str, str]) -> Entry:
    """Return the entry with the flight's own settings and figures under their plain names.

    What depends on an override gets the prefix `override_`. If that is no more than a verdict on
    another L, it is left out, and the entry is an analysis of the flight like any other.
    """
    parameters = {k: v for k, v in entry.parameters.items() if not k.startswith(FLOWN_PREFIX)}
    parameters |= _flown_settings(entry)
    metrics = dict(entry.metrics)
    flown_verdict = metrics.pop("certified_flown", None)
    other_verdict = VERDICT_METRICS if VERDICT_SETTINGS & overrides.keys() else ()
    has_other_reference = "reference" in overrides and parameters.get("adapt") == "none"
    other_figures = REFERENCE_METRICS if has_other_reference else ()
    predicts = any(key.startswith((WHAT_IF_PREFIX, *other_figures)) for key in metrics)
    metrics = _with_override_prefix(metrics, (*other_verdict, *other_figures))
    if flown_verdict is not None:
        metrics |= {"certified": flown_verdict, "lipschitz_checked": float(parameters["lipschitz"])}
    name = entry.name.removesuffix(name_suffix(overrides))
    if not (overrides and predicts):
        metrics = {
            key: value for key, value in metrics.items() if not key.startswith(OVERRIDE_PREFIX)
        }
        if overrides:
            parameters = {k: v for k, v in parameters.items() if not k.startswith(WHAT_IF_PREFIX)}
        return replace(entry, name=name, parameters=parameters, metrics=metrics)
    return replace(
        entry,
        name=name + name_suffix(overrides),
        parameters=parameters | {OVERRIDE_PREFIX + key: value for key, value in overrides.items()},
        metrics=metrics,
        curves=_with_override_prefix(entry.curves, other_figures),
    )
