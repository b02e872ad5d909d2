"""From a command and a response, each on its own clock, to the columns of a log."""

from typing import Literal

import numpy as np
import pandas as pd
from scipy.ndimage import convolve1d
from scipy.signal import savgol_coeffs

from analysis.signals import runs
from flight.attitude import acceleration_of
from flight.control.planar import reference_trajectory
from flight.conventions import AXES, PERIOD_S, RATE_HZ, Floats, to_samples
from flight.errors import InputError
from flight.log.schema import UNITS
from flight.settings import ControllerSettings
from pipeline.importers.mapping import ACCELERATION, EULER, ImportMapping, Response
from pipeline.importers.resample import hold, interpolate
from pipeline.importers.streams import Series

MIN_IDLE_S = 0.5
TILT_OF_AXIS = {"ax": "pitch", "ay": "roll"}


def acceleration_source(response: Response) -> Literal["field", "tilt", "position"]:
    """Return the most direct measurement of acceleration that is mapped."""
    if response.has(ACCELERATION):
        return "field"
    return "tilt" if response.has(("roll", "pitch", "qw")) else "position"


def _from_tilt(values: dict[str, Floats]) -> dict[str, Floats]:
    zero = np.zeros_like(next(iter(values.values())))
    angles = (values.get(name, zero).tolist() for name in ("roll", "pitch"))
    both = np.array(list(map(acceleration_of, *angles)))
    axes = zip(ACCELERATION, (both.real, both.imag), strict=True)
    return {name: axis for name, axis in axes if TILT_OF_AXIS[name] in values}


def _to_heading_frame(x: Floats, y: Floats, yaw_rad: Floats | float) -> dict[str, Floats]:
    turned = (x + 1j * y) * np.exp(-1j * yaw_rad)
    return {"ax": turned.real, "ay": turned.imag}


def _derivative(values: Floats, order: int) -> Floats:
    """Differentiate over 0.2 s, with no lag; NaN near a gap or an end."""
    kernel = savgol_coeffs(11, 4, deriv=order, delta=PERIOD_S)
    return np.asarray(convolve1d(values, kernel, mode="constant", cval=np.nan))


def _commands(command: Series, grid_s: Floats) -> dict[str, Floats]:
    values = command.values
    if not values.keys().isdisjoint(EULER):
        if np.mean(np.abs(np.column_stack(list(values.values()))) > np.pi / 2) > 0.01:
            raise InputError("The commanded tilt exceeds 90°; check the mapping's unit and scale.")
        values = _from_tilt(values)
    return {name: hold(command.times_s, column, grid_s) for name, column in values.items()}


def build_samples(
    mapping: ImportMapping,
    command: Series,
    response: Series,
    grid_s: Floats,
    settings: ControllerSettings,
) -> pd.DataFrame:
    """Return the samples of an unadapted flight at the grid times."""
    columns = {
        name: interpolate(response.times_s, values, grid_s)
        for name, values in response.values.items()
    }
    sent = _commands(command, grid_s)
    if mapping.command.acceleration_frame == "world":
        sent = _to_heading_frame(sent["ax"], sent["ay"], columns["yaw"])
    if "x" in columns:
        columns |= {f"v{axis}": _derivative(columns[axis], 1) for axis in AXES}
    source = acceleration_source(mapping.response)
    if source == "tilt":
        columns |= _from_tilt(columns)
    elif source == "position":
        world_x, world_y = (_derivative(columns[axis], 2) for axis in AXES)
        columns |= _to_heading_frame(world_x, world_y, columns.get("yaw", 0.0))
    elif mapping.response.acceleration_frame == "world":
        columns |= _to_heading_frame(columns["ax"], columns["ay"], columns["yaw"])
    if "yaw" in columns:
        columns["yaw"] = np.angle(np.exp(1j * columns["yaw"]))

    valid = np.zeros(len(grid_s), dtype=bool)
    missing = np.full(len(grid_s), np.nan)
    for axis in AXES:
        flown = sent.get(f"a{axis}", missing)
        known = np.where(np.isfinite(flown), 0.0, np.nan)
        valid |= np.isfinite(flown + columns.setdefault(f"a{axis}", missing))
        columns |= {f"cmd_a{axis}": flown, f"u_{axis}": flown, f"du_{axis}": known}
        columns[f"model_a{axis}"] = known + reference_trajectory(settings, axis, flown)
    if mapping.command.idle_when_zero:
        for idle in runs(np.all([axis == 0 for axis in sent.values()], axis=0)):
            valid[idle] &= idle.stop - idle.start < to_samples(MIN_IDLE_S)
    table = pd.DataFrame(columns | {"t": np.arange(len(grid_s)) / RATE_HZ, "valid": valid})
    return table[[name for name in UNITS if name in table]]
