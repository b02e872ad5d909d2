"""The table and the figure of a sweep."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from analysis.plots import BLUE, GREEN, RED
from flight.settings import ControllerSettings
from pipeline.options import SWEPT
from pipeline.sweep.trials import Scores, Trial
from pipeline.tables import as_text


def rank(
    settings: Sequence[ControllerSettings],
    trials: Sequence[Trial],
    scores: Mapping[int, Scores],
    certified: Sequence[bool],
) -> pd.DataFrame:
    """Return a row for each setting, best first by the average of its mean and its worst case."""
    results = pd.DataFrame([scores[trial.number] | {"setting": trial.setting} for trial in trials])
    results["error"] = results.reindex(columns=["relative_error"])["relative_error"].fillna(np.inf)
    groups = results.groupby("setting")
    table = pd.DataFrame([one.model_dump(include=set(SWEPT)) for one in settings])[list(SWEPT)]
    table["reference"] = table["reference"].map(as_text)
    table = table.assign(
        mean=groups["error"].mean(),
        worst=groups["error"].max(),
        diverged=groups["whatif_diverged"].sum().astype(int),
        certified=certified,
    )
    for column in ("mean", "worst"):
        table[f"rank_{column}"] = table[column].rank(method="min").astype(int)
    for column in sorted(results.filter(like="whatif_rms_model")):
        table[column] = groups[column].mean()
    order = (table["mean"] + table["worst"]).sort_values(kind="stable").index
    return table.loc[order].replace(np.inf, np.nan)


def recommended(table: pd.DataFrame) -> int | None:
    """Return the best setting that is certified and never diverged."""
    safe = table.index[table["certified"] & (table["diverged"] == 0)]
    return int(safe[0]) if len(safe) else None


def swept_columns(table: pd.DataFrame) -> list[str]:
    """Return the settings that differ, or else λ."""
    return [key for key in SWEPT if table[key].nunique() > 1] or ["learning_rate"]


def sweep_figure(table: pd.DataFrame, best: int | None) -> Figure:
    """The error against each swept setting: a dot for the mean, and a line up to the worst case."""
    keys = swept_columns(table)
    columns = min(3, len(keys))
    rows = -(-len(keys) // columns)
    figure = Figure(figsize=(10, 0.6 + 3 * rows), layout="constrained")
    for index, key in enumerate(keys, 1):
        panel = figure.add_subplot(rows, columns, index)
        for flag, colour, marker, name in (
            (True, BLUE, "o", "certified"),
            (False, RED, "x", "not certified"),
        ):
            part = table[table["certified"] == flag]
            panel.vlines(part[key], part["mean"], part["worst"], color=colour, alpha=0.4)
            panel.plot(part[key], part["mean"], marker, color=colour, ms=4, label=name)
        if best is not None:
            panel.plot(
                [table[key][best]],
                [table["mean"][best]],
                "*",
                color=GREEN,
                ms=14,
                label="recommended",
            )
        if key != "reference" and 0 < 8 * table[key].min() < table[key].max():
            panel.set_xscale("log")
        panel.set(xlabel=key, ylabel="relative error: mean to worst", ylim=(0, None))
        panel.tick_params(axis="x", labelrotation=20 * (key == "reference"))
        panel.grid(alpha=0.25)
    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure
