"""The table of a sweep, and the setting that it recommends."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from flight.settings import ControllerSettings
from pipeline.options import SWEPT
from pipeline.reports.tables import as_text
from pipeline.sweep.trials import Scores, Trial

# To pay for twice the jitter, a setting must have √2 times less error.
JITTER_EXPONENT = 0.5
# A replay is wrong by a few percent, so a smaller gain is no reason to adapt.
MIN_BENEFIT = 0.03
# A trial has one of these, unless it diverged.
ERROR_KEYS = ("relative_error", "rehearsal_rms_position")
# What a controller without adaptation has too.
UNADAPTED_KEYS = ("adapt", "reference")


def rank(
    settings: Sequence[ControllerSettings],
    trials: Sequence[Trial],
    scores: Mapping[int, Scores],
    certified: Sequence[bool],
) -> pd.DataFrame:
    """Return a row for each setting, lowest cost first. One of them must be without adaptation.

    The cost is the average of the mean and the worst error, raised for any jitter beyond
    that without adaptation.
    """
    results = pd.DataFrame([scores[trial.number] | {"setting": trial.setting} for trial in trials])
    results = results.reindex(columns=results.columns.union([*ERROR_KEYS, "whatif_jitter"]))
    results["error"] = results[list(ERROR_KEYS)].max(axis=1).fillna(np.inf)
    groups = results.groupby("setting")
    table = pd.DataFrame([_swept_values(one) for one in settings], columns=list(SWEPT))
    jitter = groups["whatif_jitter"].mean()
    table = table.assign(
        mean=groups["error"].mean(),
        worst=groups["error"].max(),
        jitter=jitter / jitter[table["adapt"] == "none"].mean(),
        diverged=groups["whatif_diverged"].sum().astype(int),
        certified=certified,
    )
    busyness = table["jitter"].fillna(1.0).clip(lower=1.0) ** JITTER_EXPONENT
    table["cost"] = (table["mean"] + table["worst"]) / 2 * busyness
    plain = table[table["adapt"] == "none"].set_index("reference")
    table["cost_unadapted"] = table["reference"].map(plain["cost"])
    for column in ("mean", "worst"):
        table[f"rank_{column}"] = adapted_rows(table)[column].rank(method="min").astype("Int64")
    for column in sorted(results.filter(like="whatif_rms_model")):
        table[column] = groups[column].mean()
    whole_numbers = {key: "Int64" for key in SWEPT if isinstance(getattr(settings[0], key), int)}
    ordered = table.sort_values("cost", kind="stable")
    return ordered.replace(np.inf, np.nan).astype(whole_numbers)


def _swept_values(settings: ControllerSettings) -> dict[str, object]:
    keys = UNADAPTED_KEYS if settings.adapt == "none" else SWEPT
    return settings.model_dump(include=set(keys)) | {"reference": as_text(settings.reference)}


def adapted_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Return the settings that were swept, without those that they are held against."""
    return table[table["adapt"] != "none"]


def recommendable(table: pd.DataFrame) -> list[int]:
    """Return the settings that are certified and never diverged, best first.

    Those that do not clearly beat flying without adaptation give way to that, which comes last.
    """
    adapted = adapted_rows(table)
    safe = adapted[adapted["certified"] & (adapted["diverged"] == 0)]
    if safe.empty:
        return []
    plain = table[table["adapt"] == "none"]
    is_no_better = safe["cost"] > (1 - MIN_BENEFIT) * plain["cost"].iloc[0]
    return [*map(int, safe.index[~is_no_better]), int(plain.index[0])]


def best_metrics(table: pd.DataFrame, best: int) -> dict[str, float]:
    """Return the figures of the pick. Without adaptation it has no λ and no L."""
    row = table.loc[best]
    keys = ("mean", "worst", "jitter", "cost", "learning_rate", "lipschitz")
    metrics = {f"best_{key}": float(row[key]) for key in keys if pd.notna(row[key])}
    return metrics | {"best_adapts": float(row["adapt"] != "none")}


def swept_columns(table: pd.DataFrame) -> list[str]:
    """Return the settings that differ, or else λ."""
    return [key for key in SWEPT if adapted_rows(table)[key].nunique() > 1] or ["learning_rate"]
