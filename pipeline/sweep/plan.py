"""From a flight and the options to the trials of a sweep."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from analysis.playback import Playback
from analysis.threads import one_thread
from flight.log.schema import LogMetadata
from flight.settings import ControllerSettings
from pipeline.options import SweepOptions
from pipeline.stages import gamma
from pipeline.stages.findings import Findings
from pipeline.stages.subject import Subject
from pipeline.sweep.space import candidates, unadapted
from pipeline.sweep.trials import Bench, Trial
from pipeline.system.log_file import LogFile


@dataclass(frozen=True)
class SweepPlan:
    """`settings` has the swept ones first, and then those without adaptation."""

    file: LogFile
    metadata: LogMetadata
    options: SweepOptions
    gain: Findings
    lipschitz_max: float | None
    """None if the flight certifies nothing."""
    settings: Sequence[ControllerSettings]
    trials: Sequence[Trial]
    baselines: Sequence[Trial]
    """The trials without adaptation."""
    bench: Bench

    def is_certified(self, settings: ControllerSettings) -> bool:
        """Whether a setting may be flown."""
        return settings.adapt == "none" or settings.lipschitz < (self.lipschitz_max or 0)


def _trials(settings: Sequence[ControllerSettings], options: SweepOptions) -> list[Trial]:
    """Only a setting that adapts has seeds."""
    seeds, trials = range(options.seed, options.seed + options.seeds), list[Trial]()
    for index, one in enumerate(settings):
        own_seeds = seeds[:1] if one.adapt == "none" else seeds
        for seed, draw in product(own_seeds, range(options.draws)):
            trials.append(Trial(len(trials), index, one.model_copy(update={"seed": seed}), draw))
    return trials


def _bench(subject: Subject, options: SweepOptions) -> Bench:
    rng, models = np.random.default_rng(options.seed), subject.models.found
    draws = [
        {axis: model.draw(rng) if draw else model.rows[0].mean for axis, model in models.items()}
        for draw in range(options.draws)
    ]
    return Bench(Playback.of(subject.log, subject.models), draws)


@one_thread
def plan_sweep(file: LogFile, options: SweepOptions) -> SweepPlan:
    """Identify the vehicle, bound its gain, and list the trials."""
    subject = Subject.of([file])
    base, result = subject.starting_settings(), gamma.judge(subject)
    limit = None if result.flight_refusal else result.lipschitz_max
    swept = candidates(options, base, limit)
    settings = [*swept, *unadapted(swept, base)]
    trials = _trials(settings, options)
    return SweepPlan(
        file=file,
        metadata=subject.log.metadata,
        options=options,
        gain=gamma.describe_vehicle(result, subject),
        lipschitz_max=limit,
        settings=settings,
        trials=[trial for trial in trials if trial.settings.adapt != "none"],
        baselines=[trial for trial in trials if trial.settings.adapt == "none"],
        bench=_bench(subject, options),
    )
