"""What a sweep says of its table and of its pick."""

import numpy as np
import pandas as pd

from pipeline.reports.tables import cell, frame_rows, table_lines
from pipeline.sweep.ranking import MIN_BENEFIT, adapted_rows, swept_columns

SHOWN_ROWS = 15
# From this share of the largest certified L on, it is the certificate that ends the grid.
NEAR_LIMIT_SHARE = 0.9
# No grid can go below these.
LEAST_VALUES = {"learning_rate": 0, "depth": 1, "width": 1, "group_size": 0}


def best_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Return the best rows, and the best one without adaptation wherever it ranks."""
    settings = dict.fromkeys(["adapt", *swept_columns(table)])
    adapted = adapted_rows(table).index
    wanted = [*adapted[:SHOWN_ROWS], table.index.difference(adapted, sort=False)[0]]
    shown = table[table.index.isin(wanted)]
    marks = np.where(shown["certified"], "yes", "NOT CERTIFIED")
    cells = shown[[*settings, "cost", "mean", "worst", "jitter", "diverged"]].assign(
        certified=np.where(shown["adapt"] == "none", "not needed", marks)
    )
    return cells.astype(object).where(cells.notna(), np.nan)


def ranking_lines(table: pd.DataFrame, has_task: bool = False) -> list[str]:
    """Return those rows for a terminal."""
    rows = best_rows(table)
    error = (
        "rehearsed position error in m"
        if has_task
        else "predicted error over the reference model's RMS"
    )
    return [
        "",
        f"The best {len(rows) - 1} of {len(adapted_rows(table))} settings, and no adaptation:",
        *table_lines(frame_rows(rows)),
        f"mean, worst: {error}. jitter: the command's, over",
        "that without adaptation. cost: the average of mean and worst, times √jitter if above 1.",
        *(["diverged: the twins that aborted."] if has_task else []),
        "",
    ]


def recommendation(table: pd.DataFrame, best: int) -> str:
    """Return the sentence that names the pick."""
    row = table.loc[best]
    if row["adapt"] == "none":
        model = f", with reference {row['reference']}" if table["reference"].nunique() > 1 else ""
        return (
            f"Recommended: no adaptation{model}. No certified setting lowers the cost by "
            f"{MIN_BENEFIT:.0%}."
        )
    keys = dict.fromkeys(["adapt", *swept_columns(table)])
    chosen = ", ".join(f"{key} {cell(row[key])}" for key in keys)
    return f"Recommended: {chosen}. Its commands have {row['jitter']:.2f} times the jitter."


def edge_warnings(
    table: pd.DataFrame, best: int, lipschitz_max: float, pure_delay_s: float = 0.0
) -> list[str]:
    """Return a warning for each setting that might be better beyond the values that were tried."""
    row = table.loc[best]
    least = LEAST_VALUES | {"delay_s": pure_delay_s}
    same_law, warnings = table[table["adapt"] == row["adapt"]], []
    for key in swept_columns(table):
        tried = same_law[key].dropna()
        if not pd.api.types.is_numeric_dtype(tried) or tried.nunique() < 2:
            continue
        held_by_certificate = key == "lipschitz" and row[key] >= NEAR_LIMIT_SHARE * lipschitz_max
        if row[key] == tried.max() and not held_by_certificate:
            direction = "higher"
        elif row[key] == tried.min() and row[key] != least.get(key):
            direction = "lower"
        else:
            continue
        warnings.append(
            f"The pick's {key} of {row[key]:g} is at the edge of the grid, so a {direction} one "
            f"may be better; widen --{key.replace('_', '-')}."
        )
    return warnings


def why_no_pick(of_twin: bool, lipschitz_max: float | None) -> str:
    """Return the sentence of a sweep that recommends nothing."""
    if of_twin:
        remedy = "sweep the log that the twin was made from"
    elif lipschitz_max:
        remedy = f"try --lipschitz below {lipschitz_max:.3f}"
    else:
        remedy = "the flight gives no certificate, for the reason above"
    return f"No setting is certified and stable, so none is recommended; {remedy}."
