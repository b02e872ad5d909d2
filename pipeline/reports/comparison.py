"""Runs side by side: what differs, and how much the seed matters."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from analysis.plots import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, Plot
from flight.conventions import Floats
from flight.errors import InputError, nearest
from pipeline.reports.tables import cell
from pipeline.reports.what_ifs import OVERRIDE
from pipeline.stages.metric_names import COMPARED_CURVES, COMPARED_METRICS, GAIN_METRICS

# They tell runs apart, but not one case from another.
INCIDENTAL = {
    *("seed", "whatif_seed", "draw", "name", "notes", "out", "log", "json", "config"),
    *("weights_file_sha256", "weights_model_id", "weights_run_id", "plant_caveats"),
    *("workers", "scheduler"),
}
SHORTENED, SHORT_DIGEST_LENGTH = ["weights_sha256", "task_sha256", "waypoints_sha256"], 10
COLOURS = (BLUE, RED, GREEN, PURPLE, ORANGE, "#56B4E9", GREY, "black")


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
    known.parameters |= entry.parameters
    known.metrics |= metrics
    known.curves |= entry.curves


def merge_repeats(entries: Sequence[Entry]) -> list[Entry]:
    """Join a flight's run with its analyses, which would otherwise count as further seeds.

    A what-if never joins the flight's own entry.
    """
    groups: dict[tuple[str, ...], list[Entry]] = {}
    for entry in entries:
        overrides = sorted(key for key in entry.parameters if key.startswith(OVERRIDE))
        known = groups.setdefault((entry.flight or entry.run_id, *overrides), [])
        shared = {k: v for k, v in entry.parameters.items() if k not in INCIDENTAL}
        same = next(
            (e for e in known if all(e.parameters.get(k, v) == v for k, v in shared.items())), None
        )
        if same:
            _merge(same, entry)
        else:
            known.append(entry)
    return [entry for known in groups.values() for entry in known]


def _parameters(entries: Sequence[Entry]) -> pd.DataFrame:
    """Return those that differ, without a what-if's mere echo of the flight's own."""
    table = pd.DataFrame([entry.parameters for entry in entries], index=range(len(entries)))
    table = table[[key for key in sorted(table) if key not in INCIDENTAL]]
    echoes = [
        key
        for key in table
        if (own := key.removeprefix("whatif_")) != key
        and (
            table[key].nunique() < 2
            or (own in table and table[key].fillna(table[own]).equals(table[own]))
        )
    ]
    table = table.drop(columns=echoes).fillna("-")
    for key in table.columns.intersection(SHORTENED):
        table[key] = table[key].str[:SHORT_DIGEST_LENGTH]
    return table.loc[:, table.nunique() > 1]


def _label(parameters: pd.Series) -> str:
    """Return the settings that name a case. A flight names no override that it did not have."""
    named = [f"{k} {v}" for k, v in parameters.items() if v != "-" or not k.startswith(OVERRIDE)]
    return "as flown" if len(parameters) and not named else ", ".join(named)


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
    labels = [_label(row) for _, row in parameters.iterrows()]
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
            values[sorted(k for k in values if not k.startswith("curve_"))],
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
        rows.append(row)
    return Comparison(entries, runs, pd.DataFrame(rows))


def overlay_figure(comparison: Comparison) -> Figure | None:
    """Each curve of every run, in the colour of its case."""
    keys = [
        key for key in COMPARED_CURVES if any(key in entry.curves for entry in comparison.entries)
    ]
    if not keys:
        return None
    cases = list(comparison.cases["case"])
    figure = Plot(
        figsize=(10, 2.3 * len(keys) + 0.25 * min(len(cases), 16) + 0.3), layout="constrained"
    )
    handles: dict[int, Any] = {}
    for key, (panel,) in zip(
        keys, figure.subplots(len(keys), squeeze=False, sharex=True), strict=True
    ):
        for entry, case in zip(comparison.entries, comparison.runs["case"], strict=True):
            if key in entry.curves:
                number = cases.index(case)
                style = {
                    "color": COLOURS[number % 8],
                    "ls": "-" if number % 16 < 8 else "--",
                    "lw": 1,
                }
                (handles[number],) = panel.plot(*entry.curves[key], **style)
        panel.set_title(key.removeprefix("curve_"), loc="left", fontsize=10)
        panel.set(ylabel="m/s²", ylim=(0, None))
        panel.grid(alpha=0.25)
    panel.set_xlabel("time (s)")
    listed = sorted(handles)[:16]
    names = [f" {cases[n][:130]}".replace("$", r"\$") for n in listed]
    figure.legend(
        [handles[n] for n in listed], names, loc="outside lower left", fontsize=8, frameon=False
    )
    return figure
