"""`lipflight sweep`."""

import shlex
import sys
from collections.abc import Sequence
from contextlib import closing
from itertools import product
from pathlib import Path

import numpy as np
import yaml

from analysis.rehearsal import Rehearsal
from flight.log import FlightLog, read_log
from flight.settings import ControllerSettings
from flight.version import code_version
from pipeline.jobs.outcome import Outcome
from pipeline.options import SweepOptions
from pipeline.reports.tables import csv_bytes
from pipeline.stages import gamma
from pipeline.stages.stage import Subject, labelled_png
from pipeline.sweep.advice import edge_warnings, ranking_lines, recommendation
from pipeline.sweep.execution import run_locally, run_on_cluster
from pipeline.sweep.figure import sweep_figure
from pipeline.sweep.ranking import adapted_rows, best_metrics, rank, recommended
from pipeline.sweep.space import candidates, unadapted
from pipeline.sweep.trials import Bench, Scores, Trial, run_batch
from pipeline.system.files import check_free, write_new
from pipeline.system.hashing import sha256, sha256_of
from pipeline.system.progress import progress
from pipeline.tracking.location import locate_store
from pipeline.tracking.resumable import finished_children, record_child, resumable_run
from pipeline.tracking.run import Run
from pipeline.tracking.sources import is_run_id, local_log
from pipeline.tracking.store import Store, open_store

KEY_TAG, TRIAL_TAG = "lipflight.sweep_key", "lipflight.trial"


def _run_trials(
    store: Store,
    parent: Run,
    bench: Bench,
    trials: Sequence[Trial],
    options: SweepOptions,
    certified: Sequence[bool],
) -> dict[int, Scores]:
    scores = {
        int(run.data.tags[TRIAL_TAG]): dict(run.data.metrics)
        for run in finished_children(store, parent)
    }
    if scores:
        print(f"Resuming: {len(scores)} of {len(trials)} trials are done.", file=sys.stderr)
    left = [trial for trial in trials if trial.number not in scores]
    results = (
        run_on_cluster(bench, left, options.scheduler)
        if options.scheduler
        else run_locally(bench, left, options.workers)
    )
    with closing(results), progress(f"Replaying {len(trials)} trials", len(trials)) as show:
        for batch in results:
            for number, result in batch:
                _, setting, settings, draw = trials[number]
                record_child(
                    store,
                    parent,
                    f"{settings.adapt} λ {settings.learning_rate:g} L {settings.lipschitz:g} "
                    f"seed {settings.seed} draw {draw}",
                    {"lipflight.job": "trial", TRIAL_TAG: str(number)},
                    settings.model_dump() | {"setting": setting, "draw": draw},
                    result | {"certified": float(certified[setting])},
                )
                scores[number] = result
            show(len(scores))
    return scores


def _config_text(settings: ControllerSettings, log: FlightLog, run_id: str) -> str:
    config = settings.model_dump(mode="json", exclude={"seed"}) | {"gamma_run": run_id}
    flown = log.metadata.config
    config |= {key: flown[key] for key in ("plant", "max_tilt_deg") if key in flown}
    comment = "# Recommended by a sweep. These settings have been replayed, and not flown.\n"
    return comment + yaml.safe_dump(config, sort_keys=False)


def _trials(
    settings: Sequence[ControllerSettings], options: SweepOptions
) -> tuple[list[Trial], list[Trial]]:
    """Return the trials that adapt, and those that do not. Only the first have seeds."""
    seeds, trials = range(options.seed, options.seed + options.seeds), list[Trial]()
    for index, one in enumerate(settings):
        for seed, draw in product(
            seeds[:1] if one.adapt == "none" else seeds, range(options.draws)
        ):
            trials.append(Trial(len(trials), index, one.model_copy(update={"seed": seed}), draw))
    return (
        [trial for trial in trials if trial.settings.adapt != "none"],
        [trial for trial in trials if trial.settings.adapt == "none"],
    )


def _bench(subject: Subject, options: SweepOptions) -> Bench:
    rng, models = np.random.default_rng(options.seed), subject.models.found
    draws = [
        {axis: model.draw(rng) if draw else model.best.mean for axis, model in models.items()}
        for draw in range(options.draws)
    ]
    return Bench(Rehearsal.of(subject.log), draws)


def _why_no_pick(log: FlightLog, limit: float | None) -> str:
    if log.is_twin:
        remedy = "sweep the log that the twin was made from"
    elif limit:
        remedy = f"try --lipschitz below {limit:.3f}"
    else:
        remedy = "the flight gives no certificate, for the reason above"
    return f"No setting is certified and stable, so none is recommended; {remedy}."


def _next_steps(target: Path, source: str, log: FlightLog) -> list[str]:
    command = f"lipflight fly --config {shlex.quote(str(target))}"
    if "plant" in log.metadata.config:
        return [f"Next: {command}"]
    return [f"Next, on this vehicle's simulated twin: {command} --plant {shlex.quote(source)}"]


def run_sweep(source: str, options: SweepOptions) -> Outcome:
    """Replay a flight with many settings, and write the best certified one as a config."""
    location = locate_store()
    check_free(options.out)
    path = None if is_run_id(source) else local_log(source)
    with open_store(location) as store:
        path = path or store.fetch_log(source)
        log = read_log(path)
        subject = Subject(log, log.controller, wants_figures=False, digests=[sha256(path)])
        base = subject.starting_settings()
        result = gamma.judge(subject)
        gain = gamma.describe_vehicle(result, subject)
        limit = None if result.flight_refusal else result.lipschitz_max
        swept = candidates(options, base, limit)
        settings = [*swept, *unadapted(swept, base)]
        certified = [one.adapt == "none" or one.lipschitz < (limit or 0) for one in settings]
        trials, baselines = _trials(settings, options)
        bench = _bench(subject, options)
        key = sha256_of(repr((sha256(path), code_version(), trials)).encode())
        with resumable_run(store, f"sweep {path.stem}", "sweep", KEY_TAG, key) as parent:
            parent.log_flight(log, path)
            parent.log_parameters(options.model_dump(exclude={"out", "scheduler", "workers"}))
            scores = _run_trials(store, parent, bench, trials, options, certified)
            scores |= dict(run_batch(bench, baselines))
            table = rank(settings, [*trials, *baselines], scores, certified)
            best = recommended(table)
            metrics = gain.metrics | {
                "trials": len(trials),
                "settings": len(swept),
                "settings_certified": sum(certified[: len(swept)]),
            }
            files = gain.files | {
                "ranking.csv": csv_bytes(adapted_rows(table)),
                "sweep.png": labelled_png(sweep_figure(table, best), log),
            }
            lines, failure = [f"! {warning}" for warning in gain.warnings], None
            if best is None or limit is None:
                failure = _why_no_pick(log, limit)
            else:
                edges = edge_warnings(table, best, limit)
                metrics |= best_metrics(table, best) | {"best_at_edge": float(bool(edges))}
                files["best.yaml"] = _config_text(settings[best], log, parent.id).encode()
                target = options.out or Path(f"sweep-{parent.id[:8]}.yaml")
                scope = "" if metrics["gamma_axes"] == 2 else " It is certified on one axis only."
                lines += [f"! {warning}" for warning in edges]
                lines += [recommendation(table, best) + scope, *_next_steps(target, source, log)]
            parent.set_tags(gain.tags)
            parent.log_metrics(metrics)
            parent.log_files(files)
            parent.describe([*lines, failure or ""])
            if not failure:
                write_new(target, files["best.yaml"])
    lines = [*ranking_lines(table), *lines, f"Run: {parent.id}", location.how_to_browse]
    return Outcome(parent.id, path, metrics, lines, failure)
