"""`lipflight sweep`."""

import shlex
import sys
import uuid
from pathlib import Path

from pipeline.api.recording import SweepRun, open_sweep
from pipeline.api.sweep import plan_file, run_plan
from pipeline.jobs.outcome import Outcome, join_failures
from pipeline.options.config import GivenOptions
from pipeline.sweep.plan import SweepPlan
from pipeline.sweep.result import RankedSweep, ranking_lines
from pipeline.sweep.trials import Scores
from pipeline.system.errors import RESUME, JobFailed, StoreFailed
from pipeline.system.files import try_to_write
from pipeline.system.progress import progress
from pipeline.tracking.access import find_log
from pipeline.tracking.location import Location, locate_store
from pipeline.tracking.store import open_store


def _run_with_progress(
    plan: SweepPlan, scores: dict[int, Scores], run: SweepRun | None
) -> RankedSweep:
    """Run the trials that `scores` lacks, and record each if there is a run."""
    total, verb = len(plan.trials), "Rehearsing" if plan.flight else "Replaying"
    with progress(f"{verb} {total} trials", total) as show:

        def on_trial(number: int, of_trial: Scores) -> None:
            if run:
                run.add(number, of_trial)
            show(len(scores))

        return run_plan(plan, scores, on_trial)


def _next_step(target: Path, source: str, plan: SweepPlan) -> str:
    config, options = f"--config {shlex.quote(str(target))}", plan.options
    if not options.has_task:
        return f"Next: lipflight rehearse {shlex.quote(source)} {config} --task track"
    task = (
        ["--waypoints", str(options.waypoints)] if options.waypoints else ["--task", options.task]
    )
    where = "" if "plant" in plan.metadata.config else ", with your vehicle's options"
    return f"Next{where}: lipflight fly {config} {shlex.join(map(str, task))}"


def _conclusion(swept: RankedSweep, target: Path, source: str) -> list[str]:
    lines = [f"! {warning}" for warning in swept.warnings]
    if swept.best is not None:
        lines += [swept.verdict, _next_step(target, source, swept.plan)]
    return lines


def _target(plan: SweepPlan, run_id: str | None) -> Path:
    return plan.options.out or Path(f"sweep-{(run_id or uuid.uuid4().hex)[:8]}.yaml")


def _recorded_sweep(
    location: Location, plan: SweepPlan, scores: dict[int, Scores], source: str
) -> tuple[RankedSweep, str]:
    """Run the trials that no earlier try has recorded. Return the result, and its run's id."""
    try:
        with open_store(location) as store, open_sweep(store, plan) as run:
            scores |= run.scores
            if scores:
                print(
                    f"Resuming: {len(scores)} of {len(plan.trials)} trials are done.",
                    file=sys.stderr,
                )
            swept = _run_with_progress(plan, scores, run)
            refusal = swept.verdict if swept.best is None else ""
            run.finish(swept, [*_conclusion(swept, _target(plan, run.id), source), refusal])
    except KeyboardInterrupt:
        done = f"{len(scores)} of {len(plan.trials)} trials"
        raise JobFailed(f"Interrupted after {done}; {RESUME}.") from None
    return swept, run.id


def run_sweep(source: str, given: GivenOptions) -> Outcome:
    """Try many settings, and write the best certified one as a config."""
    location = locate_store()
    plan = plan_file(find_log(source), given)
    scores: dict[int, Scores] = {}
    run_id, unrecorded = None, None
    try:
        swept, run_id = _recorded_sweep(location, plan, scores, source)
    except StoreFailed as error:
        swept, unrecorded = _run_with_progress(plan, scores, None), str(error)
    target = _target(plan, run_id)
    lines = [
        *ranking_lines(swept.table, plan.options.has_task),
        *_conclusion(swept, target, source),
    ]
    if run_id:
        lines += [f"Run: {run_id}", location.how_to_browse]
    if swept.best is None:
        failure: str | None = swept.verdict
    else:
        failure = try_to_write(target, lambda: swept.config(run_id))
    return Outcome(run_id, plan.file.path, swept.metrics, lines, join_failures(failure, unrecorded))
