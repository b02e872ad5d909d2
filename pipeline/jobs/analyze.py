"""`lipflight analyze`, each stage on its own, and the analysis of a new log."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

from flight.errors import InputError
from flight.log import FlightLog
from pipeline.api.analysis import AnalysisRequest
from pipeline.batch import (
    LOG_FAILURES,
    Inputs,
    Skipped,
    analysis_workers,
    checked_options,
    list_inputs,
    skipped_for,
)
from pipeline.jobs.outcome import Outcome, analysis_outcome, join_failures, print_now
from pipeline.options import AnalyzeOptions
from pipeline.options.config import GivenOptions
from pipeline.reports.flight import analysis_name, render_report
from pipeline.reports.summary import summary_lines
from pipeline.stages import POOLED_STAGES, STAGES
from pipeline.stages.findings import Analysis
from pipeline.system.errors import JobFailed
from pipeline.system.files import new_folder, try_to_write
from pipeline.system.log_file import LogFile, analyze_command
from pipeline.system.progress import progress
from pipeline.system.workers import results_from_fork
from pipeline.tracking.access import check_experiment, load_mlflow, try_to_record
from pipeline.tracking.location import Location, locate_store

# --------------------------------------------------------------------------------------------------
# A new log
# --------------------------------------------------------------------------------------------------


def _first_look(log: FlightLog, file: LogFile) -> Analysis:
    from pipeline.stages.runner import quick_analysis

    return quick_analysis(log, file).with_figures_drawn()


def _import_failure(log: FlightLog, path: Path, was_skipped: bool) -> str | None:
    if log.metadata.source and not log.samples["valid"].any():
        return (
            f"No sample of {log.metadata.source.file_name} can be used; see what was "
            "left out, and check the mapping, --start and --end."
        )
    if log.metadata.source and was_skipped:
        return f"The analysis failed. The log is saved; try `{analyze_command(path)}` later."
    return None


def record_new_log(
    location: Location,
    job: str,
    name: str,
    log: FlightLog,
    path: Path,
    analyse: bool,
    show: Callable[[Sequence[str]], None] = print_now,
) -> Outcome:
    """Record the run of a flight or of an import, with every stage or with a first look only.

    The log is already on disk, so nothing here can cost a flight. `show` gets the summary as soon
    as it is known.
    """
    print(f"The log is saved as {path}", file=sys.stderr)
    file, reason = LogFile.at(path), log.metadata.abort_reason
    aborted = reason and f"The flight was aborted: {reason}. Its log is {path}."
    later = f"The log is saved; record it later with `{analyze_command(path)}`."

    def work() -> Iterator[Analysis]:
        if analyse:
            yield from AnalysisRequest(list(STAGES), GivenOptions({})).analyse_then_draw([file])
        else:
            yield from [_first_look(log, file)] * 2

    told, analysis, was_interrupted = None, None, False
    try:
        with results_from_fork(work, partial(load_mlflow, location)) as steps:
            try:
                with progress(f"Analysing {file.path.name}", None):
                    told = next(steps)
                show(summary_lines(told))
                analysis = next(steps)
            except KeyboardInterrupt:
                was_interrupted = True
            except LOG_FAILURES as error:
                print(f"! {skipped_for(error, file).reason}", file=sys.stderr)
        from pipeline.tracking.analyses import record_flight

        # Whatever became of its analysis, the flight is recorded.
        found = analysis or told or _first_look(log, file)
        if told is None and not was_interrupted:
            show(summary_lines(found))
        recorded, unrecorded = try_to_record(
            location, lambda store: record_flight(store, job, name, file, found)
        )
    except KeyboardInterrupt:
        raise JobFailed(join_failures("Interrupted.", later, aborted)) from None
    if was_interrupted:
        again = f"The flight is recorded; analyse it with `{analyze_command(path)}`."
        raise JobFailed(
            join_failures("Interrupted.", unrecorded, later if unrecorded else again, aborted)
        )
    outcome = analysis_outcome(recorded, file, found, show_log=True)
    failure = _import_failure(log, path, analysis is None) or aborted or outcome.failure
    return replace(outcome, failure=join_failures(unrecorded, unrecorded and later, failure))


# --------------------------------------------------------------------------------------------------
# Logs that the user names
# --------------------------------------------------------------------------------------------------


def _on_cluster(request: AnalysisRequest, options: AnalyzeOptions, file: LogFile) -> list[Analysis]:
    """A worker draws before it answers, so both steps have the same result."""
    with analysis_workers(request, options, 1) as analyse_each:
        (result,) = analyse_each([file])
    if isinstance(result, Skipped):
        raise InputError(result.reason)
    return [result, result]


def _as_one(
    job: str,
    request: AnalysisRequest,
    options: AnalyzeOptions,
    files: list[LogFile],
    location: Location,
) -> Outcome:
    """Analyse one log, or the pool of several. The verdict waits for no figure and no store."""
    file = files[0] if len(files) == 1 else None
    work: Callable[[], Iterable[Analysis]] = partial(request.analyse_then_draw, files)
    if file and options.scheduler:
        work = partial(_on_cluster, request, options, file)
    with results_from_fork(work, partial(load_mlflow, location)) as steps:
        with progress(f"Analysing {file.path.name if file else 'the pool'}", None):
            analysis = next(steps)
        print_now(summary_lines(analysis))
        analysis = next(steps)
    from pipeline.tracking.analyses import record_analysis

    name = analysis_name(job, file, analysis)
    unsaved = try_to_write(options.out, lambda: render_report(name, file, analysis))
    recorded, unrecorded = try_to_record(
        location, lambda store: record_analysis(store, job, name, file, analysis)
    )
    outcome = analysis_outcome(recorded, file, analysis, report=None if unsaved else options.out)
    return replace(outcome, failure=join_failures(outcome.failure, unsaved, unrecorded))


def _check_pool(request: AnalysisRequest, inputs: Inputs) -> None:
    from pipeline.stages.runner import subject_of

    if not set(request.stages) & set(POOLED_STAGES):
        raise InputError("--pool is for analyze, gamma and forward; leave it out.")
    if inputs.skipped:
        raise InputError(inputs.skipped[0].reason)
    subject_of(inputs.files, request.given)


def run_analysis(
    job: str, stages: Sequence[str], sources: Sequence[str], given: GivenOptions
) -> Outcome:
    """Analyse each log, run or folder. Nothing is recorded unless all named logs can be read."""
    location, inputs = locate_store(), list_inputs(sources)
    request = AnalysisRequest(stages, given)
    options = checked_options(request, inputs)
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
            analysis_workers(request, options, len(inputs.files)) as analyse_each,
        ):
            from pipeline.jobs.analyze_many import run_batch

            outcome = run_batch(job, request, sources, inputs, analyse_each, location, reports)
        if options.out:
            outcome = replace(outcome, lines=[*outcome.lines, f"Reports: {options.out}"])
    if outcome.run_id is None:
        return outcome
    return replace(outcome, lines=[*outcome.lines, location.how_to_browse])
