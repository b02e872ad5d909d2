"""One pendulum flight as a trial, and many as a sentence."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from analysis.balance import Balance, balance_of
from flight.log import FlightLog
from flight.mission import fly
from flight.settings import FlightSettings
from flight.vehicles.plants import SimulatedPlant
from flight.vehicles.simulator import Simulator
from pipeline.system.errors import JobFailed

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
