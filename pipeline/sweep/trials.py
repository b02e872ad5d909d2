"""Runs the trials of a sweep. A trial is one replay or rehearsed flight, with one setting.

A scorer holds all that the trials share, so a worker needs neither the user's files nor the store.
"""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analysis.identification.output_error import Fit
from analysis.replay import Playback
from analysis.signals.segments import following_error, rms
from analysis.threads import one_thread
from analysis.twin.rehearsal import TwinFlight
from flight.control.planar import PlanarController, seeded_weights
from flight.conventions import AXES, to_samples
from flight.settings import GUARD_KEYS, ControllerSettings
from flight.version import __version__
from pipeline.flying.rehearsal import RehearsalSetup
from pipeline.options import FlyOptions, WorkerOptions
from pipeline.system.workers import check_version, run_batches

Scores = dict[str, float]


class Trial(NamedTuple):
    """One setting with one seed, on one model of the vehicle.

    `setting` is its index in the sweep's settings, and `settings` is the controller with its seed.
    `draw` picks the model or the twin; in a replay, draw 0 is the posterior's mean.
    """

    number: int
    setting: int
    settings: ControllerSettings
    draw: int


@dataclass(frozen=True)
class ReplayScorer:
    """Scores a trial by replaying the logged commands. `draws` has each draw's models by axis."""

    playback: Playback
    draws: Sequence[Mapping[str, Fit]]
    version: str = __version__

    @property
    def samples(self) -> int:
        """The length of one trial."""
        return len(self.playback.sent)

    def score(self, trial: Trial) -> Scores:
        """Return the errors and the jitter of one trial.

        `relative_error` is the RMS error over the RMS of the reference model's output, so that a
        reference model with a low gain has no advantage. The jitter is the RMS change of the sent
        command from one sample to the next, in m/s².
        """
        settings, fits = trial.settings, self.draws[trial.draw]
        flown = self.playback.fly(fits, PlanarController(settings, seeded_weights(settings)))
        if flown.diverged_at is not None:
            return {"whatif_diverged": 1.0}
        scores, errors, references, increments = {"whatif_diverged": 0.0}, [], [], []
        for axis in fits:
            response, model, sent = (values[:, AXES.index(axis)] for values in flown[:3])
            error = following_error(response, model, to_samples(settings.delay_s))
            errors.append(error)
            references.append(model[np.isfinite(error)])
            increments.append(np.diff(sent)[np.isfinite(response[1:] + response[:-1])])
            scores[f"whatif_rms_model_{axis}"] = rms(error)
            scores[f"whatif_peak_command_{axis}"] = float(np.abs(sent).max())
        return scores | {
            "relative_error": rms(np.concatenate(errors)) / rms(np.concatenate(references)),
            "whatif_jitter": rms(np.concatenate(increments)),
        }


@dataclass(frozen=True)
class RehearsalScorer:
    """Scores a trial by flying `flight`, with the trial's controller, on a twin."""

    setup: RehearsalSetup
    flight: FlyOptions
    version: str = __version__

    @property
    def samples(self) -> int:
        """The length of one trial."""
        return to_samples(self.flight.duration)

    def flight_with(self, settings: ControllerSettings) -> FlyOptions:
        """Return the flight's options with this controller. The guard's settings are kept."""
        return self.flight.model_copy(update=settings.model_dump(exclude=set(GUARD_KEYS)))

    def score(self, trial: Trial) -> Scores:
        """Return the position error in m and the jitter. An abort counts as divergence."""
        log = self.setup.fly(self.flight_with(trial.settings), trial.draw)
        flown = TwinFlight.of(log)
        if flown.abort_reason:
            return {"whatif_diverged": 1.0}
        increments = np.diff([log.column(f"cmd_a{axis}") for axis in AXES])
        return {
            "whatif_diverged": 0.0,
            "rehearsal_rms_position": flown.rms_position_m,
            "whatif_jitter": rms(increments),
        }


Scorer = ReplayScorer | RehearsalScorer


@one_thread
def run_batch(scorer: Scorer, trials: Sequence[Trial]) -> list[tuple[int, Scores]]:
    """Return each trial's number and scores."""
    check_version(scorer.version)
    return [(trial.number, scorer.score(trial)) for trial in trials]


def run_trials(
    scorer: Scorer, trials: Sequence[Trial], options: WorkerOptions
) -> Generator[tuple[int, Scores], None, None]:
    """Yield each trial's number and scores as they come, from local processes or a cluster."""
    if isinstance(scorer, RehearsalScorer) and not scorer.setup.can_travel:
        options = WorkerOptions(workers=1)
    return run_batches(
        run_batch, scorer, trials, scorer.samples, options.workers, options.scheduler
    )
