"""What an experiment is given, what it hands back, and its pendulum trials."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import pandas as pd
from matplotlib.figure import Figure

from analysis.metrics import Balance, balance_of
from flight.log import FlightLog
from flight.mission import fly
from flight.settings import FlightSettings
from flight.vehicles.plants import SimulatedPlant
from flight.vehicles.simulator import Simulator
from pipeline.system.errors import JobFailed
from pipeline.system.progress import progress

# --------------------------------------------------------------------------------------------------
# What an experiment is given, and what it hands back.
# --------------------------------------------------------------------------------------------------

Trial = TypeVar("Trial")
Result = TypeVar("Result")

PLANTS = ("bebop-paper", "bebop2")
NAMES = {
    "none": "no adaptation",
    "lipnet": "LipNet",
    "hybrid": "hybrid",
    "linear": "linear MRAC",
    "observer": "disturbance observer",
    "nnet": "tanh network",
}
# No adaptation, the paper's law, and ours.
MAIN_LAWS = ("none", "lipnet", "hybrid")
NOT_IN_PAPER = "-"


class Row(NamedTuple):
    """A line of the final table."""

    case: str
    paper: str
    ours: str


@dataclass(frozen=True)
class Report:
    """An experiment's results. `trials` has the numbers behind them, one row a trial."""

    rows: list[Row]
    metrics: Mapping[str, float]
    figures: Mapping[str, Figure]
    trials: pd.DataFrame


@dataclass(frozen=True)
class Lab:
    """Worker processes, and how many seeds to give each case."""

    pool: Executor
    seeds: int

    def map(
        self, title: str, run: Callable[[Trial], Result], trials: Iterable[Trial]
    ) -> list[Result]:
        """Run the trials in parallel, showing progress, and return their results in order."""
        futures = [self.pool.submit(run, trial) for trial in trials]
        with progress(f"{title} ({len(futures)} trials)", len(futures)) as show:
            for done, future in enumerate(as_completed(futures), 1):
                future.result()
                show(done)
        return [future.result() for future in futures]


def new_figure(
    rows: int, columns: int, row_height: float = 3.2, **options: Any
) -> tuple[Figure, Any]:
    """Return a figure that is marked as simulated, and its panels."""
    figure = Figure(figsize=(10, 0.3 + row_height * rows), layout="constrained")
    figure.suptitle("Simulated", x=0.99, ha="right", color="0.4", size=9)
    return figure, figure.subplots(rows, columns, **options)


# --------------------------------------------------------------------------------------------------
# One pendulum flight as a trial, and many as a sentence.
# --------------------------------------------------------------------------------------------------

Options = Mapping[str, Any]
# No limits to speak of, so that a pendulum is lost by falling and not by the task giving up.
COMMON = {"duration": 30.0, "room_radius_m": 100.0, "max_speed_m_s": 100.0}


def settings_of(options: Options) -> FlightSettings:
    """Return the flight's settings."""
    return FlightSettings.model_validate({**COMMON, **options})


def fly_balance(options: Options) -> Balance:
    """Fly a pendulum task."""
    log = fly(settings_of(options))
    balance = balance_of(log)
    # An abort in the recovery from a fall is still a fall; any other would pass as a success.
    if balance is None or (log.metadata.abort_reason and not balance.ending):
        raise JobFailed(f"The flight {dict(options)} was aborted: {log.metadata.abort_reason}.")
    return balance


def held_balance(log: FlightLog) -> Balance | None:
    """Return a flight's errors; None if the pendulum fell or the flight was aborted."""
    balance = balance_of(log)
    held = balance is not None and not balance.ending and not log.metadata.abort_reason
    return balance if held else None


def try_balance(options: Options, plant: SimulatedPlant) -> Balance | None:
    """Fly a pendulum task on any plant, and return its errors if the pendulum was held."""
    settings = settings_of(options)
    return held_balance(fly(settings, Simulator(plant, settings)))


def as_row(options: Options, balance: Balance) -> dict[str, Any]:
    """Return a trial's options, which `lipflight fly` takes as they are, and its results."""
    return {
        **COMMON,
        **options,
        "rms_position": balance.rms_position_m,
        "rms_pendulum": balance.rms_pendulum_m,
        "pendulum_fell": balance.ending is not None,
        "balance_s": balance.duration_s,
    }


def falls(runs: pd.DataFrame) -> str:
    """Say how many of the flights lost the pendulum."""
    return f"falls {runs['pendulum_fell'].sum()}/{len(runs)}"
