"""Records the flights of a batch so that the same command can pick it up again."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from pipeline.reports.flight import FILE_NAME
from pipeline.stages.analysis import Analysis
from pipeline.system.hashing import sha256_of
from pipeline.system.log_file import LogFile
from pipeline.tracking.analyses import Recorded, record_analysis
from pipeline.tracking.queries import search
from pipeline.tracking.resumable import resumable_run
from pipeline.tracking.run import Run
from pipeline.tracking.store import PARENT_TAG, Store

KEY_TAG, BATCH_TAG = "lipflight.batch_key", "lipflight.batch_id"
# Set last, so a run without it was cut off.
ITEM_TAG = "lipflight.batch_item"
FAILURE_TAG = "lipflight.failure"


class Done(NamedTuple):
    """A flight of the batch that is recorded."""

    recorded: Recorded
    failure: str | None


def _item(file: LogFile) -> str:
    return sha256_of(repr((file.run_id or str(file.path), file.sha256)).encode())


class Batch:
    """The batch's own run, and the flights that an earlier try recorded."""

    def __init__(self, store: Store, job: str, run: Run) -> None:
        self._store, self._job, self.run = store, job, run
        self._earlier: dict[str, Done] = {}
        cut_off = []
        for found in search(store, f"tags.`{BATCH_TAG}` = '{run.id}'"):
            if item := found.data.tags.get(ITEM_TAG):
                recorded = Recorded(found.info.run_id, dict(sorted(found.data.metrics.items())))
                self._earlier[item] = Done(recorded, found.data.tags.get(FAILURE_TAG))
            else:
                cut_off.append(found)
        for found in cut_off:
            self._delete(found)

    def _delete(self, run: Any) -> None:
        nested = list(search(self._store, f"tags.`{PARENT_TAG}` = '{run.info.run_id}'"))
        for one in (*nested, run):
            self._store.client.delete_run(one.info.run_id)

    def earlier(self, file: LogFile) -> Done | None:
        """Return the flight's run, if this very file has one from an earlier try."""
        return self._earlier.get(_item(file))

    def report_of(self, done: Done) -> bytes:
        """Return the page of a flight that is recorded."""
        return self._store.read_file(done.recorded.run_id, FILE_NAME)

    def record(self, name: str, file: LogFile, analysis: Analysis) -> Done:
        """Record one more flight."""
        tags = {BATCH_TAG: self.run.id} | (
            {FAILURE_TAG: analysis.failure} if analysis.failure else {}
        )
        recorded = record_analysis(self._store, self._job, name, file, analysis, tags)
        self._store.client.set_tag(recorded.run_id, ITEM_TAG, _item(file))
        return Done(recorded, analysis.failure)


@contextmanager
def open_batch(store: Store, job: str, name: str, key: str) -> Iterator[Batch]:
    """Open the unfinished batch that has this key, or else a new one."""
    with resumable_run(store, name, job, KEY_TAG, key) as run:
        yield Batch(store, job, run)
