"""`lipflight.sweep`."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import pandas as pd

from pipeline.api.arguments import given_of, snapshot_of
from pipeline.api.results import Figures, Result
from pipeline.options.config import GivenOptions
from pipeline.stages.findings import ORIGIN_LABELS
from pipeline.sweep.plan import SweepPlan, plan_sweep, plan_task
from pipeline.sweep.result import RankedSweep, best_rows, rank_and_recommend, sweep_figure
from pipeline.sweep.trials import Scores, run_trials
from pipeline.system.files import check_not_existing, write_new
from pipeline.system.log_file import LogFile
from pipeline.tracking.access import Source


class SweepResult(Result):
    """What `sweep` found. In a notebook it shows its pick and the best settings.

    Attributes:
        best: The options of the best certified setting, for `fly`; None if none is certified.
        metrics: The vehicle's gain, the counts, and the pick's figures, which have no unit.
        warnings: The sentences that a reader must not miss.
        figures: The matplotlib figures "sweep" and "gamma".

    Examples:
        >>> import lipflight
        >>> log = lipflight.fly(plant="bebop-paper", adapt="none", duration=20)
        >>> result = lipflight.sweep(log, lipschitz=[0.5, 2], seeds=1, draws=1)
        >>> result.to_frame().query("lipschitz == 2")["certified"].tolist()
        [False]
    """

    def __init__(self, swept: RankedSweep) -> None:
        self._swept = swept
        self.best = swept.best_settings
        self.metrics = swept.metrics
        self.warnings = swept.warnings
        drawers = {
            "sweep": partial(sweep_figure, swept.table, swept.best, swept.plan.options.has_task)
        }
        label = ORIGIN_LABELS[swept.plan.metadata.origin]
        self.figures = Figures({**drawers, **swept.plan.gain.figures}, label)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each setting and for no adaptation, lowest cost first."""
        return self._swept.table.reset_index(drop=True)

    def _heading(self) -> str:
        return self._swept.verdict

    def _shown(self) -> pd.DataFrame:
        return best_rows(self._swept.table)


def plan_file(file: LogFile, given: GivenOptions) -> SweepPlan:
    """Check the options, identify a log's vehicle, and list the trials."""
    options, flight = plan_task(given)
    check_not_existing(options.out)
    return plan_sweep(file, options, flight)


def run_plan(
    plan: SweepPlan,
    scores: dict[int, Scores],
    on_trial: Callable[[int, Scores], None] = lambda *_: None,
) -> RankedSweep:
    """Run the trials that `scores` lacks, add each to it by its number, and rank the settings."""
    missing = [trial for trial in plan.trials if trial.number not in scores]
    with closing(run_trials(plan.scorer, missing, plan.options)) as results:
        for number, of_trial in results:
            scores[number] = of_trial
            on_trial(number, of_trial)
    return rank_and_recommend(plan, scores)


def sweep(log_or_path: Source, **options: Any) -> SweepResult:
    """Replay a flight with many settings, and find the best one that is certified.

    Args:
        log_or_path: A log, its path, or the id of a run that holds it.
        **options: The flags of `lipflight sweep`. A setting such as `learning_rate` takes a list,
            or a range such as "0.1:10:5". With `out`, the pick is written there as a config.
            With a `task`, as for `fly`, the settings are ranked by rehearsed flights.

    Returns:
        The ranking and the pick. These are predictions: none of the settings has flown.

    Raises:
        InputError: The flight gives no model, an option is wrong, or `out` exists.
        JobFailed: A worker or the cluster failed.

    Examples:
        >>> import lipflight
        >>> log = lipflight.fly(plant="bebop-paper", adapt="none", duration=20)
        >>> best = lipflight.sweep(log, learning_rate=[0.1, 3], seeds=1, draws=1).best
        >>> lipflight.fly(plant="bebop-paper", duration=5, **best).controller.learning_rate
        3.0
    """
    plan = plan_file(snapshot_of(log_or_path), given_of(options))
    swept = run_plan(plan, {})
    if plan.options.out and swept.best is not None:
        write_new(plan.options.out, swept.config(run_id=None))
    return SweepResult(swept)
