"""One replay or rehearsal with one setting, seed and model. Workers need only these objects."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analysis.identification.output_error import Fit
from analysis.replay import Playback
from analysis.signals.segments import model_error, rms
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
    """`settings` holds the seed. Draw 0 is the posterior's mean."""

    number: int
    setting: int
    settings: ControllerSettings
    draw: int


@dataclass(frozen=True)
class ReplayBench:
    """What all replays share: the flight, and the models of its axes by draw."""

    playback: Playback
    draws: Sequence[Mapping[str, Fit]]
    version: str = __version__

    @property
    def samples(self) -> int:
        """The length of one trial."""
        return len(self.playback.sent)

    def score(self, trial: Trial) -> Scores:
        """Return the errors. The relative one lets reference models be compared.

        The jitter is the RMS change of the sent command from one sample to the next, in m/s².
        """
        settings, fits = trial.settings, self.draws[trial.draw]
        flown = self.playback.fly(fits, PlanarController(settings, seeded_weights(settings)))
        if flown.diverged_at is not None:
            return {"whatif_diverged": 1.0}
        scores, errors, wanted, jumps = {"whatif_diverged": 0.0}, [], [], []
        for axis in fits:
            response, model, sent = (values[:, AXES.index(axis)] for values in flown[:3])
            error = model_error(response, model, to_samples(settings.delay_s))
            errors.append(error)
            wanted.append(model[np.isfinite(error)])
            jumps.append(np.diff(sent)[np.isfinite(response[1:] + response[:-1])])
            scores[f"whatif_rms_model_{axis}"] = rms(error)
            scores[f"whatif_peak_command_{axis}"] = float(np.abs(sent).max())
        return scores | {
            "relative_error": rms(np.concatenate(errors)) / rms(np.concatenate(wanted)),
            "whatif_jitter": rms(np.concatenate(jumps)),
        }


@dataclass(frozen=True)
class TaskBench:
    """What all rehearsals share: the twins, and the flight whose controller is swept."""

    setup: RehearsalSetup
    flight: FlyOptions
    version: str = __version__

    @property
    def samples(self) -> int:
        """The length of one trial."""
        return to_samples(self.flight.duration)

    def flight_with(self, settings: ControllerSettings) -> FlyOptions:
        """Return the flight with this controller, and its own guard."""
        return self.flight.model_copy(update=settings.model_dump(exclude=set(GUARD_KEYS)))

    def score(self, trial: Trial) -> Scores:
        """Return the position error in m and the jitter. An abort counts as divergence."""
        log = self.setup.fly(self.flight_with(trial.settings), trial.draw)
        flown = TwinFlight.of(log)
        if flown.abort_reason:
            return {"whatif_diverged": 1.0}
        jumps = np.diff([log.column(f"cmd_a{axis}") for axis in AXES])
        return {
            "whatif_diverged": 0.0,
            "rehearsal_rms_position": flown.rms_position_m,
            "whatif_jitter": rms(jumps),
        }


Bench = ReplayBench | TaskBench


@one_thread
def run_batch(bench: Bench, trials: Sequence[Trial]) -> list[tuple[int, Scores]]:
    """Return each trial's number and scores."""
    check_version(bench.version)
    return [(trial.number, bench.score(trial)) for trial in trials]


def run_trials(
    bench: Bench, trials: Sequence[Trial], options: WorkerOptions
) -> Generator[tuple[int, Scores], None, None]:
    """Yield the same, as they come from this computer's cores or from a cluster."""
    if isinstance(bench, TaskBench) and not bench.setup.can_travel:
        options = WorkerOptions(workers=1)
    return run_batches(run_batch, bench, trials, bench.samples, options.workers, options.scheduler)
