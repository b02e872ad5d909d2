"""Ranks the settings of a sweep, and recommends one: the *pick*.

The cost of a setting, over its trials, is

    cost = (mean error + worst error) / 2 · √max(1, jitter / jitter without adaptation).

The pick is the setting of lowest cost that is certified and never diverged. If none clearly beats
the baseline, the pick is no adaptation. With a task, the pick must also pass a full rehearsal.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import yaml
from matplotlib.figure import Figure

from analysis.plots import GREY, LAW_COLOURS, Plot
from flight.settings import ControllerSettings, TaskSettings
from pipeline.flying.rehearsal import Rehearsal, rehearse_plan
from pipeline.options import SWEPT_KEYS
from pipeline.options.config import flag_of
from pipeline.reports.tables import as_text, cell, frame_rows, table_lines
from pipeline.sweep.plan import SweepPlan
from pipeline.sweep.trials import RehearsalScorer, Scores, Trial, run_batch

# --------------------------------------------------------------------------------------------------
# The ranking
# --------------------------------------------------------------------------------------------------

# Twice the jitter must be paid for by √2 times less error. Chosen by judgement.
JITTER_EXPONENT = 0.5
# The least reduction of the cost that justifies adapting. It rests on a replay's own error, which
# is a few percent.
MIN_BENEFIT = 0.03
# A trial has one of these, unless it diverged.
ERROR_KEYS = ("relative_error", "rehearsal_rms_position")
# The swept settings that also apply without adaptation.
UNADAPTED_KEYS = ("adapt", "reference")


def rank(
    settings: Sequence[ControllerSettings],
    trials: Sequence[Trial],
    scores: Mapping[int, Scores],
    certified: Sequence[bool],
) -> pd.DataFrame:
    """Return a row for each setting, lowest cost first. The settings must include a baseline."""
    results = pd.DataFrame([scores[trial.number] | {"setting": trial.setting} for trial in trials])
    results = results.reindex(columns=results.columns.union([*ERROR_KEYS, "whatif_jitter"]))
    results["error"] = results[list(ERROR_KEYS)].max(axis=1).fillna(np.inf)
    groups = results.groupby("setting")
    table = pd.DataFrame([_swept_values(one) for one in settings], columns=list(SWEPT_KEYS))
    jitter = groups["whatif_jitter"].mean()
    table = table.assign(
        mean=groups["error"].mean(),
        worst=groups["error"].max(),
        jitter=jitter / jitter[table["adapt"] == "none"].mean(),
        diverged=groups["whatif_diverged"].sum().astype(int),
        certified=certified,
    )
    jitter_penalty = table["jitter"].fillna(1.0).clip(lower=1.0) ** JITTER_EXPONENT
    table["cost"] = (table["mean"] + table["worst"]) / 2 * jitter_penalty
    baselines = table[table["adapt"] == "none"].set_index("reference")
    table["cost_unadapted"] = table["reference"].map(baselines["cost"])
    for column in ("mean", "worst"):
        table[f"rank_{column}"] = adapted_rows(table)[column].rank(method="min").astype("Int64")
    for column in sorted(results.filter(like="whatif_rms_model")):
        table[column] = groups[column].mean()
    whole_numbers = {
        key: "Int64" for key in SWEPT_KEYS if isinstance(getattr(settings[0], key), int)
    }
    ordered = table.sort_values("cost", kind="stable")
    return ordered.replace(np.inf, np.nan).astype(whole_numbers)


def _swept_values(settings: ControllerSettings) -> dict[str, object]:
    keys = UNADAPTED_KEYS if settings.adapt == "none" else SWEPT_KEYS
    return settings.model_dump(include=set(keys)) | {"reference": as_text(settings.reference)}


def adapted_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of the swept settings, without the baselines."""
    return table[table["adapt"] != "none"]


def _recommendable(table: pd.DataFrame) -> list[int]:
    """Return the indices of the settings that could be recommended, best first.

    They are certified, never diverged, and beat the best baseline by `MIN_BENEFIT`. That baseline
    comes last. The list is empty if no setting is certified and stable.
    """
    adapted = adapted_rows(table)
    safe = adapted[adapted["certified"] & (adapted["diverged"] == 0)]
    if safe.empty:
        return []
    baselines = table[table["adapt"] == "none"]
    is_no_better = safe["cost"] > (1 - MIN_BENEFIT) * baselines["cost"].iloc[0]
    return [*map(int, safe.index[~is_no_better]), int(baselines.index[0])]


def _best_metrics(table: pd.DataFrame, best: int) -> dict[str, float]:
    """Return the figures of the pick. Without adaptation it has no λ and no L."""
    row = table.loc[best]
    keys = ("mean", "worst", "jitter", "cost", "learning_rate", "lipschitz")
    metrics = {f"best_{key}": float(row[key]) for key in keys if pd.notna(row[key])}
    return metrics | {"best_adapts": float(row["adapt"] != "none")}


def _swept_columns(table: pd.DataFrame) -> list[str]:
    """Return the keys of the settings that vary, or else that of λ."""
    return [key for key in SWEPT_KEYS if adapted_rows(table)[key].nunique() > 1] or [
        "learning_rate"
    ]


# --------------------------------------------------------------------------------------------------
# The ranking in words
# --------------------------------------------------------------------------------------------------

SHOWN_ROWS = 15
# An L above this share of its limit gets no warning at the grid's edge, since it cannot go much
# higher. Chosen by judgement.
NEAR_LIMIT_SHARE = 0.9
# No grid can go below these.
LOWEST_VALUES = {"learning_rate": 0, "depth": 1, "width": 1, "group_size": 0}


def best_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Return the best rows, and the best one without adaptation wherever it ranks."""
    settings = dict.fromkeys(["adapt", *_swept_columns(table)])
    adapted = adapted_rows(table).index
    wanted = [*adapted[:SHOWN_ROWS], table.index.difference(adapted, sort=False)[0]]
    shown = table[table.index.isin(wanted)]
    marks = np.where(shown["certified"], "yes", "NOT CERTIFIED")
    cells = shown[[*settings, "cost", "mean", "worst", "jitter", "diverged"]].assign(
        certified=np.where(shown["adapt"] == "none", "not needed", marks)
    )
    return cells.astype(object).where(cells.notna(), np.nan)


def ranking_lines(table: pd.DataFrame, has_task: bool = False) -> list[str]:
    """Return the best rows as a table for a terminal, with a legend."""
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


def _recommendation(table: pd.DataFrame, best: int) -> str:
    """Return the sentence that names the pick."""
    row = table.loc[best]
    if row["adapt"] == "none":
        model = f", with reference {row['reference']}" if table["reference"].nunique() > 1 else ""
        return (
            f"Recommended: no adaptation{model}. No certified setting lowers the cost by "
            f"{MIN_BENEFIT:.0%}."
        )
    keys = dict.fromkeys(["adapt", *_swept_columns(table)])
    chosen = ", ".join(f"{key} {cell(row[key])}" for key in keys)
    return f"Recommended: {chosen}. Its commands have {row['jitter']:.2f} times the jitter."


def _edge_warnings(
    table: pd.DataFrame, best: int, lipschitz_max: float, pure_delay_s: float = 0.0
) -> list[str]:
    """Return a warning for each setting that might be better beyond the values that were tried."""
    row = table.loc[best]
    lowest = LOWEST_VALUES | {"delay_s": pure_delay_s}
    same_law, warnings = table[table["adapt"] == row["adapt"]], []
    for key in _swept_columns(table):
        tried = same_law[key].dropna()
        if not pd.api.types.is_numeric_dtype(tried) or tried.nunique() < 2:
            continue
        is_near_limit = key == "lipschitz" and row[key] >= NEAR_LIMIT_SHARE * lipschitz_max
        if row[key] == tried.max() and not is_near_limit:
            direction = "higher"
        elif row[key] == tried.min() and row[key] != lowest.get(key):
            direction = "lower"
        else:
            continue
        warnings.append(
            f"The pick's {key} of {row[key]:g} is at the edge of the grid, so a {direction} one "
            f"may be better; widen {flag_of(key)}."
        )
    return warnings


def _why_no_pick(of_twin: bool, lipschitz_max: float | None) -> str:
    """Return the sentence of a sweep that recommends nothing."""
    if of_twin:
        remedy = "sweep the log that the twin was made from"
    elif lipschitz_max:
        remedy = f"try --lipschitz below {lipschitz_max:.3f}"
    else:
        remedy = "the flight gives no certificate, for the reason above"
    return f"No setting is certified and stable, so none is recommended; {remedy}."


# --------------------------------------------------------------------------------------------------
# The figure
# --------------------------------------------------------------------------------------------------

MAX_COLUMNS = 3
# A setting whose values span more than this ratio gets a logarithmic axis.
LOG_AXIS_RATIO = 8


def sweep_figure(table: pd.DataFrame, best: int | None, has_task: bool = False) -> Figure:
    """Plot the cost against each swept setting, and the error against the jitter."""
    keys = [key for key in _swept_columns(table) if key != "adapt"]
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


# --------------------------------------------------------------------------------------------------
# The result
# --------------------------------------------------------------------------------------------------

# At most this many settings are rehearsed in full, before no adaptation is tried.
MAX_REHEARSED = 3


@dataclass(frozen=True)
class RankedSweep:
    """The result of a sweep. `best` is the index of the recommended setting, if there is one."""

    plan: SweepPlan
    scores: Mapping[int, Scores]
    table: pd.DataFrame
    best: int | None
    edges: list[str]
    """A warning for each setting in which the pick lies at the edge of the grid."""
    rehearsed: Rehearsal | None = None
    """With a task: the full rehearsal of the pick, or else of the last one that was tried."""

    @property
    def metrics(self) -> dict[str, float]:
        """The vehicle's gain, the sweep's size and the pick's figures."""
        plan = self.plan
        swept = [one for one in plan.settings if one.adapt != "none"]
        metrics = plan.gain.metrics | {
            "trials": len(plan.trials),
            "settings": len(swept),
            "settings_certified": sum(map(plan.is_certified, swept)),
        }
        if self.rehearsed:
            figures = self.rehearsed.metrics.items()
            metrics |= {k: v for k, v in figures if k.startswith(("rehearsal", "cleared"))}
        if self.best is None:
            return metrics
        at_edge = {"best_at_edge": float(bool(self.edges))}
        return metrics | _best_metrics(self.table, self.best) | at_edge

    @property
    def warnings(self) -> list[str]:
        """What a reader must not miss."""
        own = self.plan.source.warnings if self.plan.flight else self.plan.gain.warnings
        return [*own, *self.edges]

    @property
    def verdict(self) -> str:
        """The sentence that names the pick, or says why there is none."""
        if self.best is None and self.rehearsed:
            return f"No setting is recommended. {self.rehearsed.verdict}"
        if self.best is None:
            return _why_no_pick(self.plan.metadata.is_twin, self.plan.lipschitz_max)
        scope = "" if self.metrics["gamma_axes"] == 2 else " It is certified on one axis only."
        rehearsal = f" {self.rehearsed.verdict}" if self.rehearsed else ""
        return _recommendation(self.table, self.best) + scope + rehearsal

    @property
    def best_settings(self) -> dict[str, Any] | None:
        """The pick's options for `fly`."""
        if self.best is None:
            return None
        return self.plan.settings[self.best].model_dump(mode="json", exclude={"seed"})

    def config(self, run_id: str | None) -> bytes:
        """Return the pick as a config file. The run, if there is one, holds its certificate."""
        config, flown = dict(self.best_settings or {}), self.plan.metadata.config
        if run_id:
            config["gamma_run"] = run_id
        config |= {key: flown[key] for key in ("plant", "max_tilt_deg") if key in flown}
        tried = "rehearsed" if self.rehearsed else "replayed"
        if self.rehearsed:
            asked = self.plan.options.model_fields_set & set(TaskSettings.model_fields)
            config |= self.plan.options.model_dump(mode="json", include=asked)
        comment = f"# Recommended by a sweep. These settings have been {tried}, and not flown.\n"
        return (comment + yaml.safe_dump(config, sort_keys=False)).encode()


def rank_and_recommend(plan: SweepPlan, scores: Mapping[int, Scores]) -> RankedSweep:
    """Run the baselines, rank the settings, and pick one."""
    scores = {**scores, **dict(run_batch(plan.scorer, plan.baselines))}
    certified = list(map(plan.is_certified, plan.settings))
    table = rank(plan.settings, [*plan.trials, *plan.baselines], scores, certified)
    picks = _recommendable(table)
    best, rehearsed = next(iter(picks), None), None
    if plan.flight and picks:
        best, rehearsed = _first_cleared(plan, [*picks[:-1][:MAX_REHEARSED], picks[-1]])
    if best is None or plan.lipschitz_max is None:
        return RankedSweep(plan, scores, table, None, [], rehearsed)
    pure_delay_s = plan.source.subject.starting_settings().delay_s
    edges = _edge_warnings(table, best, plan.lipschitz_max, pure_delay_s)
    return RankedSweep(plan, scores, table, best, edges, rehearsed)


def _first_cleared(plan: SweepPlan, picks: list[int]) -> tuple[int | None, Rehearsal]:
    """Rehearse each pick in full, until one is cleared.

    The best of many settings on a few twins may owe its place to chance.
    """
    assert plan.flight is not None
    assert isinstance(plan.scorer, RehearsalScorer)
    for pick in picks:
        settings = plan.settings[pick].model_copy(update={"seed": plan.options.seed})
        flight = replace(plan.flight, options=plan.scorer.flight_with(settings))
        rehearsed = rehearse_plan(plan.source, flight, plan.options, advise=False)
        if rehearsed.is_cleared or plan.source.why_untrusted:
            break
    return pick if rehearsed.is_cleared else None, rehearsed
