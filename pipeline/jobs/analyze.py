"""`lipflight analyze`, and each stage on its own."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

from flight.errors import InputError
from pipeline.batch.execution import Request, analysts
from pipeline.batch.inputs import Inputs, Skipped, checked_options, list_inputs
from pipeline.jobs.outcome import Outcome, analysis_outcome, joined, tell
from pipeline.options import AnalyzeOptions
from pipeline.options.config import Given
from pipeline.reports.flight import analysis_name, render_report
from pipeline.reports.summary import summary_lines
from pipeline.stages import POOLED_STAGES
from pipeline.stages.analysis import Analysis
from pipeline.system.files import check_free, new_folder, try_to_write
from pipeline.system.log_file import LogFile
from pipeline.system.progress import progress
from pipeline.system.workers import steps_ahead
from pipeline.tracking.attempt import load_mlflow, try_to_record
from pipeline.tracking.experiment import check_experiment
from pipeline.tracking.location import Location, locate_store


def _on_cluster(request: Request, options: AnalyzeOptions, file: LogFile) -> list[Analysis]:
    """A worker draws before it answers, so both steps have the same result."""
    with analysts(request, options, 1) as analyse_each:
        (result,) = analyse_each([file])
    if isinstance(result, Skipped):
        raise InputError(result.reason)
    return [result, result]


def _as_one(
    job: str, request: Request, options: AnalyzeOptions, files: list[LogFile], location: Location
) -> Outcome:
    """Analyse one log, or the pool of several. The verdict waits for no figure and no store."""
    file = files[0] if len(files) == 1 else None
    work: Callable[[], Iterable[Analysis]] = partial(request.told_then_drawn, files)
    if file and options.scheduler:
        work = partial(_on_cluster, request, options, file)
    with steps_ahead(work, partial(load_mlflow, location)) as steps:
        with progress(f"Analysing {file.path.name if file else 'the pool'}", None):
            analysis = next(steps)
        tell(summary_lines(analysis))
        analysis = next(steps)
    from pipeline.tracking.analyses import record_analysis

    name = analysis_name(job, file, analysis)
    unsaved = try_to_write(options.out, lambda: render_report(name, file, analysis))
    recorded, unrecorded = try_to_record(
        location, lambda store: record_analysis(store, job, name, file, analysis)
    )
    outcome = analysis_outcome(recorded, file, analysis, report=None if unsaved else options.out)
    return replace(outcome, failure=joined(outcome.failure, unsaved, unrecorded))


def _check_pool(request: Request, inputs: Inputs) -> None:
    from pipeline.stages.runner import subject_of

    if not set(request.stages) & set(POOLED_STAGES):
        raise InputError("--pool is for analyze, gamma and forward; leave it out.")
    if inputs.skipped:
        raise InputError(inputs.skipped[0].reason)
    subject_of(inputs.files, request.given)


def run_analysis(job: str, stages: Sequence[str], sources: Sequence[str], given: Given) -> Outcome:
    """Analyse each log, run or folder. Nothing is recorded unless all named logs can be read."""
    location, inputs = locate_store(), list_inputs(sources)
    options, request = checked_options(inputs, given), Request(stages, given)
    check_free(options.out)
    # Asking a server would hold up the verdict.
    if location.database:
        check_experiment(location)
    if options.pool:
        _check_pool(request, inputs)
    if options.pool or (len(inputs.files) == 1 and not inputs.has_folder):
        outcome = _as_one(job, request, options, inputs.files, location)
    elif options.out and options.out.suffix.lower() == ".html":
        raise InputError("Several logs have a report each; give --out a folder.")
    else:
        with (
            new_folder(options.out) if options.out else nullcontext() as reports,
            analysts(request, options, len(inputs.files)) as analyse_each,
        ):
            from pipeline.jobs.analyze_many import run_batch

            outcome = run_batch(job, request, sources, inputs, analyse_each, location, reports)
        if options.out:
            outcome = replace(outcome, lines=[*outcome.lines, f"Reports: {options.out}"])
    if outcome.run_id is None:
        return outcome
    return replace(outcome, lines=[*outcome.lines, location.how_to_browse])
