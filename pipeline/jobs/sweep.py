"""`lipflight sweep`."""

import shlex
import sys
import uuid
from contextlib import closing
from pathlib import Path

from pipeline.jobs.outcome import Outcome, joined
from pipeline.options.config import Given
from pipeline.sweep.plan import SweepPlan, plan_sweep, plan_task
from pipeline.sweep.recording import SweepRun, open_sweep
from pipeline.sweep.result import Swept, conclude, ranking_lines
from pipeline.sweep.trials import Scores, run_trials
from pipeline.system.errors import RESUME, JobFailed, StoreFailed
from pipeline.system.files import check_free, try_to_write
from pipeline.system.progress import progress
from pipeline.tracking.access import find_log
from pipeline.tracking.location import Location, locate_store
from pipeline.tracking.store import open_store


def _run_missing_trials(plan: SweepPlan, scores: dict[int, Scores], run: SweepRun | None) -> None:
    """Add to `scores` those that it lacks, and record each if there is a run."""
    total, verb = len(plan.trials), "Rehearsing" if plan.flight else "Replaying"
    missing = [trial for trial in plan.trials if trial.number not in scores]
    results = run_trials(plan.bench, missing, plan.options)
    with closing(results), progress(f"{verb} {total} trials", total) as show:
        for number, of_trial in results:
            scores[number] = of_trial
            if run:
                run.add(number, of_trial)
            show(len(scores))


def _next_step(target: Path, source: str, plan: SweepPlan) -> str:
    config, options = f"--config {shlex.quote(str(target))}", plan.options
    if not options.has_task:
        return f"Next: lipflight rehearse {shlex.quote(source)} {config} --task track"
    task = (
        ["--waypoints", str(options.waypoints)] if options.waypoints else ["--task", options.task]
    )
    where = "" if "plant" in plan.metadata.config else ", with your vehicle's options"
    return f"Next{where}: lipflight fly {config} {shlex.join(map(str, task))}"


def _conclusion(swept: Swept, target: Path, source: str) -> list[str]:
    lines = [f"! {warning}" for warning in swept.warnings]
    if swept.best is not None:
        lines += [swept.verdict, _next_step(target, source, swept.plan)]
    return lines


def _target(plan: SweepPlan, run_id: str | None) -> Path:
    return plan.options.out or Path(f"sweep-{(run_id or uuid.uuid4().hex)[:8]}.yaml")


def _recorded_sweep(
    location: Location, plan: SweepPlan, scores: dict[int, Scores], source: str
) -> tuple[Swept, str]:
    """Run the trials that no earlier try has recorded. Return the result, and its run's id."""
    try:
        with open_store(location) as store, open_sweep(store, plan) as run:
            scores |= run.scores
            if scores:
                print(
                    f"Resuming: {len(scores)} of {len(plan.trials)} trials are done.",
                    file=sys.stderr,
                )
            _run_missing_trials(plan, scores, run)
            swept = conclude(plan, scores)
            refusal = swept.verdict if swept.best is None else ""
            run.finish(swept, [*_conclusion(swept, _target(plan, run.id), source), refusal])
    except KeyboardInterrupt:
        done = f"{len(scores)} of {len(plan.trials)} trials"
        raise JobFailed(f"Interrupted after {done}; {RESUME}.") from None
    return swept, run.id


def run_sweep(source: str, given: Given) -> Outcome:
    """Try many settings, and write the best certified one as a config."""
    location, (options, flight) = locate_store(), plan_task(given)
    check_free(options.out)
    plan = plan_sweep(find_log(source), options, flight)
    scores: dict[int, Scores] = {}
    run_id, unrecorded = None, None
    try:
        swept, run_id = _recorded_sweep(location, plan, scores, source)
    except StoreFailed as error:
        _run_missing_trials(plan, scores, None)
        swept, unrecorded = conclude(plan, scores), str(error)
    target = _target(plan, run_id)
    lines = [*ranking_lines(swept.table, options.has_task), *_conclusion(swept, target, source)]
    if run_id:
        lines += [f"Run: {run_id}", location.how_to_browse]
    if swept.best is None:
        failure: str | None = swept.verdict
    else:
        failure = try_to_write(target, lambda: swept.config(run_id))
    return Outcome(run_id, plan.file.path, swept.metrics, lines, joined(failure, unrecorded))
