"""`lipflight analyze` on several logs, or on a folder. It goes on after an interruption."""

import os
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from flight.settings import ControllerSettings
from flight.version import code_version
from pipeline.api.analysis import AnalysisRequest
from pipeline.batch import Inputs, Results, Skipped
from pipeline.jobs.outcome import Outcome, analysis_outcome, join_failures, print_now
from pipeline.reports.flight import FILE_NAME, analysis_name, render_report
from pipeline.reports.summary import flight_rows, side_by_side, summary_lines
from pipeline.reports.tables import csv_bytes, printable
from pipeline.stages.findings import Analysis
from pipeline.stages.metric_names import SIDE_BY_SIDE_METRICS
from pipeline.system.errors import RESUME, JobFailed, StoreFailed
from pipeline.system.files import sha256_of, try_to_write
from pipeline.system.log_file import LogFile
from pipeline.system.progress import progress
from pipeline.tracking.analyses import RecordedRun, record_analysis
from pipeline.tracking.location import Location
from pipeline.tracking.queries import resumable_run, search
from pipeline.tracking.run import Run
from pipeline.tracking.store import PARENT_TAG, Store, open_store

# --------------------------------------------------------------------------------------------------
# The batch in the store
# --------------------------------------------------------------------------------------------------

KEY_TAG, BATCH_TAG = "lipflight.batch_key", "lipflight.batch_id"
# Set last, so a run without it was cut off.
ITEM_TAG = "lipflight.batch_item"
FAILURE_TAG = "lipflight.failure"


class RecordedFlight(NamedTuple):
    """A flight of the batch that is recorded."""

    recorded: RecordedRun
    failure: str | None


def _item(file: LogFile) -> str:
    return sha256_of(repr((file.run_id or str(file.path), file.sha256)).encode())


class Batch:
    """The batch's own run, and the flights that an earlier try recorded."""

    def __init__(self, store: Store, job: str, run: Run) -> None:
        self._store, self._job, self.run = store, job, run
        self._earlier: dict[str, RecordedFlight] = {}
        cut_off = []
        for found in search(store, f"tags.`{BATCH_TAG}` = '{run.id}'"):
            if item := found.data.tags.get(ITEM_TAG):
                recorded = RecordedRun(found.info.run_id, dict(sorted(found.data.metrics.items())))
                self._earlier[item] = RecordedFlight(recorded, found.data.tags.get(FAILURE_TAG))
            else:
                cut_off.append(found)
        for found in cut_off:
            self._delete(found)

    def _delete(self, run: Any) -> None:
        nested = list(search(self._store, f"tags.`{PARENT_TAG}` = '{run.info.run_id}'"))
        for one in (*nested, run):
            self._store.client.delete_run(one.info.run_id)

    def earlier(self, file: LogFile) -> RecordedFlight | None:
        """Return the flight's run, if this very file has one from an earlier try."""
        return self._earlier.get(_item(file))

    def report_of(self, done: RecordedFlight) -> bytes:
        """Return the page of a flight that is recorded."""
        return self._store.read_file(done.recorded.run_id, FILE_NAME)

    def record(self, name: str, file: LogFile, analysis: Analysis) -> RecordedFlight:
        """Record one more flight."""
        tags = {BATCH_TAG: self.run.id} | (
            {FAILURE_TAG: analysis.failure} if analysis.failure else {}
        )
        recorded = record_analysis(self._store, self._job, name, file, analysis, tags)
        self._store.client.set_tag(recorded.run_id, ITEM_TAG, _item(file))
        return RecordedFlight(recorded, analysis.failure)


@contextmanager
def open_batch(store: Store, job: str, name: str, key: str) -> Iterator[Batch]:
    """Open the unfinished batch that has this key, or else a new one."""
    with resumable_run(store, name, job, KEY_TAG, key) as run:
        yield Batch(store, job, run)


# --------------------------------------------------------------------------------------------------
# The job
# --------------------------------------------------------------------------------------------------

AnalyseEach = Callable[[Sequence[LogFile]], Results]


def record_side_by_side(run: Run, outcomes: Mapping[str, Outcome]) -> None:
    """Record the headline metrics of each flight, under its label, on the job's own run."""
    for label, one in outcomes.items():
        shown = [key for key in SIDE_BY_SIDE_METRICS if key in one.metrics]
        run.log_metrics({f"{label}/{key}": one.metrics[key] for key in shown})
    run.set_tags({f"lipflight.run_id.{label}": str(one.run_id) for label, one in outcomes.items()})
    run.log_files({"comparison.txt": "\n".join(table_of(outcomes)).encode()})
    run.failed = any(one.failure for one in outcomes.values())


def table_of(outcomes: Mapping[str, Outcome]) -> list[str]:
    """Return the headline metrics of each flight, under its label."""
    return [*side_by_side({label: one.metrics for label, one in outcomes.items()}), ""]


class BatchProgress:
    """Works through the logs. If the store fails, the rest are analysed all the same."""

    def __init__(
        self, job: str, inputs: Inputs, analyse_each: AnalyseEach, folder: Path | None
    ) -> None:
        self._job, self._inputs, self._folder = job, inputs, folder
        self._analyse_each = analyse_each
        self._results: Results | None = None
        self._left = deque(inputs.files)
        self._stems = Counter(file.path.stem.casefold() for file in inputs.files)
        self._earlier: dict[LogFile, RecordedFlight] = {}
        self.outcomes: list[Outcome] = []
        self.skipped = list(inputs.skipped)
        self.unsaved: str | None = None

    def resume(self, batch: Batch) -> None:
        """Take over the flights that an earlier try recorded."""
        self._earlier = {file: done for file in self._left if (done := batch.earlier(file))}
        if self._earlier:
            counts = f"{len(self._earlier)} of {len(self._left)}"
            print(f"Resuming: {counts} logs are done.", file=sys.stderr)

    def _save_report(self, file: LogFile, page: Callable[[], bytes]) -> None:
        if self._folder:
            stem, number = file.path.stem, len(self.outcomes) + 1
            name = stem if self._stems[stem.casefold()] == 1 else f"{stem}-{number}"
            self.unsaved = try_to_write(self._folder / f"{name}.html", page) or self.unsaved

    def _take(self, file: LogFile, analysis: Analysis, batch: Batch | None) -> None:
        name, recorded = analysis_name(self._job, file, analysis), None
        self._save_report(file, lambda: render_report(name, file, analysis))
        if not self._inputs.has_folder:
            print_now([f"flight{len(self.outcomes) + 1}: {file.path}", *summary_lines(analysis)])
        try:
            recorded = batch.record(name, file, analysis).recorded if batch else None
        finally:
            self._add(analysis_outcome(recorded, file, analysis))

    def _add(self, outcome: Outcome) -> None:
        self.outcomes.append(outcome)
        if not self._inputs.has_folder:
            print_now([*outcome.lines, ""])

    def work_through(self, batch: Batch | None) -> None:
        """Analyse the logs that are left, and record them if there is a batch."""
        total = len(self._inputs.files)
        if self._results is None:
            self._results = self._analyse_each([f for f in self._left if f not in self._earlier])
        # Named logs are printed one by one, which a bar would write over.
        bar = progress(f"Analysing {total} logs", total, counted=True)
        with bar if self._inputs.has_folder else nullcontext(lambda _: None) as show:
            while self._left:
                file = self._left.popleft()
                if done := self._earlier.get(file):
                    run_id, metrics, _ = done.recorded
                    lines = [f"flight{len(self.outcomes) + 1}: {file.path}", f"Run: {run_id}"]
                    if batch:
                        self._save_report(file, partial(batch.report_of, done))
                    self._add(Outcome(run_id, file.path, metrics, lines, done.failure))
                elif isinstance(result := next(self._results), Skipped):
                    self.skipped.append(result)
                else:
                    self._take(file, result, batch)
                show(total - len(self._left))

    @property
    def labelled(self) -> dict[str, Outcome]:
        """The flights by their number or, from a folder, by their path in it."""
        if not self._inputs.has_folder:
            return {f"flight{number}": one for number, one in enumerate(self.outcomes, 1)}
        paths = [one.log for one in self.outcomes if one.log]
        root = os.path.commonpath([path.parent for path in paths]) if paths else ""
        pairs = zip(paths, self.outcomes, strict=True)
        return {str(path.relative_to(root)): one for path, one in pairs}

    @property
    def skipped_lines(self) -> list[str]:
        """Why each file that gave no analysis did not."""
        return [printable(f"Skipped: {one.reason}") for one in sorted(self.skipped)]

    @property
    def failures(self) -> list[str]:
        """What went wrong with the flights that were analysed."""
        failed = ((name, one.failure) for name, one in self.labelled.items() if one.failure)
        return [printable(f"{name}: {failure}") for name, failure in failed]

    @property
    def counts(self) -> dict[str, float]:
        """How many logs gave an analysis, and how many did not."""
        return {"analysed": len(self.outcomes), "skipped": len(self.skipped)}

    def lines(self, is_recorded: bool) -> list[str]:
        """Return the table of all flights."""
        if not self._inputs.has_folder:
            return table_of(self.labelled)
        rows = flight_rows({name: one.metrics for name, one in self.labelled.items()})
        more = "Each flight's run has its warnings and its report; flights.csv has every metric."
        return [*rows, "", *(f"! {one}" for one in self.failures), *([more] if is_recorded else [])]

    def record_table(self, run: Run) -> None:
        """A folder may hold thousands, so its run has a spreadsheet and not metrics for each."""
        if self._inputs.has_folder:
            rows = [{"log": k, "run_id": v.run_id, **v.metrics} for k, v in self.labelled.items()]
            run.log_files({"flights.csv": csv_bytes(pd.DataFrame(rows))})
            run.log_metrics(self.counts)
        else:
            record_side_by_side(run, self.labelled)
        run.describe(self.skipped_lines)
        run.failed = bool(self.skipped or self.failures)


def _key(job: str, request: AnalysisRequest, sources: Sequence[str]) -> str:
    """Return what two tries at one batch have in common. The workers may differ."""
    settings = {
        k: v for k, v in request.given.values.items() if k in ControllerSettings.model_fields
    }
    places = [str(Path(source).expanduser().absolute()) for source in sources]
    return sha256_of(repr((job, places, sorted(settings.items()), code_version())).encode())


def run_batch(
    job: str,
    request: AnalysisRequest,
    sources: Sequence[str],
    inputs: Inputs,
    analyse_each: AnalyseEach,
    location: Location,
    folder: Path | None,
) -> Outcome:
    """Record a run for each flight, and one for them all. The reports also go into `folder`."""
    flights, key = BatchProgress(job, inputs, analyse_each, folder), _key(job, request, sources)
    total = len(inputs.files) + len(inputs.skipped)
    run_id, unrecorded = None, None
    try:
        try:
            with (
                open_store(location) as store,
                open_batch(store, job, f"{job} {total} flights", key) as batch,
            ):
                flights.resume(batch)
                flights.work_through(batch)
                flights.record_table(batch.run)
            run_id, metrics = batch.run.id, batch.run.metrics
        except StoreFailed as error:
            flights.work_through(None)
            hint = ", without --out" if folder else ""
            metrics, unrecorded = flights.counts, f"{error} Then {RESUME}{hint}."
    except KeyboardInterrupt:
        raise JobFailed(f"Interrupted; {RESUME}.") from None
    lines = flights.lines(is_recorded=run_id is not None)
    if run_id and inputs.has_folder:
        lines.append(f"Run: {run_id}")
    lines += flights.skipped_lines
    skipped = [{"log": str(one.path), "reason": one.reason} for one in sorted(flights.skipped)]
    failure = next(iter(flights.failures), None)
    if skipped:
        failure = f"{len(skipped)} of {total} files were skipped."
    failure, extra = join_failures(failure, flights.unsaved, unrecorded), {"skipped": skipped}
    return Outcome(
        run_id, None, metrics, lines, failure, flights.outcomes, extra if skipped else {}
    )
