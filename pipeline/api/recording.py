"""`lipflight.record`."""

from flight.errors import InputError
from flight.log import FlightLog
from pipeline.api.analysis import AnalysisResult
from pipeline.api.comparison import ComparisonResult
from pipeline.api.rehearsal import RehearsalResult
from pipeline.api.sweep import SweepResult
from pipeline.flying.plan import flight_name
from pipeline.flying.rehearsal_report import picture_of, record_rehearsal
from pipeline.reports.flight import analysis_name
from pipeline.reports.names import controller_name
from pipeline.stages.runner import analyse, first_look
from pipeline.stages.subject import Subject
from pipeline.sweep.recording import open_sweep
from pipeline.sweep.result import Swept
from pipeline.system.log_file import LogFile
from pipeline.tracking.analyses import GIVEN_NAME_TAG, record_analysis, record_flight
from pipeline.tracking.comparisons import record_comparison
from pipeline.tracking.location import locate_store
from pipeline.tracking.store import Store, open_store

Recordable = FlightLog | AnalysisResult | RehearsalResult | SweepResult | ComparisonResult


def _record_log(store: Store, log: FlightLog, name: str, analyze: bool) -> str:
    file, config, source = LogFile.of(log), log.metadata.config, log.metadata.source
    analysis = analyse(Subject.of([file])) if analyze else first_look(file.read(), file)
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


def _record_sweep(store: Store, swept: Swept, name: str) -> str:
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
