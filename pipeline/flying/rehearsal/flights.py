"""The rehearsed flights. A worker needs nothing but these objects."""

from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from analysis.rehearsal import Prediction, TwinFlight
from analysis.threads import one_thread
from analysis.twin import IdentifiedTwin
from flight.control.planar import Weights
from flight.conventions import PERIOD_S, to_samples
from flight.errors import InputError
from flight.log import FlightLog
from flight.mission import fly
from flight.settings import FlightSettings
from flight.tasks.own import GuardedTask
from flight.tasks.paths import Path
from flight.tasks.timed_calls import TimedCalls
from flight.tasks.track import Track
from flight.vehicles.simulator import Simulator
from flight.version import __version__
from pipeline.flying.plan import FlightPlan
from pipeline.flying.rehearsal.task_copies import copier_of
from pipeline.options import WorkerOptions
from pipeline.system.batches import run_batches
from pipeline.system.cluster import check_version
from pipeline.system.progress import progress

PATIENCE_S = 15.0
# Without adaptation these have no effect, so flights that differ only in them are one.
UNADAPTED = {"adapt": "none", "lipschitz": 1.0, "learning_rate": 0.0}


@dataclass(frozen=True)
class Stand:
    """What all the flights share: the twins, the task, and the weights to start from."""

    twins: IdentifiedTwin
    seed: int
    path: Path | None
    new_task: Callable[[], Any] | None
    """Makes a fresh copy of a lab's own task."""
    can_travel: bool
    """Whether another process can do so too."""
    weights: Weights | None
    version: str = __version__

    @classmethod
    def of(cls, plan: FlightPlan, twins: IdentifiedTwin) -> "Stand":
        """Return the stand of a flight whose own task, if it has one, has not been started."""
        new_task, can_travel = copier_of(plan.own_task) if plan.own_task else (None, True)
        return cls(twins, plan.options.seed, plan.path, new_task, can_travel, plan.weights)

    def fly(self, settings: FlightSettings, draw: int) -> FlightLog:
        """Fly one twin. A draw is the same twin in the same weather, whatever the settings."""
        rng = np.random.default_rng([self.seed, draw])
        twin = self.twins.draw(rng)
        settings = settings.model_copy(update={"vehicle": "sim", "realtime": False})
        world = settings.model_copy(update={"seed": int(rng.integers(2**62))})
        weights = None if settings.adapt == "none" else self.weights
        own = GuardedTask(self.new_task(), settings, direct=True) if self.new_task else None

        def flight() -> FlightLog:
            task = Track(settings, self.path) if self.path else own
            with own or nullcontext():
                return fly(settings, Simulator(twin, world), task=task, weights=weights)

        return _watched(flight, own)


def _watched(flight: Callable[[], FlightLog], task: GuardedTask | None) -> FlightLog:
    """Fly on another thread, so that a task may hang, and Ctrl-C is not taken for an abort."""
    with closing(TimedCalls()) as calls:
        done, steps = calls.call(flight, PATIENCE_S), 0
        while done is None:
            if task and 0 < task.steps == steps:
                raise InputError(
                    f"The task hung at {(steps - 1) * PERIOD_S:g} s of a rehearsed flight; mend it."
                )
            steps = task.steps if task else 0
            done = calls.wait(PATIENCE_S)
    if done.error:
        raise done.error
    return cast(FlightLog, done.value)


class Job(NamedTuple):
    """One flight."""

    settings: FlightSettings
    draw: int


@one_thread
def _fly_batch(stand: Stand, jobs: Sequence[Job]) -> list[tuple[Job, TwinFlight]]:
    check_version(stand.version)
    return [(job, TwinFlight.of(stand.fly(*job))) for job in jobs]


def predict(
    stand: Stand, candidates: Sequence[FlightSettings], draws: int, workers: WorkerOptions
) -> list[Prediction]:
    """Fly each candidate on the same twins, and again with no adaptation."""
    pairs = [
        (one, one if one.adapt == "none" else one.model_copy(update=UNADAPTED))
        for one in candidates
    ]
    distinct = dict.fromkeys(settings for pair in pairs for settings in pair)
    jobs = [Job(settings, draw) for draw in range(draws) for settings in distinct]
    samples = to_samples(candidates[0].duration)
    where = (workers.workers, workers.scheduler) if stand.can_travel else (1, None)
    flown: dict[Job, TwinFlight] = {}
    with (
        closing(run_batches(_fly_batch, stand, jobs, samples, *where)) as results,
        progress(f"Rehearsing {len(jobs)} flights", len(jobs)) as show,
    ):
        for job, flight in results:
            flown[job] = flight
            show(len(flown))

    def flights(settings: FlightSettings) -> list[TwinFlight]:
        return [flown[Job(settings, draw)] for draw in range(draws)]

    return [Prediction.of(stand.twins, flights(one), flights(none)) for one, none in pairs]
