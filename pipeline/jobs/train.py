"""`lipflight train`: trains weights on logged flights, and logs them as an MLflow model."""

import shlex
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from flight.settings import ControllerSettings
from pipeline.jobs.outcome import Outcome, join_failures
from pipeline.options import TrainOptions
from pipeline.options.config import GivenOptions, flag_of
from pipeline.reports.tables import as_text
from pipeline.stages.findings import Findings, draw_figures
from pipeline.stages.subject import Subject
from pipeline.system.files import check_not_existing, try_to_write
from pipeline.system.progress import progress
from pipeline.tracking.access import find_log, try_to_record
from pipeline.tracking.location import locate_store
from pipeline.tracking.models import log_model
from pipeline.tracking.run import Run
from pipeline.tracking.store import Store, open_store
from pipeline.weights.model import save_model
from pipeline.weights.stored import FILE_NAME
from pipeline.weights.training import SCORED_S, TrainingResult, check_torch, train

# `fly` would refuse these, or take them for something else.
TRAINING_ONLY_KEYS = TrainOptions.model_fields.keys() - ControllerSettings.model_fields.keys()


def _record_training(
    store: Store, run: Run, trained: TrainingResult, origin: str, register_as: str | None
) -> str:
    """Record the verdict, the figures and the model. Return the model's URI."""
    findings = Findings(tags={"lipflight.origin": origin})
    findings.files[FILE_NAME] = trained.stored.model_dump_json().encode()
    for axis, history in trained.histories.items():
        findings.curves[f"curve_train_rms_{axis}"] = np.arange(len(history), dtype=float), history
        errors = {
            "whatif_rms_first_5s_cold": trained.start_errors.cold.get(axis),
            "whatif_rms_first_5s_warm": trained.start_errors.warm.get(axis),
        }
        findings.add(errors, axis)
    run.log_findings(draw_figures(trained.gain, origin))
    run.log_findings(findings)
    with TemporaryDirectory() as folder:
        return log_model(store, run, save_model(trained.stored, Path(folder)), register_as)


def _lines(trained: TrainingResult) -> list[str]:
    cold, warm = trained.start_errors
    lines = [f"! {text}" for text in trained.gain.warnings]
    lines += [
        f"On {axis}, a replay of the first {SCORED_S:g} s, which it learned from, has an error of "
        f"{warm[axis]:.3f} m/s² RMS, against {cold[axis]:.3f} from a cold start."
        for axis in warm
        if axis in cold
    ]
    return lines


def _settings_words(given: GivenOptions) -> list[str]:
    """Return the user's settings again, as `fly` takes them."""
    words, spelled_out = [], dict(given.flags)
    if any(TRAINING_ONLY_KEYS & content.keys() for _, content in given.configs):
        spelled_out = given.values
    else:
        words += given.config_flags
    for key, value in spelled_out.items():
        if key not in TRAINING_ONLY_KEYS:
            words.append(f"{flag_of(key)}={as_text(value)}")
    return words


def _next_step(given: GivenOptions, flown: Subject, uri: str, gamma_run: str | None) -> str:
    """Return the command that flies what was trained: on that vehicle, with those settings."""
    words = ["lipflight", "fly", *_settings_words(given)]
    plant = None if flown.log.is_twin else flown.log.metadata.config.get("plant")
    if plant and not given.values.keys() & {"plant", "vehicle"}:
        words += ["--plant", plant]
    words += ["--weights", uri]
    if gamma_run:
        words += ["--gamma-run", gamma_run]
    return f"Next: {shlex.join(words)}"


def run_train(sources: Sequence[str], given: GivenOptions) -> Outcome:
    """Learn weights from flights of one vehicle, and log them as a model."""
    check_not_existing(given.resolve(TrainOptions).out)
    check_torch()
    location = locate_store()
    files = list({file.sha256: file for file in map(find_log, sources)}.values())
    flown = Subject.of(files)
    options = given.resolve(TrainOptions, flown.starting_settings().model_dump())
    if not options.out:
        # The store is then the only place for the weights, so check it before training for minutes.
        with open_store(location, takes_over_run=False):
            pass
    with progress("Training", options.steps * len(flown.models.found)) as show:
        subject, done = flown.with_settings(options.controller), count(1)
        trained = train(subject, options.steps, lambda: show(next(done)))
    write_error = try_to_write(options.out, lambda: trained.stored.model_dump_json().encode())

    def record(store: Store) -> Outcome:
        with store.run(f"train {files[0].path.stem}", "train") as run:
            run.log_parameters(options.model_dump(exclude={"out"}))
            for file, log in zip(files, flown.pooled or [flown.log], strict=True):
                run.log_dataset(file, len(log.samples))
            origin = flown.log.metadata.origin
            uri = _record_training(store, run, trained, origin, options.register_as)
            next_step = _next_step(given, flown, uri, run.id if trained.has_bound else None)
            lines = [*_lines(trained), f"Model: {uri}", next_step]
            run.describe(lines)
        lines.append(f"Run: {run.id}")
        return Outcome(
            run.id, files[0].path, run.metrics, lines, write_error, extra={"model_uri": uri}
        )

    outcome, store_error = try_to_record(location, record)
    lines = _lines(trained)
    if options.out and not write_error:
        lines.append(_next_step(given, flown, str(options.out), None))
    return outcome or Outcome(
        None, files[0].path, {}, lines, join_failures(write_error, store_error)
    )
