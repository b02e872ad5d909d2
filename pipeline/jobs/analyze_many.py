"""`lipflight analyze` on several logs, or on a folder."""

import os
import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from flight.settings import ControllerSettings
from flight.version import code_version
from pipeline.batch.execution import Request, Results
from pipeline.batch.inputs import Inputs, Skipped
from pipeline.batch.recording import Batch, open_batch
from pipeline.jobs.outcome import Outcome, analysis_outcome
from pipeline.reports.flight import FILE_NAME, analysis_name
from pipeline.reports.side_by_side import flight_rows, side_by_side
from pipeline.reports.tables import csv_bytes, printable
from pipeline.stages.metric_names import SIDE_BY_SIDE_METRICS
from pipeline.system.errors import RESUME, JobFailed
from pipeline.system.files import write_new
from pipeline.system.hashing import sha256_of
from pipeline.system.log_file import LogFile
from pipeline.system.progress import progress
from pipeline.tracking.location import Location
from pipeline.tracking.run import Run
from pipeline.tracking.store import open_store, read_store

AnalyseEach = Callable[[Sequence[LogFile]], Results]


def record_side_by_side(run: Run, outcomes: Mapping[str, Outcome]) -> Outcome:
    """Record the headline metrics of each flight, under its label, on the job's own run."""
    for label, one in outcomes.items():
        shown = [key for key in SIDE_BY_SIDE_METRICS if key in one.metrics]
        run.log_metrics({f"{label}/{key}": one.metrics[key] for key in shown})
    run.set_tags({f"lipflight.run_id.{label}": str(one.run_id) for label, one in outcomes.items()})
    lines = [*side_by_side({label: one.metrics for label, one in outcomes.items()}), ""]
    run.log_files({"comparison.txt": "\n".join(lines).encode()})
    failure = next((one.failure for one in outcomes.values() if one.failure), None)
    run.failed = failure is not None
    return Outcome(run.id, None, run.metrics, lines, failure, list(outcomes.values()))


def _of_list(run: Run, outcomes: Sequence[Outcome]) -> Outcome:
    labelled = {f"flight{number}": one for number, one in enumerate(outcomes, 1)}
    whole = record_side_by_side(run, labelled)
    each = [
        line for name, one in labelled.items() for line in (f"{name}: {one.log}", *one.lines, "")
    ]
    return replace(whole, lines=[*each, *whole.lines])


def _of_folder(run: Run, outcomes: Sequence[Outcome], skipped: Sequence[Skipped]) -> Outcome:
    """A folder may hold thousands, so its run has a spreadsheet and not metrics for each."""
    paths = [one.log for one in outcomes if one.log]
    root = os.path.commonpath([path.parent for path in paths]) if paths else ""
    named = {str(path.relative_to(root)): one for path, one in zip(paths, outcomes, strict=True)}
    table = [{"log": name, "run_id": one.run_id, **one.metrics} for name, one in named.items()]
    run.log_files({"flights.csv": csv_bytes(pd.DataFrame(table))})
    run.log_metrics({"analysed": len(outcomes), "skipped": len(skipped)})
    failures = [printable(f"{name}: {one.failure}") for name, one in named.items() if one.failure]
    lines = [
        *flight_rows({name: one.metrics for name, one in named.items()}),
        "",
        *(f"! {failure}" for failure in failures),
        "Each flight's run has its warnings and its report; flights.csv has every metric.",
        f"Run: {run.id}",
    ]
    return Outcome(run.id, None, run.metrics, lines, next(iter(failures), None), outcomes)


def _work_through(
    job: str, batch: Batch, files: Sequence[LogFile], analyse_each: AnalyseEach
) -> tuple[list[Outcome], list[Skipped]]:
    left = [file for file in files if not batch.earlier(file)]
    if len(left) < len(files):
        print(f"Resuming: {len(files) - len(left)} of {len(files)} logs are done.", file=sys.stderr)
    results, outcomes, skipped = analyse_each(left), [], []
    with progress(f"Analysing {len(files)} logs", len(files), counted=True) as show:
        for count, file in enumerate(files, 1):
            if done := batch.earlier(file):
                run_id, metrics, _ = done.recorded
                outcomes.append(
                    Outcome(run_id, file.path, metrics, [f"Run: {run_id}"], done.failure)
                )
            elif isinstance(result := next(results), Skipped):
                skipped.append(result)
            else:
                done = batch.record(analysis_name(job, file, result), file, result)
                outcomes.append(analysis_outcome(done.recorded, file, result))
            show(count)
    return outcomes, skipped


def _key(job: str, request: Request, sources: Sequence[str]) -> str:
    """Return what two tries at one batch have in common. The workers may differ."""
    settings = {
        k: v for k, v in request.given.values.items() if k in ControllerSettings.model_fields
    }
    places = [str(Path(source).expanduser().absolute()) for source in sources]
    return sha256_of(repr((job, places, sorted(settings.items()), code_version())).encode())


def run_batch(
    job: str,
    request: Request,
    sources: Sequence[str],
    inputs: Inputs,
    analyse_each: AnalyseEach,
    location: Location,
) -> Outcome:
    """Record a run for each flight, and one for them all."""
    files, key = inputs.files, _key(job, request, sources)
    total = len(files) + len(inputs.skipped)
    with (
        open_store(location, f"Then {RESUME}.") as store,
        open_batch(store, job, f"{job} {total} flights", key) as batch,
    ):
        try:
            outcomes, skipped = _work_through(job, batch, files, analyse_each)
        except KeyboardInterrupt:
            raise JobFailed(f"Interrupted; {RESUME}.") from None
        skipped = sorted([*inputs.skipped, *skipped])
        if inputs.has_folder:
            outcome = _of_folder(batch.run, outcomes, skipped)
        else:
            outcome = _of_list(batch.run, outcomes)
        lines = [printable(f"Skipped: {one.reason}") for one in skipped]
        batch.run.describe(lines)
        failure = f"{len(skipped)} of {total} files were skipped." if skipped else outcome.failure
        batch.run.failed = failure is not None
    listed = [{"log": str(one.path), "reason": one.reason} for one in skipped]
    extra = {"skipped": listed} if listed else {}
    return replace(outcome, lines=[*outcome.lines, *lines], failure=failure, extra=extra)


def save_reports(outcome: Outcome, folder: Path, location: Location) -> Outcome:
    """Copy each flight's report into a folder, under the name of its log."""
    flights = [(one.log.stem, one.run_id) for one in outcome.runs if one.log and one.run_id]
    uses = Counter(stem.casefold() for stem, _ in flights)
    with read_store(location) as store:
        for stem, run_id in flights:
            name = stem if uses[stem.casefold()] == 1 else f"{stem}-{run_id}"
            write_new(folder / f"{name}.html", store.read_file(run_id, FILE_NAME))
    return replace(outcome, lines=[*outcome.lines, f"Reports: {folder}"])
