"""What a sweep found."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import yaml

from flight.settings import TaskSettings
from pipeline.flying.rehearsal.verdict import Rehearsed, rehearse_plan
from pipeline.sweep.advice import edge_warnings, recommendation, why_no_pick
from pipeline.sweep.plan import SweepPlan
from pipeline.sweep.ranking import best_metrics, rank, recommendable
from pipeline.sweep.trials import Scores, TaskBench, run_batch

MAX_REHEARSED = 3


@dataclass(frozen=True)
class Swept:
    """`best` is the index of the recommended setting, if there is one."""

    plan: SweepPlan
    scores: Mapping[int, Scores]
    table: pd.DataFrame
    best: int | None
    edges: list[str]
    """A warning for each setting in which the pick lies at the edge of the grid."""
    rehearsed: Rehearsed | None = None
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
        return metrics | best_metrics(self.table, self.best) | at_edge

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
            return why_no_pick(self.plan.metadata.is_twin, self.plan.lipschitz_max)
        scope = "" if self.metrics["gamma_axes"] == 2 else " It is certified on one axis only."
        rehearsal = f" {self.rehearsed.verdict}" if self.rehearsed else ""
        return recommendation(self.table, self.best) + scope + rehearsal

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


def conclude(plan: SweepPlan, scores: Mapping[int, Scores]) -> Swept:
    """Run the baselines, rank the settings, and pick one."""
    scores = {**scores, **dict(run_batch(plan.bench, plan.baselines))}
    certified = list(map(plan.is_certified, plan.settings))
    table = rank(plan.settings, [*plan.trials, *plan.baselines], scores, certified)
    picks = recommendable(table)
    best, rehearsed = next(iter(picks), None), None
    if plan.flight and picks:
        best, rehearsed = _first_cleared(plan, [*picks[:-1][:MAX_REHEARSED], picks[-1]])
    if best is None or plan.lipschitz_max is None:
        return Swept(plan, scores, table, None, [], rehearsed)
    pure_delay_s = plan.source.subject.starting_settings().delay_s
    edges = edge_warnings(table, best, plan.lipschitz_max, pure_delay_s)
    return Swept(plan, scores, table, best, edges, rehearsed)


def _first_cleared(plan: SweepPlan, picks: list[int]) -> tuple[int | None, Rehearsed]:
    """Rehearse each in full until one is cleared. The best of many on a few twins may be lucky."""
    assert plan.flight is not None
    assert isinstance(plan.bench, TaskBench)
    for pick in picks:
        settings = plan.settings[pick].model_copy(update={"seed": plan.options.seed})
        flight = replace(plan.flight, options=plan.bench.flight_with(settings))
        rehearsed = rehearse_plan(plan.source, flight, plan.options, advise=False)
        if rehearsed.is_cleared or plan.source.distrust:
            break
    return pick if rehearsed.is_cleared else None, rehearsed
