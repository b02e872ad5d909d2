"""Runs side by side: what differs, and how much the seed matters."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from flight.conventions import Floats
from flight.errors import InputError, nearest
from flight.log.schema import OWN_LOOP_KEY
from pipeline.reports.names import predicted_controller
from pipeline.reports.tables import cell
from pipeline.reports.what_ifs import OVERRIDE
from pipeline.stages.metric_names import (
    COMPARED_METRICS,
    CURVE_PREFIX,
    GAIN_METRICS,
    METRICS,
    WHAT_IF,
)
from pipeline.system.hashing import SHORT_DIGEST_LENGTH

# They tell runs apart, but not one case from another.
INCIDENTAL = {
    *("seed", "whatif_seed", "draw", "name", "notes", "out", "log", "json", "config"),
    *("weights_file_sha256", "weights_model_id", "weights_run_id", "plant_caveats"),
    *("workers", "scheduler", "connect_timeout_s", "guard_model"),
    *(key for key in METRICS if key.startswith("rehearsal_")),
}
# An import has none of these.
FLOWN_KEYS = {"task", "setting", OWN_LOOP_KEY}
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


def _is_telling(key: str, values: pd.Series) -> bool:
    """Whether a setting helps a reader. A digest does not, nor what only one kind of flight has."""
    if key.endswith(DIGEST_SUFFIX):
        return False
    return key.startswith(("weights", OVERRIDE)) or values[values != "-"].nunique() > 1


def _case_names(entries: Sequence[Entry], parameters: pd.DataFrame) -> pd.Series:
    """Return the settings that tell each entry's case from the others.

    What a replay tried is no part of a flight. Imports all have one set of parameters and are no
    repeats of each other, so each goes by its name.
    """
    names = pd.Series([entry.name for entry in entries])
    is_flown = [not FLOWN_KEYS.isdisjoint(entry.parameters) for entry in entries]
    flown = parameters.loc[is_flown, [key for key in parameters if not key.startswith(WHAT_IF)]]
    flown = flown.loc[:, flown.nunique() > 1]
    telling = flown[[key for key in flown if _is_telling(key, flown[key])]]
    if not telling.empty and len(telling.drop_duplicates()) == len(flown.drop_duplicates()):
        flown = telling
    for index, row in flown.iterrows():
        named = ", ".join(f"{key} {value}" for key, value in row.items() if value != "-")
        names[index] = named or ("as flown" if len(row) else "all")
    return names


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
    seeds = [entry.parameters.get("seed", "-") for entry in entries]
    case = _case_names(entries, parameters)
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
            fell = group["pendulum_fell"].dropna()
            row["falls"] = f"{fell.sum():.0f} of {len(fell)}" if len(fell) else "-"
        for key in shown:
            spread = f" ± {group[key].std():.2g}" if group[key].count() > 1 else ""
            row[key] = cell(float(group[key].mean())) + spread
        if any(key.startswith(WHAT_IF) for key in shown):
            row[PREDICTED_FOR] = _predicted_for([entries[index] for index in group.index])
        rows.append(row)
    return Comparison(entries, runs, pd.DataFrame(rows))
