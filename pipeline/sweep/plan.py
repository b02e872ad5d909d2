"""From a flight and the options to the trials of a sweep."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from analysis.playback import Playback
from analysis.threads import one_thread
from flight.errors import InputError
from flight.log.schema import LogMetadata
from flight.settings import ControllerSettings
from pipeline.flying.plan import FlightPlan, named_task, plan_flight
from pipeline.flying.rehearsal.flights import Stand
from pipeline.flying.rehearsal.source import TwinSource
from pipeline.options import SWEEP_TASK_KEYS, RehearseOptions, SweepOptions
from pipeline.options.config import Given
from pipeline.stages.findings import Findings
from pipeline.stages.subject import Subject
from pipeline.sweep.space import candidates, unadapted
from pipeline.sweep.trials import Bench, ReplayBench, TaskBench, Trial
from pipeline.system.log_file import LogFile


@dataclass(frozen=True)
class SweepPlan:
    """`settings` has the swept ones first, and then those without adaptation."""

    file: LogFile
    metadata: LogMetadata
    options: SweepOptions
    source: TwinSource
    flight: FlightPlan | None
    """The flight that is rehearsed, if there is a task."""
    settings: Sequence[ControllerSettings]
    trials: Sequence[Trial]
    baselines: Sequence[Trial]
    """The trials without adaptation."""
    bench: Bench

    @property
    def gain(self) -> Findings:
        """What the flight shows of γ."""
        return self.source.gain

    @property
    def lipschitz_max(self) -> float | None:
        """None if the flight certifies nothing."""
        return self.source.lipschitz_max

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


def _bench(subject: Subject, options: SweepOptions) -> ReplayBench:
    rng, models = np.random.default_rng(options.seed), subject.models.found
    draws = [
        {axis: model.draw(rng) if draw else model.rows[0].mean for axis, model in models.items()}
        for draw in range(options.draws)
    ]
    return ReplayBench(Playback.of(subject.log, subject.models), draws)


def plan_task(given: Given) -> tuple[SweepOptions, FlightPlan | None]:
    """Return the options, and the flight to rehearse if they name a task."""
    options = named_task(given).resolve(SweepOptions)
    if not options.has_task:
        if unused := sorted(given.flags.keys() & set(SWEEP_TASK_KEYS)):
            raise InputError(f"--{unused[0].replace('_', '-')} is for rehearsals; give --task too.")
        return options, None
    flags = options.model_dump(include=options.model_fields_set & {*SWEEP_TASK_KEYS, "seed"})
    flags |= {"task": given.flags["task"]} if options.task else {}
    return options, plan_flight(Given(flags), kind=RehearseOptions)


@one_thread
def plan_sweep(file: LogFile, options: SweepOptions, flight: FlightPlan | None = None) -> SweepPlan:
    """Identify the vehicle, bound its gain, and list the trials."""
    subject = Subject.of([file])
    base, source = subject.starting_settings(), TwinSource(subject)
    bench: Bench
    if flight:
        bench = TaskBench(Stand.of(flight, source.twins), source.as_it_will_fly(flight.options))
    else:
        bench = _bench(subject, options)
    swept = candidates(options, base, source.lipschitz_max)
    settings = [*swept, *unadapted(swept, base)]
    trials = _trials(settings, options)
    return SweepPlan(
        file=file,
        metadata=subject.log.metadata,
        options=options,
        source=source,
        flight=flight,
        settings=settings,
        trials=[trial for trial in trials if trial.settings.adapt != "none"],
        baselines=[trial for trial in trials if trial.settings.adapt == "none"],
        bench=bench,
    )
