"""`lipflight.rehearse`."""

from functools import partial
from typing import Any

import pandas as pd

from pipeline.api.arguments import given_of, snapshot_of
from pipeline.api.results import Figures, Result, metric_frame
from pipeline.flying.plan import plan_flight
from pipeline.flying.rehearsal import Rehearsed, TwinSource, rehearse_plan
from pipeline.flying.rehearsal_report import LABEL, picture_of, rehearsal_figure
from pipeline.options import RehearseOptions
from pipeline.stages.subject import Subject
from pipeline.system.files import check_free, write_new
from pipeline.system.log_file import LogFile
from pipeline.tracking.access import Source


class RehearsalResult(Result):
    """What `rehearse` found. In a notebook it shows its verdict, its warnings and its metrics.

    Attributes:
        verdict: One line: whether to go, the predicted error, and what to change if not.
        metrics: Among others `cleared`, `rehearsal_rms_position` in m with its `_low`, `_high` and
            `_unadapted`, and `rehearsal_abort_share`. `to_frame` explains each.
        warnings: The sentences that a reader must not miss; the same as the command's.
        figures: The matplotlib figure "rehearsal", with the twins' paths.

    Examples:
        >>> import lipflight
        >>> log = lipflight.fly(adapt="none", duration=20)
        >>> result = lipflight.rehearse(log, task="track", duration=5, draws=2)
        >>> result.to_frame().loc["rehearsal_rms_position", "unit"]
        'm'
    """

    def __init__(self, rehearsed: Rehearsed, file: LogFile) -> None:
        self._rehearsed, self._file = rehearsed, file
        self.verdict = rehearsed.verdict
        self.metrics = rehearsed.metrics
        self.warnings = rehearsed.warnings
        self.figures = Figures({"rehearsal": partial(rehearsal_figure, rehearsed)}, LABEL)

    @property
    def guard_model(self) -> tuple[float, ...]:
        """The vehicle as the option `guard_model` of `Controller` takes it."""
        return self._rehearsed.source.guard_model

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each metric, with the columns value, unit and meaning."""
        return metric_frame(self.metrics)

    def _heading(self) -> str:
        return self.verdict

    def _shown(self) -> pd.DataFrame:
        return self.to_frame().reset_index()


def rehearse(log_or_path: Source, **options: Any) -> RehearsalResult:
    """Fly a task on many twins of a logged vehicle, with and without adaptation.

    Args:
        log_or_path: A log of the vehicle, its path, or the id of a run that holds it.
        **options: Those of `fly`, with the same defaults. Each rehearsed flight gets a fresh copy
            of a `task` of your own. `draws` is the number of twins, and `workers` or `scheduler`
            says where they fly. With an `out` that ends in .png, the paths are drawn there.

    Returns:
        The verdict and the figures. They are predictions: nothing has flown.

    Raises:
        InputError: The log shows no vehicle, or an option or the task is wrong.
        JobFailed: A worker or the cluster failed.

    Examples:
        >>> import lipflight
        >>> log = lipflight.fly(plant="bebop-paper", adapt="none", duration=20)
        >>> result = lipflight.rehearse(log, task="track", adapt="hybrid", duration=10, draws=4)
        >>> result.metrics["cleared"], result.metrics["rehearsal_abort_share"]
        (1.0, 0.0)
    """
    file, plan = snapshot_of(log_or_path), plan_flight(given_of(options), kind=RehearseOptions)
    checked = plan.options
    assert isinstance(checked, RehearseOptions)
    check_free(checked.picture)
    rehearsed = rehearse_plan(TwinSource(Subject.of([file])), plan, checked)
    if checked.picture:
        write_new(checked.picture, picture_of(rehearsed))
    return RehearsalResult(rehearsed, file)
