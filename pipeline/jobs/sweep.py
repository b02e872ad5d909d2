"""`lipflight sweep`."""

import shlex
import sys
from collections.abc import Sequence
from contextlib import closing
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from analysis.rehearsal import Rehearsal
from flight.log import FlightLog, read_log
from flight.settings import ControllerSettings
from flight.version import code_version
from pipeline.files import check_free, write_new
from pipeline.hashing import sha256, sha256_of
from pipeline.jobs.sources import is_run_id, local_log
from pipeline.options import SweepOptions
from pipeline.outcome import Outcome
from pipeline.progress import progress
from pipeline.stages import gamma
from pipeline.stages.stage import Subject, labelled_png
from pipeline.sweep.execution import run_locally, run_on_cluster
from pipeline.sweep.ranking import rank, recommended, sweep_figure, swept_columns
from pipeline.sweep.space import candidates
from pipeline.sweep.trials import Bench, Scores, Trial
from pipeline.tables import as_text, csv_bytes, frame_rows, table_lines
from pipeline.tracking.location import locate_store
from pipeline.tracking.resumable import finished_children, record_child, resumable_run
from pipeline.tracking.run import Run
from pipeline.tracking.store import Store, open_store

KEY_TAG, TRIAL_TAG = "lipflight.sweep_key", "lipflight.trial"
SHOWN_ROWS = 15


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
                    f"λ {settings.learning_rate:g} L {settings.lipschitz:g} seed {settings.seed} "
                    f"draw {draw}",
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


def _summary(table: pd.DataFrame) -> list[str]:
    columns = [*swept_columns(table), "mean", "worst", "rank_mean", "rank_worst", "diverged"]
    marks = np.where(table["certified"], "yes", "NOT CERTIFIED")
    shown = table[columns].assign(certified=marks)[:SHOWN_ROWS]
    title = (
        f"Predicted error over the reference model's RMS; the best {len(shown)} of {len(table)}:"
    )
    return ["", title, *table_lines(frame_rows(shown)), ""]


def run_sweep(source: str, options: SweepOptions) -> Outcome:
    """Replay a flight with many settings, and write the best certified one as a config."""
    location = locate_store()
    check_free(options.out)
    path = None if is_run_id(source) else local_log(source)
    with open_store(location) as store:
        path = path or store.fetch_log(source)
        log = read_log(path)
        subject = Subject(log, log.controller)
        base = subject.starting_settings()
        gain = gamma.run(subject.with_settings(base.model_copy(update={"lipschitz": 1e-9})))
        limit = gain.metrics.get("lipschitz_max") if gain.metrics.get("gamma_plausible") else None
        settings = candidates(options, base, limit)
        certified = [one.lipschitz < (limit or 0) for one in settings]
        cases = product(
            enumerate(settings),
            range(options.seed, options.seed + options.seeds),
            range(options.draws),
        )
        trials = [
            Trial(number, index, one.model_copy(update={"seed": seed}), draw)
            for number, ((index, one), seed, draw) in enumerate(cases)
        ]
        rng, models = np.random.default_rng(options.seed), subject.models.found
        draws = [
            {axis: model.draw(rng) if draw else model.best.mean for axis, model in models.items()}
            for draw in range(options.draws)
        ]
        key = sha256_of(repr((sha256(path), code_version(), trials)).encode())
        with resumable_run(store, f"sweep {path.stem}", "sweep", KEY_TAG, key) as parent:
            parent.log_flight(log, path)
            parent.log_parameters(options.model_dump(exclude={"out", "scheduler", "workers"}))
            scores = _run_trials(
                store, parent, Bench(Rehearsal.of(log), draws), trials, options, certified
            )
            table = rank(settings, trials, scores, certified)
            best = recommended(table)
            metrics = {
                k: v for k, v in gain.metrics.items() if k not in ("certified", "lipschitz_checked")
            }
            metrics |= {
                "trials": len(trials),
                "settings": len(settings),
                "settings_certified": sum(certified),
            }
            files = {
                "ranking.csv": csv_bytes(table),
                "sweep.png": labelled_png(sweep_figure(table, best), log),
            }
            lines, failure = [f"! {warning}" for warning in gain.warnings], None
            if best is None:
                remedy = (
                    f"try --lipschitz below {limit:.3f}"
                    if limit
                    else "the flight gives no usable γ"
                )
                failure = f"No setting is certified and stable, so none is recommended; {remedy}."
            else:
                keys = ("mean", "worst", "learning_rate", "lipschitz")
                metrics |= {f"best_{name}": float(table[name][best]) for name in keys}
                files["best.yaml"] = _config_text(settings[best], log, parent.id).encode()
                target = options.out or Path(f"sweep-{parent.id[:8]}.yaml")
                chosen = ", ".join(
                    f"{name} {as_text(table[name][best])}" for name in swept_columns(table)
                )
                scope = "" if metrics["gamma_axes"] == 2 else " It is certified on one axis only."
                lines += [
                    f"Recommended: {chosen}.{scope}",
                    f"Next: lipflight fly --config {shlex.quote(str(target))}",
                ]
            parent.log_metrics(metrics)
            parent.log_files(files)
            parent.describe([*lines, failure or ""])
            if best is not None:
                write_new(target, files["best.yaml"])
    lines = [*_summary(table), *lines, f"Run: {parent.id}", location.how_to_browse]
    return Outcome(parent.id, path, metrics, lines, failure)
