"""`lipflight.rehearse`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from analysis.plots import BLUE, GREY, RED, Plot
from analysis.twin.rehearsal import TwinFlight
from pipeline.api.arguments import given_of, snapshot_of
from pipeline.api.results import Figures, Result, metric_frame
from pipeline.flying.plan import plan_flight
from pipeline.flying.rehearsal import Rehearsed, TwinSource, rehearse_plan
from pipeline.options import RehearseOptions
from pipeline.options.config import GivenOptions
from pipeline.reports.names import controller_name
from pipeline.stages.findings import png
from pipeline.stages.metric_names import METRICS
from pipeline.stages.subject import Subject
from pipeline.system.files import check_not_existing, write_new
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
        frame = self.to_frame().reset_index()
        return frame.assign(meaning=[METRICS[key].phrase for key in frame["metric"]])


def rehearse_file(file: LogFile, given: GivenOptions) -> tuple[Rehearsed, Path | None]:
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


LABEL = "Rehearsal on simulated twins"
MAX_PATHS = 24


def rehearsal_figure(rehearsed: Rehearsed) -> Figure:
    """The twins' paths seen from above, with and without adaptation, and each twin's error."""
    prediction, name = rehearsed.prediction, controller_name(rehearsed.options.recorded())
    figure = Plot(figsize=(11, 3.9), layout="constrained")
    adapted, unadapted, errors = figure.subplots(1, 3, width_ratios=(1, 1, 0.7))
    unadapted.sharex(adapted)
    unadapted.sharey(adapted)
    _draw_paths(adapted, prediction.flights, BLUE, name)
    _draw_paths(unadapted, prediction.unadapted, GREY, "no adaptation")
    errors.fill_between([-0.3, 0.3], *prediction.range_m, color=BLUE, alpha=0.15, lw=0)
    errors.fill_between([], [], [], color=BLUE, alpha=0.15, lw=0, label="90 % range")
    for place, (flights, colour) in enumerate(
        ((prediction.flights, BLUE), (prediction.unadapted, GREY))
    ):
        for offset, flight in zip(np.linspace(-0.2, 0.2, len(flights)), flights, strict=True):
            style = {"marker": "x", "color": RED} if flight.abort_reason else {"color": colour}
            errors.plot(place + offset, flight.rms_position_m, **({"marker": "."} | style))
    errors.set_xticks([0, 1], [name.split()[0], "no adaptation"])
    errors.set(title="each twin's error", ylabel="RMS position error (m)", ylim=(0, None))
    adapted.plot([], [], "x", color=RED, label="abort")
    adapted.plot([], [], "--", color="black", lw=1, label="target")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def picture_of(rehearsed: Rehearsed) -> bytes:
    """Return the same as a PNG file."""
    return png(rehearsal_figure(rehearsed), LABEL)


def _draw_paths(panel: Any, flights: Sequence[TwinFlight], colour: str, title: str) -> None:
    for flight in flights[:MAX_PATHS]:
        panel.plot(flight.path_m.real, flight.path_m.imag, color=colour, lw=0.5, alpha=0.35)
    ends_m = np.array([f.path_m[-1] for f in flights if f.abort_reason and len(f.path_m)], complex)
    panel.plot(ends_m.real, ends_m.imag, "x", color=RED, zorder=4)
    target_m = max((flight.target_m for flight in flights), key=len)
    panel.plot(target_m.real, target_m.imag, "--", color="black", lw=1, zorder=3)
    panel.set(title=title, xlabel="x (m)", ylabel="y (m)", aspect="equal")
    panel.locator_params(nbins=5)
    panel.grid(alpha=0.25)
