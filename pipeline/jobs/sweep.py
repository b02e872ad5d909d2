"""`lipflight sweep`."""

import shlex
import sys
from contextlib import closing
from pathlib import Path

from pipeline.jobs.outcome import Outcome
from pipeline.options.config import Given
from pipeline.sweep.advice import ranking_lines
from pipeline.sweep.plan import SweepPlan, plan_sweep, plan_task
from pipeline.sweep.recording import SweepRun, open_sweep
from pipeline.sweep.result import conclude
from pipeline.sweep.trials import run_trials
from pipeline.system.files import check_free, write_new
from pipeline.system.progress import progress
from pipeline.tracking.location import locate_store
from pipeline.tracking.sources import find_log
from pipeline.tracking.store import open_store


def _run_missing_trials(plan: SweepPlan, run: SweepRun) -> None:
    total = len(plan.trials)
    if run.scores:
        print(f"Resuming: {len(run.scores)} of {total} trials are done.", file=sys.stderr)
    verb = "Rehearsing" if plan.flight else "Replaying"
    results = run_trials(plan.bench, run.missing, plan.options)
    with closing(results), progress(f"{verb} {total} trials", total) as show:
        for number, scores in results:
            run.add(number, scores)
            show(len(run.scores))


def _next_step(target: Path, source: str, plan: SweepPlan) -> str:
    config, options = f"--config {shlex.quote(str(target))}", plan.options
    if not options.has_task:
        return f"Next: lipflight rehearse {shlex.quote(source)} {config} --task track"
    task = (
        ["--waypoints", str(options.waypoints)] if options.waypoints else ["--task", options.task]
    )
    where = "" if "plant" in plan.metadata.config else ", with your vehicle's options"
    return f"Next{where}: lipflight fly {config} {shlex.join(map(str, task))}"


def run_sweep(source: str, given: Given) -> Outcome:
    """Try many settings, and write the best certified one as a config."""
    location, (options, flight) = locate_store(), plan_task(given)
    check_free(options.out)
    plan = plan_sweep(find_log(source), options, flight)
    with open_store(location) as store, open_sweep(store, plan) as run:
        _run_missing_trials(plan, run)
        swept = conclude(plan, run.scores)
        lines = [f"! {warning}" for warning in swept.warnings]
        failure = swept.verdict if swept.best is None else None
        target = options.out or Path(f"sweep-{run.id[:8]}.yaml")
        if not failure:
            lines += [swept.verdict, _next_step(target, source, plan)]
        run.finish(swept, [*lines, failure or ""])
        if not failure:
            write_new(target, swept.config(run.id))
    lines = [
        *ranking_lines(swept.table, options.has_task),
        *lines,
        f"Run: {run.id}",
        location.how_to_browse,
    ]
    return Outcome(run.id, plan.file.path, swept.metrics, lines, failure)
