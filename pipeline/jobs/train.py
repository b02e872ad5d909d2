"""`lipflight train`."""

import importlib.util
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from analysis.pooling import pool_logs
from analysis.rehearsal import Rehearsal
from analysis.signals import model_error, rms
from flight.control.planar import PlanarController, seeded_weights
from flight.conventions import AXES, to_samples
from flight.errors import InputError
from flight.log import read_log
from flight.log.schema import weights_to_lists
from flight.settings import CERTIFIED_LAWS, ControllerSettings
from pipeline.jobs.outcome import Outcome
from pipeline.options import TrainOptions
from pipeline.options.config import load_options
from pipeline.stages import gamma
from pipeline.stages.findings import Findings
from pipeline.stages.stage import Subject
from pipeline.system.errors import JobFailed
from pipeline.system.files import check_free, write_new
from pipeline.system.hashing import sha256
from pipeline.system.progress import progress
from pipeline.tracking.location import locate_store
from pipeline.tracking.models import log_model
from pipeline.tracking.sources import is_run_id, local_log
from pipeline.tracking.store import open_store
from pipeline.weights.model import save_model
from pipeline.weights.stored import FILE_NAME, StoredWeights

# A sweep's config has these for `fly`.
NOT_FOR_TRAINING = ("gamma_run", "plant", "max_tilt_deg")


def _learn(subject: Subject, steps: int, findings: Findings) -> dict[str, Any]:
    import torch

    from analysis.training import train_axis

    # One thread is as quick on matrices this small, and rounds the same way each time.
    torch.set_num_threads(1)
    settings, models, log = subject.settings, subject.models.found, subject.log
    cold, warm, done = seeded_weights(settings), {}, count(1)
    with progress("Training", steps * len(models)) as show:
        for axis, model in models.items():
            warm[axis], history = train_axis(
                model,
                log.column(f"u_{axis}"),
                settings,
                axis,
                cold[axis],
                steps,
                lambda: show(next(done)),
            )
            if not np.isfinite(history).all():
                raise JobFailed("The training diverged; choose a --lipschitz that is certified.")
            findings.curves[f"curve_train_rms_{axis}"] = np.arange(steps, dtype=float), history
    # The flight's own kernel judges the result, over the first minute.
    rehearsal = Rehearsal.of(
        replace(log, samples=log.samples[log.samples["valid"].argmax() :][: to_samples(60)])
    )
    fits = {axis: model.best.mean for axis, model in models.items()}
    for name, weights in (("cold", cold), ("warm", {**cold, **warm})):
        flown = rehearsal.fly(fits, PlanarController(settings, weights))
        for axis in models:
            index = AXES.index(axis)
            error = model_error(
                flown.response[:, index], flown.model[:, index], to_samples(settings.delay_s)
            )
            if flown.diverged_at is None and np.isfinite(error[: to_samples(5)]).any():
                findings.add({f"whatif_rms_first_5s_{name}": rms(error[: to_samples(5)])}, axis)
    return warm


def run_train(sources: Sequence[str], config: Sequence[Path], flags: Mapping[str, Any]) -> Outcome:
    """Learn weights from flights of one vehicle, and log them as a model."""
    check_free(load_options(TrainOptions, config, flags, skip=NOT_FOR_TRAINING).out)
    if not importlib.util.find_spec("torch"):
        raise InputError(
            "Training needs torch; in the lipflight folder, run `pip install '.[torch]'`."
        )
    location = locate_store()
    local = {source: local_log(source) for source in sources if not is_run_id(source)}
    with open_store(location) as store:
        found = [local.get(source) or store.fetch_log(source) for source in sources]
        paths = {sha256(path): path for path in found}
        logs = list(map(read_log, paths.values()))
        log = logs[0] if len(logs) == 1 else pool_logs(logs)
        pooled = logs if len(logs) > 1 else ()
        first = Subject(log, log.controller, pooled=pooled, digests=list(paths))
        options = load_options(
            TrainOptions, config, flags, first.starting_settings().model_dump(), NOT_FOR_TRAINING
        )
        if options.adapt not in CERTIFIED_LAWS:
            raise InputError(
                f"--adapt {options.adapt} has nothing to train; give --adapt lipnet or hybrid."
            )
        settings = ControllerSettings(
            **options.model_dump(include=set(ControllerSettings.model_fields))
        )
        subject = first.with_settings(settings)
        findings = gamma.run(subject)
        weights = weights_to_lists(_learn(subject, options.steps, findings))
        stored = StoredWeights(controller=settings, weights=weights, learned_from=list(paths))
        findings.files[FILE_NAME] = stored.model_dump_json().encode()
        if options.out:
            write_new(options.out, findings.files[FILE_NAME])
        with store.run(f"train {found[0].stem}", "train") as run, TemporaryDirectory() as folder:
            run.log_parameters(options.model_dump(exclude={"out"}))
            for one, path in zip(logs, paths.values(), strict=True):
                run.log_dataset(one, path)
            run.set_tags({"lipflight.origin": log.metadata.origin})
            run.log_findings(findings)
            uri = log_model(store, run, save_model(stored, Path(folder)), options.register_as)
            lines, metrics = [f"! {text}" for text in findings.warnings], run.metrics()
            for axis in weights:
                cold, warm = (
                    metrics.get(f"whatif_rms_first_5s_{n}_{axis}") for n in ("cold", "warm")
                )
                if cold and warm:
                    lines.append(
                        f"On {axis}, a replay of the first 5 s, which it learned from, has an "
                        f"error of {warm:.3f} m/s² RMS, against {cold:.3f} from a cold start."
                    )
            certificate = f" --gamma-run {run.id}" if "lipschitz_max" in metrics else ""
            lines += [
                f"Model: {uri}",
                f"Next: lipflight fly --weights {shlex.quote(uri)}{certificate}",
            ]
            run.describe(lines)
    return Outcome(run.id, found[0], metrics, [*lines, f"Run: {run.id}"], extra={"model_uri": uri})
