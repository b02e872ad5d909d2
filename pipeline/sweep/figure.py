"""The figure of a sweep."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from analysis.plots import GREY, LAW_COLOURS, Plot
from pipeline.sweep.ranking import adapted_rows, swept_columns

MAX_COLUMNS = 3
# A setting whose values span more than this ratio gets a logarithmic axis.
LOG_AXIS_RATIO = 8


def sweep_figure(table: pd.DataFrame, best: int | None, has_task: bool = False) -> Figure:
    """The cost against each swept setting, and then the error against the jitter."""
    keys = [key for key in swept_columns(table) if key != "adapt"]
    columns = min(MAX_COLUMNS, len(keys) + 1)
    rows = -(-(len(keys) + 1) // columns)
    figure = Plot(figsize=(10, 0.9 + 3 * rows), layout="constrained")
    unadapted = table[table["adapt"] == "none"].iloc[0]
    for index, key in enumerate(keys, 1):
        panel = figure.add_subplot(rows, columns, index)
        _draw_settings(panel, table, best, key, "cost")
        panel.axhline(unadapted["cost"], color=GREY, ls="--")
        if key == "reference":
            panel.tick_params(axis="x", labelrotation=20)
        elif 0 < LOG_AXIS_RATIO * table[key].min() < table[key].max():
            panel.set_xscale("log")
        panel.set(xlabel=key.replace("_", " "), ylabel="cost", ylim=(0, None))
    panel = figure.add_subplot(rows, columns, len(keys) + 1)
    _draw_settings(panel, table, best, "jitter", "mean")
    panel.plot([1], [unadapted["mean"]], "s--", color=GREY, label="no adaptation")
    error = "mean position error (m)" if has_task else "mean relative error"
    panel.set(xlabel="jitter over that without adaptation", ylabel=error)
    panel.set_ylim(bottom=0)
    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    return figure


def _draw_settings(panel: Any, table: pd.DataFrame, best: int | None, x: str, y: str) -> None:
    adapted = adapted_rows(table)
    for (law, certified), part in adapted.groupby(["adapt", "certified"]):
        marker, name = ("o", law) if certified else ("x", f"{law}, not certified")
        panel.plot(part[x].tolist(), part[y], marker, color=LAW_COLOURS[law], ms=4, label=name)
    if best in adapted.index:
        panel.plot(table[x][best], table[y][best], "ko", mfc="none", ms=13, label="recommended")
    panel.grid(alpha=0.25)
