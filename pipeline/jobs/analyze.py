"""`lipflight analyze`, and each stage on its own."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from flight.errors import InputError
from pipeline.batch.execution import Request, analysts
from pipeline.batch.inputs import Inputs, Skipped, checked_options, list_inputs
from pipeline.jobs.outcome import Outcome, analysis_outcome
from pipeline.options import AnalyzeOptions
from pipeline.options.config import Given
from pipeline.reports.flight import FILE_NAME, analysis_name
from pipeline.stages import POOLED_STAGES
from pipeline.stages.analysis import Analysis
from pipeline.system.files import check_free, write_new
from pipeline.system.log_file import LogFile
from pipeline.system.progress import progress
from pipeline.system.workers import head_start
from pipeline.tracking.location import Location, locate_store


def _on_cluster(request: Request, options: AnalyzeOptions, file: LogFile) -> Analysis:
    with analysts(request, options, 1) as analyse_each:
        (result,) = analyse_each([file])
    if isinstance(result, Skipped):
        raise InputError(result.reason)
    return result


def _as_one(
    job: str, request: Request, options: AnalyzeOptions, files: list[LogFile], location: Location
) -> Outcome:
    """Analyse one log, or the pool of several."""
    file = files[0] if len(files) == 1 else None
    work = partial(request.analyse_in_halves, files)
    if file and options.scheduler:
        work = partial(_on_cluster, request, options, file)
    with head_start(work) as result:
        from pipeline.tracking.analyses import record_analysis
        from pipeline.tracking.store import open_store

        with open_store(location) as store:
            with progress(f"Analysing {file.path.name if file else 'the pool'}", None):
                analysis = result()
            name = analysis_name(job, file, analysis)
            recorded = record_analysis(store, job, name, file, analysis)
            if options.out:
                write_new(options.out, store.read_file(recorded.run_id, FILE_NAME))
                recorded = recorded._replace(report=str(options.out))
    return analysis_outcome(recorded, file, analysis)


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
    if options.pool:
        _check_pool(request, inputs)
    if options.pool or (len(inputs.files) == 1 and not inputs.has_folder):
        outcome = _as_one(job, request, options, inputs.files, location)
    elif options.out and options.out.suffix.lower() == ".html":
        raise InputError("Several logs have a report each; give --out a folder.")
    else:
        with analysts(request, options, len(inputs.files)) as analyse_each:
            from pipeline.jobs.analyze_many import run_batch, save_reports

            outcome = run_batch(job, request, sources, inputs, analyse_each, location)
        if options.out:
            outcome = save_reports(outcome, options.out, location)
    return replace(outcome, lines=[*outcome.lines, location.how_to_browse])
