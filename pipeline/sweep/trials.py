"""One replay with one setting, seed and model. Workers need nothing but these objects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analysis.identification.regression import Fit
from analysis.playback import Playback
from analysis.signals import model_error, rms
from flight.control.planar import PlanarController, seeded_weights
from flight.conventions import AXES, to_samples
from flight.settings import ControllerSettings
from flight.version import __version__
from pipeline.system.cluster import check_version

Scores = dict[str, float]


class Trial(NamedTuple):
    """`settings` holds the seed. Draw 0 is the posterior's mean."""

    number: int
    setting: int
    settings: ControllerSettings
    draw: int


@dataclass(frozen=True)
class Bench:
    """What all trials share: the flight, and the models of its axes by draw."""

    playback: Playback
    draws: Sequence[Mapping[str, Fit]]
    version: str = __version__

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


def run_batch(bench: Bench, trials: Sequence[Trial]) -> list[tuple[int, Scores]]:
    """Return each trial's number and scores."""
    check_version(bench.version)
    return [(trial.number, bench.score(trial)) for trial in trials]
