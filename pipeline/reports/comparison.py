"""Runs side by side: what differs, and how much the seed matters."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from flight.conventions import Floats
from flight.errors import InputError, nearest
from pipeline.reports.names import predicted_controller
from pipeline.reports.tables import cell
from pipeline.reports.what_ifs import OVERRIDE
from pipeline.stages.metric_names import COMPARED_METRICS, CURVE_PREFIX, GAIN_METRICS, WHAT_IF
from pipeline.system.hashing import SHORT_DIGEST_LENGTH

# They tell runs apart, but not one case from another.
INCIDENTAL = {
    *("seed", "whatif_seed", "draw", "name", "notes", "out", "log", "json", "config"),
    *("weights_file_sha256", "weights_model_id", "weights_run_id", "plant_caveats"),
    *("workers", "scheduler"),
}
DIGEST_SUFFIX = "_sha256"
PREDICTED_FOR = "predicted_for"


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


def _parameters(entries: Sequence[Entry]) -> pd.DataFrame:
    """Return those that differ, without a what-if's mere echo of the flight's own."""
    table = pd.DataFrame([entry.parameters for entry in entries], index=range(len(entries)))
    table = table[[key for key in sorted(table) if key not in INCIDENTAL]]
    echoes = [
        key
        for key in table
        if (own := key.removeprefix(WHAT_IF)) != key
        and (
            table[key].nunique() < 2
            or (own in table and table[key].fillna(table[own]).equals(table[own]))
        )
    ]
    table = table.drop(columns=echoes).fillna("-")
    for key in table:
        if key.endswith(DIGEST_SUFFIX):
            table[key] = table[key].str[:SHORT_DIGEST_LENGTH]
    return table.loc[:, table.nunique() > 1]


def _labels(parameters: pd.DataFrame) -> list[str]:
    """Return the settings that name each entry's case.

    What a replay tried is no part of the flight. A digest is named only if nothing else tells two
    cases apart.
    """
    own = parameters[[key for key in parameters if not key.startswith(WHAT_IF)]]
    readable = own[[key for key in own if not key.endswith(DIGEST_SUFFIX)]]
    if len(readable.columns) and len(readable.drop_duplicates()) == len(own.drop_duplicates()):
        own = readable
    labels = []
    for _, row in own.iterrows():
        named = ", ".join(f"{key} {value}" for key, value in row.items() if value != "-")
        labels.append(named or ("as flown" if len(row) else ""))
    return labels


def _predicted_for(entries: Sequence[Entry]) -> str:
    replayed = [entry for entry in entries if f"{WHAT_IF}adapt" in entry.parameters]
    return "; ".join(sorted({predicted_controller(one.parameters) for one in replayed})) or "-"


@dataclass(frozen=True)
class Comparison:
    """`runs` has a row for each entry, and `cases` one for each set that differs only by seed."""

    entries: Sequence[Entry]
    runs: pd.DataFrame
    cases: pd.DataFrame


def compare(entries: Sequence[Entry], metrics: Sequence[str] = ()) -> Comparison:
    """Return the tables. Without `metrics`, the usual ones are shown."""
    entries = merge_repeats(entries)
    known = {key for entry in entries for key in entry.metrics}
    if missing := [key for key in metrics if key not in known]:
        raise InputError(
            f"No run has the metric {missing[0]!r}; the nearest: {nearest(missing[0], known, 3)}."
        )
    parameters = _parameters(entries)
    values = pd.DataFrame([entry.metrics for entry in entries], index=parameters.index)
    shown = [key for key in metrics or COMPARED_METRICS if key in values]
    # Imports all have one set of parameters, and are no repeats of each other.
    labels = _labels(parameters)
    seeds = [entry.parameters.get("seed", "-") for entry in entries]
    flown = ["task" in e.parameters or "setting" in e.parameters for e in entries]
    case = pd.Series(
        [
            label or "all" if ours else e.name
            for label, ours, e in zip(labels, flown, entries, strict=True)
        ]
    )
    identity = {
        "case": case,
        "run_id": [e.run_id for e in entries],
        "name": [e.name for e in entries],
        "seed": seeds,
    }
    runs = pd.concat(
        [
            pd.DataFrame(identity),
            parameters,
            values[sorted(k for k in values if not k.startswith(CURVE_PREFIX))],
        ],
        axis=1,
    )
    rows = []
    for name, group in values.groupby(case, sort=False):
        row = {"case": name, "runs": str(len(group))}
        if "pendulum_fell" in group:
            row["falls"] = f"{group['pendulum_fell'].sum():.0f} of {group['pendulum_fell'].count()}"
        for key in shown:
            spread = f" ± {group[key].std():.2g}" if group[key].count() > 1 else ""
            row[key] = cell(float(group[key].mean())) + spread
        if any(key.startswith(WHAT_IF) for key in shown):
            row[PREDICTED_FOR] = _predicted_for([entries[index] for index in group.index])
        rows.append(row)
    return Comparison(entries, runs, pd.DataFrame(rows))
