"""Runs side by side: what differs, and how much the seed matters."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from flight.errors import InputError, nearest
from pipeline.reports.cases import ABSENT, DIGEST_SUFFIX, Case, find_cases
from pipeline.reports.entries import Entry, merge_repeats
from pipeline.reports.names import predicted_controller
from pipeline.reports.tables import cell
from pipeline.stages.metric_names import COMPARED_METRICS, CURVE_PREFIX, METRICS, WHAT_IF
from pipeline.system.hashing import SHORT_DIGEST_LENGTH

# They tell runs apart, but not one case from another.
INCIDENTAL = {
    *("seed", "whatif_seed", "draw", "name", "notes", "out", "log", "json", "config"),
    *("weights_file_sha256", "weights_model_id", "weights_run_id", "plant_caveats"),
    *("workers", "scheduler", "connect_timeout_s", "guard_model"),
    *(key for key in METRICS if key.startswith("rehearsal_")),
}
PREDICTED_FOR = "predicted_for"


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
    table = table.drop(columns=echoes).fillna(ABSENT)
    for key in table:
        if key.endswith(DIGEST_SUFFIX):
            table[key] = table[key].str[:SHORT_DIGEST_LENGTH]
    return table.loc[:, table.nunique() > 1]


def _predicted_for(entries: Sequence[Entry]) -> str:
    replayed = [entry for entry in entries if f"{WHAT_IF}adapt" in entry.parameters]
    return "; ".join(sorted({predicted_controller(one.parameters) for one in replayed})) or "-"


@dataclass(frozen=True)
class Comparison:
    """`runs` has a row for each entry, and `cases` one for each set that differs only by seed."""

    entries: Sequence[Entry]
    runs: pd.DataFrame
    cases: pd.DataFrame
    groups: Sequence[Case]
    """The entries of each row of `cases`."""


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
    groups = find_cases(entries, parameters)
    names = {index: case.name for case in groups for index in (*case.flights, *case.repeats)}
    identity = {
        "case": [names[index] for index in range(len(entries))],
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
    for case in groups:
        group = values.loc[case.flights]
        row = {"case": case.name, "runs": str(len(group))}
        if "pendulum_fell" in group:
            fell = group["pendulum_fell"].dropna()
            row["falls"] = f"{fell.sum():.0f} of {len(fell)}" if len(fell) else "-"
        for key in shown:
            spread = f" ± {group[key].std():.2g}" if group[key].nunique() > 1 else ""
            row[key] = cell(float(group[key].mean())) + spread
        if any(key.startswith(WHAT_IF) for key in shown):
            row[PREDICTED_FOR] = _predicted_for([entries[index] for index in group.index])
        rows.append(row)
    return Comparison(entries, runs, pd.DataFrame(rows), groups)
