"""What a job hands back, and how it is printed."""

import json
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.stages.analysis import Analysis
    from pipeline.system.log_file import LogFile
    from pipeline.tracking.analyses import Recorded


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
        print("\n".join(self.lines), file=sys.stderr if as_json else sys.stdout)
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
    recorded: "Recorded", file: "LogFile | None", analysis: "Analysis", show_log: bool = False
) -> Outcome:
    """Return the outcome of one recorded analysis."""
    from pipeline.reports.next_step import next_step
    from pipeline.reports.summary import summary_lines

    path = file.path if file else None
    log = (file.run_id or str(path)) if file else None
    lines = [*summary_lines(analysis), "", next_step(analysis, log, recorded.run_id)]
    if recorded.report:
        lines.append(f"Report: {recorded.report}")
    if show_log:
        lines.append(f"Log: {path}")
    lines.append(f"Run: {recorded.run_id}")
    return Outcome(recorded.run_id, path, recorded.metrics, lines, analysis.failure)
