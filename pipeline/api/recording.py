"""`lipflight.record`: each kind of result as an MLflow run."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from flight.errors import InputError
from flight.log import FlightLog
from flight.version import code_version
from pipeline.api.analysis import AnalysisResult
from pipeline.api.comparison import ComparisonResult
from pipeline.api.rehearsal import RehearsalResult, picture_of
from pipeline.api.sweep import SweepResult
from pipeline.flying.plan import flight_name
from pipeline.flying.rehearsal import Rehearsal
from pipeline.options import SWEEP_TASK_KEYS
from pipeline.reports.flight import analysis_name
from pipeline.reports.names import controller_name, task_name
from pipeline.reports.tables import csv_bytes
from pipeline.stages.findings import ORIGIN_LABELS, draw_figures, png
from pipeline.stages.runner import analyse, quick_analysis
from pipeline.stages.subject import Subject
from pipeline.sweep.plan import SweepPlan
from pipeline.sweep.result import RankedSweep, adapted_rows, sweep_figure
from pipeline.sweep.trials import Scores, Trial
from pipeline.system.files import sha256_of
from pipeline.system.log_file import LogFile
from pipeline.tracking.analyses import (
    CONTROLLER_TAG,
    GIVEN_NAME_TAG,
    REHEARSAL_TAG,
    record_analysis,
    record_flight,
    update_row,
)
from pipeline.tracking.comparisons import record_comparison
from pipeline.tracking.location import locate_store
from pipeline.tracking.queries import REHEARSAL_JOB, finished_children, record_child, resumable_run
from pipeline.tracking.run import Run
from pipeline.tracking.store import Store, open_store

Recordable = FlightLog | AnalysisResult | RehearsalResult | SweepResult | ComparisonResult
KEY_TAG, TRIAL_TAG = "lipflight.sweep_key", "lipflight.trial"
FIGURE_FILE = "rehearsal.png"


def _record_log(store: Store, log: FlightLog, name: str, analyze: bool) -> str:
    file, config, source = LogFile.of(log), log.metadata.config, log.metadata.source
    analysis = analyse(Subject.of([file])) if analyze else quick_analysis(file.read(), file)
    if source:
        name = name or config.get("name") or source.file_name
        return record_flight(store, "import", name, file, analysis).run_id
    if log.metadata.is_own_loop:
        name = name or config.get("name") or f"{controller_name(config)}, own loop"
    return record_flight(store, "fly", name or flight_name(config), file, analysis).run_id


def _named(store: Store, run_id: str, name: str) -> str:
    """Let a comparison call a flight by the name that its run was given."""
    if name:
        store.client.set_tag(run_id, GIVEN_NAME_TAG, name)
    return run_id


def record_rehearsal(
    store: Store, file: LogFile, rehearsed: Rehearsal, picture: bytes, name: str = ""
) -> tuple[str, str]:
    """Return the new run's id, and where its picture is.

    The run holds the log and its certificate, so `--gamma-run` takes it.
    """
    options, source, log = rehearsed.options, rehearsed.source, rehearsed.source.subject.log
    settings = options.recorded() | dict(rehearsed.task_parameters)
    controller, task = controller_name(settings), task_name(settings)
    name = name or f"rehearse {options.name or f'{controller}, {task}'} on {file.path.stem}"
    with store.run(name, REHEARSAL_JOB) as run:
        run.log_flight(file, log.metadata, len(log.samples))
        run.log_parameters(settings | {"plant": None, "draws": options.draws})
        run.log_metrics(source.gain.metrics | rehearsed.metrics)
        run.log_files(source.gain.files | {FIGURE_FILE: picture})
        outcome = f"{'GO' if rehearsed.is_cleared else 'NO GO'} ({options.adapt})"
        tags = {"lipflight.task": options.task, "lipflight.adapt": options.adapt}
        run.set_tags(source.gain.tags | tags | {CONTROLLER_TAG: controller, REHEARSAL_TAG: outcome})
        run.describe([rehearsed.verdict, *(f"! {warning}" for warning in rehearsed.warnings)])
    update_row(store, run.id)
    return run.id, store.artifact_address(run, FIGURE_FILE)


class SweepRun:
    """A sweep's run, recorded trial by trial so that the same command can pick it up again.

    `scores` has the trials that it holds, by their number.
    """

    def __init__(self, store: Store, run: Run, plan: SweepPlan) -> None:
        self._store, self._run, self._plan, self.id = store, run, plan, run.id
        self.scores: dict[int, Scores] = {
            int(child.data.tags[TRIAL_TAG]): dict(child.data.metrics)
            for child in finished_children(store, run)
        }

    @property
    def missing(self) -> list[Trial]:
        """The trials that are still to do."""
        return [trial for trial in self._plan.trials if trial.number not in self.scores]

    def add(self, number: int, scores: Scores) -> None:
        """Record a trial as a nested run."""
        _, setting, settings, draw = self._plan.trials[number]
        record_child(
            self._store,
            self._run,
            f"{settings.adapt} λ {settings.learning_rate:g} L {settings.lipschitz:g} "
            f"seed {settings.seed} draw {draw}",
            {"lipflight.job": "trial", TRIAL_TAG: str(number)},
            settings.model_dump() | {"setting": setting, "draw": draw},
            scores | {"certified": float(self._plan.is_certified(settings))},
        )
        self.scores[number] = scores

    def finish(self, swept: RankedSweep, lines: Sequence[str]) -> None:
        """Record the ranking and the pick."""
        origin = self._plan.metadata.origin
        has_task = self._plan.options.has_task
        gain = draw_figures(self._plan.gain, origin)
        files = gain.files | {
            "ranking.csv": csv_bytes(adapted_rows(swept.table)),
            "sweep.png": png(
                sweep_figure(swept.table, swept.best, has_task), ORIGIN_LABELS[origin]
            ),
        }
        if swept.best is not None:
            files["best.yaml"] = swept.config(self.id)
        self._run.set_tags(gain.tags)
        self._run.log_metrics(swept.metrics)
        self._run.log_files(files)
        self._run.describe(lines)


@contextmanager
def open_sweep(store: Store, plan: SweepPlan, name: str = "") -> Iterator[SweepRun]:
    """Open the unfinished run of this very sweep, or else a new one."""
    file, name = plan.file, name or f"sweep {plan.file.path.stem}"
    flight = plan.flight and (plan.flight.options.recorded(), plan.flight.lineage)
    key = sha256_of(repr((file.sha256, code_version(), plan.trials, flight)).encode())
    unused = {"out", "scheduler", "workers", *SWEEP_TASK_KEYS}
    parameters = plan.options.model_dump(exclude=unused)
    if plan.flight:
        recorded = plan.flight.options.recorded() | plan.flight.lineage
        parameters |= {key: recorded.get(key) for key in SWEEP_TASK_KEYS}
        parameters |= plan.flight.task_parameters
    with resumable_run(store, name, "sweep", KEY_TAG, key) as run:
        run.log_flight(file, plan.metadata, len(plan.source.subject.log.samples))
        run.log_parameters(parameters)
        run.flush()
        yield SweepRun(store, run, plan)


def _record_sweep(store: Store, swept: RankedSweep, name: str) -> str:
    with open_sweep(store, swept.plan, name) as run:
        for trial in run.missing:
            run.add(trial.number, swept.scores[trial.number])
        run.finish(swept, [*(f"! {warning}" for warning in swept.warnings), swept.verdict])
    return run.id


def record(result: Recordable, name: str = "", analyze: bool = True) -> str:
    """Record a log or a result in MLflow, as its command would have.

    The store is `MLFLOW_TRACKING_URI`, or else mlflow.db in the working directory. A run that the
    caller has open is left alone.

    Args:
        result: A log, or what `analyze`, `rehearse`, `sweep` or `compare` returned.
        name: The run's name, in place of the usual one.
        analyze: Whether a log's run gets every stage, or only a first look.

    Returns:
        The run's id. `fly` takes that of an analysis, a rehearsal or a sweep as `gamma_run`.

    Raises:
        InputError: `result` is something else, or the store is not set up right.
        JobFailed: The store cannot be used.

    Examples:
        >>> import lipflight
        >>> run_id = lipflight.record(lipflight.fly(adapt="none", duration=10), name="first")
        >>> lipflight.compare(run_id).to_frame()["name"].tolist()
        ['first']
    """
    if not isinstance(result, Recordable):
        raise InputError(
            f"Cannot record a {type(result).__name__}; give a log, or the result of analyze, "
            "rehearse, sweep or compare."
        )
    with open_store(locate_store(), takes_over_run=False) as store:
        if isinstance(result, FlightLog):
            return _named(store, _record_log(store, result, name, analyze), name)
        if isinstance(result, RehearsalResult):
            rehearsed = result._rehearsed
            return record_rehearsal(store, result._file, rehearsed, picture_of(rehearsed), name)[0]
        if isinstance(result, SweepResult):
            return _record_sweep(store, result._swept, name)
        if isinstance(result, ComparisonResult):
            return record_comparison(store, result._comparison, result._filter, name=name).run_id
        analysis, file = result._analysis, result._file
        title = name or analysis_name("analyze", file, analysis)
        return _named(store, record_analysis(store, "analyze", title, file, analysis).run_id, name)
