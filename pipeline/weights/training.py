"""Trains a controller's weights offline, on the model that logged flights give.

`analysis.training` does the optimisation, and needs torch.
"""

import importlib.util
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from analysis.replay import Playback
from analysis.signals.segments import following_error, rms
from analysis.threads import one_thread
from flight.control.planar import PlanarController, Weights, seeded_weights
from flight.conventions import AXES, Floats, to_samples
from flight.errors import InputError
from flight.log.schema import weights_to_lists
from flight.settings import CERTIFIED_LAWS
from pipeline.stages import gamma
from pipeline.stages.findings import Findings
from pipeline.stages.subject import Subject
from pipeline.system.errors import JobFailed
from pipeline.weights.stored import StoredWeights

# To check the weights, the flight's own controller code replays REPLAYED_S of the log. The error is
# that of the first SCORED_S, where a warm start matters. Both were chosen by judgement.
REPLAYED_S, SCORED_S = 60.0, 5.0


class _StartErrors(NamedTuple):
    """By axis, the RMS error in m/s² of a replay's first seconds, unless the replay diverged.

    `cold` is with seeded weights, and `warm` with the trained ones. The replay uses the training
    data, so `warm` is optimistic.
    """

    cold: Mapping[str, float]
    warm: Mapping[str, float]


@dataclass(frozen=True)
class TrainingResult:
    """The weights, their learning curves, and the verdict on their controller."""

    stored: StoredWeights
    histories: Mapping[str, Floats]
    """By axis, the RMS error at each step."""
    start_errors: _StartErrors
    gain: Findings
    has_bound: bool
    """Whether the flights gave a bound on γ."""


def check_torch() -> None:
    """Say how to get torch, if it is missing."""
    if not importlib.util.find_spec("torch"):
        raise InputError(
            "Training needs torch; in the lipflight folder, run `pip install '.[torch]'`."
        )


def _start_errors(subject: Subject, weights: Weights) -> dict[str, float]:
    log, settings, errors = subject.log, subject.settings, {}
    samples = log.samples[log.samples["valid"].argmax() :][: to_samples(REPLAYED_S)]
    fits = {axis: model.rows[0].mean for axis, model in subject.models.found.items()}
    flown = Playback.of(replace(log, samples=samples), subject.models).fly(
        fits, PlanarController(settings, weights)
    )
    for axis in fits:
        response, model = (values[:, AXES.index(axis)] for values in (flown.response, flown.model))
        error = following_error(response, model, to_samples(settings.delay_s))[
            : to_samples(SCORED_S)
        ]
        if flown.diverged_at is None and np.isfinite(error).any():
            errors[axis] = rms(error)
    return errors


@one_thread
def train(subject: Subject, steps: int, on_step: Callable[[], None]) -> TrainingResult:
    """Train each axis that has a model, for the subject's settings."""
    settings = subject.settings
    if settings.adapt not in CERTIFIED_LAWS:
        raise InputError(
            f"--adapt {settings.adapt} has nothing to train; give --adapt lipnet or hybrid."
        )
    import torch

    from analysis.training import train_axis

    # One thread is as quick on matrices this small, and rounds the same way each time.
    torch.set_num_threads(1)
    cold, warm, histories = seeded_weights(settings), {}, {}
    for axis, model in subject.models.found.items():
        command = subject.log.column(f"u_{axis}")
        warm[axis], histories[axis] = train_axis(
            model, command, settings, axis, cold[axis], steps, on_step
        )
        if not np.isfinite(histories[axis]).all():
            raise JobFailed("The training diverged; choose a --lipschitz that is certified.")
    result = subject.gain
    return TrainingResult(
        StoredWeights(
            controller=settings, weights=weights_to_lists(warm), learned_from=list(subject.digests)
        ),
        histories,
        _StartErrors(_start_errors(subject, cold), _start_errors(subject, {**cold, **warm})),
        gamma.run(subject),
        has_bound=result.joint is not None,
    )
