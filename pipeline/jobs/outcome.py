"""What a job hands back, and how it is printed."""

import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    from pipeline.stages.findings import Analysis
    from pipeline.system.log_file import LogFile
    from pipeline.tracking.analyses import RecordedRun


_RESULT_STREAM: ContextVar[TextIO | None] = ContextVar("result_stream", default=None)


@contextmanager
def stdout_for_result(as_json: bool) -> Iterator[None]:
    """Keep stdout for a job's result. Whatever else is printed meanwhile is progress."""
    token = _RESULT_STREAM.set(sys.stderr if as_json else sys.stdout)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _RESULT_STREAM.reset(token)


def print_now(lines: Sequence[str]) -> None:
    """Print the first lines of a result now, ahead of the job's outcome."""
    print("\n".join(lines), file=_RESULT_STREAM.get(), flush=True)


def join_failures(*failures: str | None) -> str | None:
    """Return what went wrong, if anything did, as one line."""
    return " ".join(filter(None, failures)) or None


@dataclass(frozen=True)
class Outcome:
    """What a job did. `runs` holds the runs of a job that covers several flights."""

    run_id: str | None
    log: Path | None
    metrics: Mapping[str, float]
    lines: Sequence[str] = ()
    failure: str | None = None
    runs: Sequence["Outcome"] = ()
    extra: Mapping[str, object] = field(default_factory=dict)
    then: Callable[[], None] | None = None
    """What goes on after it is printed, such as a server."""

    def show(self, as_json: bool) -> int:
        """Print the outcome, and return the exit code."""
        if self.lines:
            print("\n".join(self.lines), file=sys.stderr if as_json else sys.stdout, flush=True)
        if as_json:
            print(json.dumps(self._as_dict(), allow_nan=False))
        if self.failure:
            print(f"lipflight: {self.failure}", file=sys.stderr)
        if self.then:
            sys.stdout.flush()
            self.then()
        return 1 if self.failure else 0

    def _as_dict(self) -> dict[str, Any]:
        content = {
            "run_id": self.run_id,
            "log": self.log and str(self.log),
            "metrics": self.metrics,
            **self.extra,
        }
        return content | ({"runs": [run._as_dict() for run in self.runs]} if self.runs else {})


def analysis_outcome(
    recorded: "RecordedRun | None",
    file: "LogFile | None",
    analysis: "Analysis",
    show_log: bool = False,
    report: Path | None = None,
) -> Outcome:
    """Return what follows an analysis's summary. `recorded` is None if the store failed."""
    from pipeline.reports.summary import next_step

    path, run_id = file.path if file else None, recorded.run_id if recorded else None
    log = (file.run_id or str(path)) if file else None
    places = {
        "Report": report or (recorded and recorded.report),
        "Log": show_log and path,
        "Run": run_id,
    }
    lines = ["", next_step(analysis, log, run_id)]
    lines += [f"{name}: {place}" for name, place in places.items() if place]
    metrics = recorded.metrics if recorded else dict(sorted(analysis.metrics.items()))
    return Outcome(run_id, path, metrics, lines, analysis.failure)
