"""What a sweep found."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import yaml

from pipeline.sweep.advice import edge_warnings, recommendation, why_no_pick
from pipeline.sweep.plan import SweepPlan
from pipeline.sweep.ranking import best_metrics, rank, recommended
from pipeline.sweep.trials import Scores, run_batch


@dataclass(frozen=True)
class Swept:
    """`best` is the index of the recommended setting, if there is one."""

    plan: SweepPlan
    scores: Mapping[int, Scores]
    table: pd.DataFrame
    best: int | None
    edges: list[str]
    """A warning for each setting in which the pick lies at the edge of the grid."""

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
        if self.best is None:
            return metrics
        at_edge = {"best_at_edge": float(bool(self.edges))}
        return metrics | best_metrics(self.table, self.best) | at_edge

    @property
    def warnings(self) -> list[str]:
        """What a reader must not miss."""
        return [*self.plan.gain.warnings, *self.edges]

    @property
    def verdict(self) -> str:
        """The sentence that names the pick, or says why there is none."""
        if self.best is None:
            return why_no_pick(self.plan.metadata.is_twin, self.plan.lipschitz_max)
        scope = "" if self.metrics["gamma_axes"] == 2 else " It is certified on one axis only."
        return recommendation(self.table, self.best) + scope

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
        comment = "# Recommended by a sweep. These settings have been replayed, and not flown.\n"
        return (comment + yaml.safe_dump(config, sort_keys=False)).encode()


def conclude(plan: SweepPlan, scores: Mapping[int, Scores]) -> Swept:
    """Replay the baselines, rank the settings, and pick one."""
    scores = {**scores, **dict(run_batch(plan.bench, plan.baselines))}
    certified = list(map(plan.is_certified, plan.settings))
    table = rank(plan.settings, [*plan.trials, *plan.baselines], scores, certified)
    best = recommended(table)
    if best is None or plan.lipschitz_max is None:
        return Swept(plan, scores, table, None, [])
    return Swept(plan, scores, table, best, edge_warnings(table, best, plan.lipschitz_max))
