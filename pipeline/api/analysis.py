"""`lipflight.analyze`."""

import importlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from flight.conventions import AXES, PERIOD_S, Floats
from flight.errors import InputError
from flight.settings import ControllerSettings
from flight.version import __version__
from pipeline.api.arguments import given_of, snapshot_of
from pipeline.api.results import Figures, Result, metric_frame
from pipeline.options import AnalyzeOptions
from pipeline.options.config import GivenOptions
from pipeline.reports.flight import analysis_name, render_report
from pipeline.reports.summary import conclusions_of, describe, headline, warnings_of
from pipeline.stages import STAGES
from pipeline.stages.findings import ORIGIN_LABELS, Analysis
from pipeline.stages.metric_names import METRICS, SUMMARY_METRICS
from pipeline.system.files import check_not_existing, write_new
from pipeline.system.log_file import LogFile
from pipeline.system.workers import (
    results_from_fork,
)
from pipeline.tracking.access import Source

if TYPE_CHECKING:
    import control

    from analysis.identification.output_error import Fit
    from pipeline.stages.subject import Subject

# Only these stages need the gain. With it and their figures, they are about half of the work.
FIRST_HALF = {"gamma", "replay"}


@dataclass(frozen=True)
class AnalysisRequest:
    """Which stages to run on a log, and with which options. A worker needs nothing else.

    The stages' libraries load only once they run, so that a command can load MLflow meanwhile.
    """

    stages: Sequence[str]
    given: GivenOptions
    version: str = __version__

    def check(self, controllers: Sequence[ControllerSettings]) -> AnalyzeOptions:
        """Check the options against each flight's own controller, and return the first's."""
        checked = [self.given.resolve(AnalyzeOptions, one.model_dump()) for one in controllers]
        check_not_existing(checked[0].out)
        return checked[0]

    def analyse(self, files: Sequence[LogFile]) -> tuple["Subject", Analysis]:
        """Return one log or the pool of several, and its analysis, with no figure drawn yet."""
        from pipeline.stages.runner import analyse, subject_of

        subject = subject_of(files, self.given)
        return subject, analyse(subject, self.stages)

    def analyse_then_draw(self, files: Sequence[LogFile]) -> Iterator[Analysis]:
        """Yield that analysis twice: as soon as it is known, and then with its figures.

        It takes two cores, if this process can still be forked.
        """
        from pipeline.stages.runner import analyse, subject_of

        subject = subject_of(files, self.given)

        def steps(stages: Sequence[str]) -> Iterator[Analysis]:
            analysis = analyse(subject, stages)
            yield analysis.without_figures()
            yield analysis.with_figures_drawn()

        first = [stage for stage in self.stages if stage in FIRST_HALF]
        second = [stage for stage in self.stages if stage not in FIRST_HALF]
        if subject.pooled or not (first and second):
            yield from steps(self.stages)
            return
        # Both halves need these, and a fork has them for nothing.
        self.load()
        _ = subject.models
        with results_from_fork(partial(steps, first)) as other_half:
            for half in steps(second):
                found = {**half.found, **next(other_half).found}
                yield replace(half, found={stage: found[stage] for stage in self.stages})

    def load(self) -> None:
        """Load the stages' libraries."""
        for stage in self.stages:
            importlib.import_module(f"pipeline.stages.{stage}")


def _in_powers_of_z(fit: "Fit") -> tuple[Floats, Floats]:
    """Return a model's polynomials as python-control takes them. Ours are in powers of 1/z."""
    numerator = np.r_[np.zeros(fit.delay_samples + 1), fit.numerator]
    size = max(len(numerator), len(fit.denominator))
    return np.pad(numerator, (0, size - len(numerator))), np.pad(
        fit.denominator, (0, size - len(fit.denominator))
    )


class AnalysisResult(Result):
    """What `analyze` found. In a notebook it shows its warnings and its main metrics.

    Attributes:
        metrics: By the keys that MLflow has, without the curves. What the data cannot support is
            left out, and `warnings` says why. `to_frame` gives each one's unit.
        warnings: The sentences that a reader must not miss.
        conclusions: The other sentences of the report.
        figures: matplotlib figures by name, such as "gamma", "forward" and "nugap".

    Examples:
        >>> import lipflight
        >>> result = lipflight.analyze(lipflight.fly(adapt="none", duration=20))
        >>> result.to_frame().loc["forward_delay_s_x", "unit"]
        's'
        >>> result.figures["gamma"].savefig("gamma.pdf")
        >>> result.system("x").dt
        0.02
    """

    def __init__(self, analysis: Analysis, subject: "Subject", file: LogFile | None) -> None:
        self._analysis, self._models, self._file = analysis, subject.models, file
        self.metrics = analysis.metrics
        self.warnings = warnings_of(analysis)
        self.conclusions = conclusions_of(analysis)
        drawers = {k: v for one in analysis.found.values() for k, v in one.figures.items()}
        self.figures = Figures(drawers, ORIGIN_LABELS[analysis.metadata.origin])

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each metric, with the columns value, unit and meaning."""
        return metric_frame(self.metrics)

    def system(self, axis: str | None = "x") -> "control.TransferFunction":
        """Return the identified vehicle, from the command to the acceleration.

        Both are in m/s². The system is sampled at 0.02 s, and includes the delay. It is the linear
        part of the model, and is known only in the band that the flight excited.

        Args:
            axis: "x" or "y" for that axis's response to its own command. "xy" or None for the 2×2
                system of both, with any coupling and heading error.

        Raises:
            InputError: The flight gives no model of that axis.
        """
        import control

        axes = AXES if axis in (None, "xy", "both") else (str(axis),)
        for name in axes:
            if name not in self._models.found:
                why = self._models.skipped.get(name, "does not exist; give 'x', 'y' or 'xy'")
                raise InputError(f"The {name} axis {why}.")
        rows = {name: self._models.found[name].rows[0].mean for name in axes}
        entries = [
            [_in_powers_of_z(fit if column == name else fit.cross) for column in axes]
            for name, fit in rows.items()
        ]
        return control.tf(
            [[numerator for numerator, _ in row] for row in entries],
            [[denominator for _, denominator in row] for row in entries],
            PERIOD_S,
            inputs=[f"cmd_a{name}" for name in axes],
            outputs=[f"a{name}" for name in axes],
        )

    def _heading(self) -> str:
        return " ".join(filter(None, [headline(self._analysis), *describe(self._analysis)]))

    def _shown(self) -> pd.DataFrame:
        rows = []
        for name in SUMMARY_METRICS:
            keys = (name, *(f"{name}_{axis}" for axis in AXES))
            if any(key in self.metrics for key in keys):
                values = [self.metrics.get(key, "") for key in keys]
                rows.append([name, *values, METRICS[name].unit, METRICS[name].phrase])
        return pd.DataFrame(rows, columns=["metric", "flight", *AXES, "unit", "meaning"])


def analyze(log_or_path: Source | Sequence[Source], **options: Any) -> AnalysisResult:
    """Run every stage: the gain γ and its certificate, the model, the replay, ν-gap and errors.

    While it runs, numpy and scipy use one thread, and your setting comes back afterwards. For a
    folder or a cluster, use the command.

    Args:
        log_or_path: A log, its path, or the id of a run that holds it. With `pool=True`, a list
            of them, which gives one γ and one model.
        **options: The flags of `lipflight analyze`, such as `lipschitz`, `adapt` or `config`. They
            describe the controller to certify and to replay, and default to the flight's own. With
            `out`, the report is written to that HTML file.

    Returns:
        The metrics, sentences, figures and model. A refused certificate or a failed audit is a
        result: `certified` is 0, and a warning says why.

    Raises:
        InputError: The log cannot be read, an option is wrong, or `out` exists.

    Examples:
        >>> import lipflight
        >>> log = lipflight.fly(plant="bebop-paper", adapt="none", duration=20)
        >>> result = lipflight.analyze(log, lipschitz=2)
        >>> result.metrics["certified"], result.metrics["forward_delay_s_x"]
        (0.0, 0.08)
    """
    request = AnalysisRequest(list(STAGES), given_of(options))
    sources = log_or_path if isinstance(log_or_path, list | tuple) else [log_or_path]
    files = list(map(snapshot_of, sources))
    if not files:
        raise InputError("The list of logs is empty; give at least one.")
    checked = request.check([files[0].read().controller])
    if len(files) > 1 and not checked.pool:
        raise InputError("Several logs need pool=True; to keep them apart, analyse each by itself.")
    if checked.scheduler:
        raise InputError("This call runs here; for a cluster, run `lipflight analyze --scheduler`.")
    subject, analysis = request.analyse(files)
    file = files[0] if len(files) == 1 else None
    if checked.out:
        title = analysis_name("analyze", file, analysis)
        write_new(checked.out, render_report(title, file, analysis.with_figures_drawn()))
    return AnalysisResult(analysis, subject, file)
