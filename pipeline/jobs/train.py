"""`lipflight train`."""

import shlex
from collections.abc import Sequence
from itertools import count

from pipeline.jobs.outcome import Outcome
from pipeline.options import TrainOptions
from pipeline.options.config import Given
from pipeline.stages.subject import Subject
from pipeline.system.files import check_free, write_new
from pipeline.system.progress import progress
from pipeline.tracking.location import locate_store
from pipeline.tracking.sources import find_log
from pipeline.tracking.store import open_store
from pipeline.weights.recording import record_training
from pipeline.weights.training import JUDGED_S, Trained, check_torch, train


def _lines(trained: Trained, uri: str, run_id: str) -> list[str]:
    cold, warm = trained.first_errors
    lines = [f"! {text}" for text in trained.gain.warnings]
    lines += [
        f"On {axis}, a replay of the first {JUDGED_S:g} s, which it learned from, has an error of "
        f"{warm[axis]:.3f} m/s² RMS, against {cold[axis]:.3f} from a cold start."
        for axis in warm
        if axis in cold
    ]
    certificate = f" --gamma-run {run_id}" if trained.has_bound else ""
    return [
        *lines,
        f"Model: {uri}",
        f"Next: lipflight fly --weights {shlex.quote(uri)}{certificate}",
    ]


def run_train(sources: Sequence[str], given: Given) -> Outcome:
    """Learn weights from flights of one vehicle, and log them as a model."""
    check_free(given.resolve(TrainOptions).out)
    check_torch()
    location = locate_store()
    files = list({file.sha256: file for file in map(find_log, sources)}.values())
    flown = Subject.of(files)
    options = given.resolve(TrainOptions, flown.starting_settings().model_dump())
    with open_store(location) as store:
        with progress("Training", options.steps * len(flown.models.found)) as show:
            subject, done = flown.with_settings(options.controller), count(1)
            trained = train(subject, options.steps, lambda: show(next(done)))
        if options.out:
            write_new(options.out, trained.stored.model_dump_json().encode())
        with store.run(f"train {files[0].path.stem}", "train") as run:
            run.log_parameters(options.model_dump(exclude={"out"}))
            for file, log in zip(files, flown.pooled or [flown.log], strict=True):
                run.log_dataset(file, len(log.samples))
            origin = flown.log.metadata.origin
            uri = record_training(store, run, trained, origin, options.register_as)
            lines = _lines(trained, uri, run.id)
            run.describe(lines)
    lines.append(f"Run: {run.id}")
    return Outcome(run.id, files[0].path, run.metrics, lines, extra={"model_uri": uri})
