"""`lipflight.rehearse`."""

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from analysis.plots import rehearsal_figure
from pipeline.api.arguments import given_of, snapshot_of
from pipeline.api.results import Figures, Result, metric_frame
from pipeline.flying.plan import plan_flight
from pipeline.flying.rehearsal import Rehearsal, TwinSource, rehearse_plan
from pipeline.options import RehearseOptions
from pipeline.options.config import GivenOptions
from pipeline.reports.names import controller_name
from pipeline.stages.findings import png
from pipeline.stages.metric_names import METRICS
from pipeline.stages.subject import Subject
from pipeline.system.files import check_not_existing, write_new
from pipeline.system.log_file import LogFile
from pipeline.tracking.access import Source

LABEL = "Rehearsal on simulated twins"


def _figure(rehearsed: Rehearsal) -> Figure:
    return rehearsal_figure(rehearsed.prediction, controller_name(rehearsed.options.recorded()))


def picture_of(rehearsed: Rehearsal) -> bytes:
    """Return a rehearsal's figure as a PNG file."""
    return png(_figure(rehearsed), LABEL)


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

    def __init__(self, rehearsed: Rehearsal, file: LogFile) -> None:
        self._rehearsed, self._file = rehearsed, file
        self.verdict = rehearsed.verdict
        self.metrics = rehearsed.metrics
        self.warnings = rehearsed.warnings
        self.figures = Figures({"rehearsal": partial(_figure, rehearsed)}, LABEL)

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
        frame = self.to_frame().reset_index()
        return frame.assign(meaning=[METRICS[key].phrase for key in frame["metric"]])


def rehearse_file(file: LogFile, given: GivenOptions) -> tuple[Rehearsal, Path | None]:
    """Check the options, and rehearse on a log's twins. Also return where the picture is to go."""
    plan = plan_flight(given, kind=RehearseOptions)
    options = plan.options
    assert isinstance(options, RehearseOptions)
    check_not_existing(options.picture)
    return rehearse_plan(TwinSource(Subject.of([file])), plan, options), options.picture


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
    file = snapshot_of(log_or_path)
    rehearsed, picture_path = rehearse_file(file, given_of(options))
    if picture_path:
        write_new(picture_path, picture_of(rehearsed))
    return RehearsalResult(rehearsed, file)
