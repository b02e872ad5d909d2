"""From a flight's streams, each on its own clock, to the columns of a log."""

import numpy as np
import pandas as pd
from scipy.ndimage import convolve1d
from scipy.signal import savgol_coeffs

from flight.attitude import acceleration_of
from flight.control.planar import reference_trajectory
from flight.conventions import AXES, PERIOD_S, RATE_HZ, Flags, Floats
from flight.errors import InputError
from flight.log.schema import UNITS
from flight.settings import ControllerSettings
from pipeline.importers.cleaning.following import Columns
from pipeline.importers.cleaning.resample import hold, interpolate
from pipeline.importers.cleaning.usable import RARE_CAUSES, Usable, find_usable, flag_on_grid
from pipeline.importers.mapping import ACCELERATION, ImportMapping
from pipeline.importers.streams import Series

MAX_STEEP_SHARE = 0.01
# A command that comes more often is averaged over each period, whether sampled or held.
SLOW_COMMAND_PERIOD_S = 1.25 * PERIOD_S
TILT_OF_AXIS = {"ax": "pitch", "ay": "roll"}


def _from_tilt(values: Columns) -> Columns:
    zero = np.zeros_like(next(iter(values.values())))
    angles = (values.get(name, zero).tolist() for name in ("roll", "pitch"))
    both = np.array(list(map(acceleration_of, *angles)))
    axes = zip(ACCELERATION, (both.real, both.imag), strict=True)
    return {name: axis for name, axis in axes if TILT_OF_AXIS[name] in values}


def _turned(x: Floats, y: Floats, clockwise_rad: Floats | float) -> Columns:
    turned = (x + 1j * y) * np.exp(-1j * clockwise_rad)
    return {"ax": turned.real, "ay": turned.imag}


def _derivative(values: Floats, order: int) -> Floats:
    """Differentiate over 0.2 s, with no lag; NaN near a gap or an end."""
    kernel = savgol_coeffs(11, 4, deriv=order, delta=PERIOD_S)
    return np.asarray(convolve1d(values, kernel, mode="constant", cval=np.nan))


def _measurements(mapping: ImportMapping, streams: dict[str, Series], grid_s: Floats) -> Columns:
    columns = {
        name: interpolate(streams[section].times_s, values, grid_s)
        for section in ("response", "position")
        if section in streams
        for name, values in streams[section].values.items()
    }
    if "x" in columns:
        columns |= {f"v{axis}": _derivative(columns[axis], 1) for axis in AXES}
    source = mapping.response.acceleration_source
    if source == "tilt":
        columns |= _from_tilt(columns)
    elif source == "position":
        world_x, world_y = (_derivative(columns[axis], 2) for axis in AXES)
        columns |= _turned(world_x, world_y, columns.get("yaw", 0.0))
    elif mapping.response.acceleration_frame == "world":
        columns |= _turned(columns["ax"], columns["ay"], columns["yaw"])
    if "yaw" in columns:
        columns["yaw"] = np.angle(np.exp(1j * columns["yaw"]))
    return columns


def _commands(
    mapping: ImportMapping, command: Series, grid_s: Floats, yaw: Floats | None
) -> Columns:
    values, times_s = command.values, command.times_s
    in_world = mapping.command.acceleration_frame == "world"
    if "roll" in values or "pitch" in values:
        values = _from_tilt(values)
        # A tilt that is meant for another heading pushes the vehicle another way.
        if in_world := "yaw" in command.values and yaw is not None and len(values) == 2:
            values = _turned(values["ax"], values["ay"], -command.values["yaw"])
    if mapping.command.sampled and np.median(np.diff(times_s)) > SLOW_COMMAND_PERIOD_S:
        sent = {n: interpolate(times_s, v, grid_s + PERIOD_S / 2) for n, v in values.items()}
    else:
        sent = {name: hold(times_s, column, grid_s) for name, column in values.items()}
    return _turned(sent["ax"], sent["ay"], yaw) if in_world and yaw is not None else sent


def _check_command_unit(command: Series, grid_s: Floats, usable: Usable) -> None:
    """Judge the unit on the flight alone: in a crash, an autopilot's target may be anything."""
    flown = ~np.any([usable.causes[cause] for cause in RARE_CAUSES], axis=0)
    steep = [
        flag_on_grid(Series(command.times_s, {name: np.abs(values) - np.pi / 2}), name, grid_s)
        for name, values in command.values.items()
        if name in TILT_OF_AXIS.values()
    ]
    if steep and flown.any() and np.mean(np.array(steep)[:, flown]) > MAX_STEEP_SHARE:
        raise InputError(
            "The commanded tilt exceeds 90°, as if it were in degrees or percent; give its "
            "unit and scale in the mapping."
        )


def build_samples(
    mapping: ImportMapping,
    streams: dict[str, Series],
    grid_s: Floats,
    overturned: Flags,
    settings: ControllerSettings,
) -> tuple[pd.DataFrame, Usable]:
    """Return the samples of an unadapted flight, and what made some of them unusable."""
    columns = _measurements(mapping, streams, grid_s)
    sent = _commands(mapping, streams["command"], grid_s, columns.get("yaw"))
    missing = np.full(len(grid_s), np.nan)
    for axis in AXES:
        columns[f"cmd_a{axis}"] = sent.get(f"a{axis}", missing)
        columns.setdefault(f"a{axis}", missing)
    usable = find_usable(columns, streams, grid_s, overturned, mapping)
    _check_command_unit(streams["command"], grid_s, usable)
    if reference := streams.get("reference"):
        for name, values in reference.values.items():
            column = f"feedforward_{name[1]}" if name in ACCELERATION else f"target_{name}"
            columns[column] = hold(reference.times_s, values, grid_s)
    for axis in AXES:
        # What was commanded in a crash would ring on in the reference model.
        flown = np.where(usable.causes["upset"], np.nan, columns[f"cmd_a{axis}"])
        known = np.where(np.isfinite(flown), 0.0, np.nan)
        columns |= {f"cmd_a{axis}": flown, f"u_{axis}": flown, f"du_{axis}": known}
        columns[f"model_a{axis}"] = known + reference_trajectory(settings, axis, flown)
    flags = {"valid": usable.valid, "airborne": ~usable.causes["ground"]}
    table = pd.DataFrame(columns | {"t": np.arange(len(grid_s)) / RATE_HZ} | flags)
    return table[[name for name in UNITS if name in table]], usable
