"""From a flight's streams, each on its own clock, to the columns of a log."""

from typing import Literal

import numpy as np
import pandas as pd
from scipy.ndimage import convolve1d
from scipy.signal import savgol_coeffs

from analysis.signals import runs
from flight.attitude import acceleration_of
from flight.control.planar import reference_trajectory
from flight.conventions import AXES, PERIOD_S, RATE_HZ, Flags, Floats, to_samples
from flight.errors import InputError
from flight.log.schema import UNITS
from flight.settings import ControllerSettings
from pipeline.importers.cleaning import ground
from pipeline.importers.cleaning.resample import hold, interpolate
from pipeline.importers.mapping import ACCELERATION, ATTITUDE, ImportMapping, Response
from pipeline.importers.streams import Series

MIN_IDLE_S = 0.5
SPIKE_RATIO, MIN_USUAL_M_S2 = 2.5, 1.0
TILT_OF_AXIS = {"ax": "pitch", "ay": "roll"}
Columns = dict[str, Floats]


def acceleration_source(response: Response) -> Literal["field", "tilt", "position"]:
    """Return the most direct measurement of acceleration that is mapped."""
    if response.has(ACCELERATION):
        return "field"
    return "tilt" if response.has(tuple(set(ATTITUDE) - {"yaw"})) else "position"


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
    source = acceleration_source(mapping.response)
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
    if tilts := [values[name] for name in ("roll", "pitch") if name in values]:
        if np.mean(np.abs(tilts) > np.pi / 2) > 0.01:
            raise InputError(
                "The commanded tilt exceeds 90°, as if it were in degrees or percent; give its "
                "unit and scale in the mapping."
            )
        values = _from_tilt(values)
        # A tilt that is meant for another heading pushes the vehicle another way.
        if in_world := "yaw" in command.values and yaw is not None and len(values) == 2:
            values = _turned(values["ax"], values["ay"], -command.values["yaw"])
    if mapping.command.sampled and np.median(np.diff(times_s)) > 1.25 * PERIOD_S:
        sent = {n: interpolate(times_s, v, grid_s + PERIOD_S / 2) for n, v in values.items()}
    else:
        sent = {name: hold(times_s, column, grid_s) for name, column in values.items()}
    return _turned(sent["ax"], sent["ay"], yaw) if in_world and yaw is not None else sent


def _spikes(command: Floats) -> Flags:
    """Flag the rare command far beyond all others. An autopilot limits it, and a fit would bend."""
    size = np.abs(np.nan_to_num(command))
    usual = np.quantile(size, 0.99)
    return np.asarray((size > SPIKE_RATIO * usual) & (usual > MIN_USUAL_M_S2))


def _on_ground(columns: Columns, status: Series | None, grid_s: Floats) -> Flags:
    if status:
        latest = np.maximum(0, np.searchsorted(status.times_s, grid_s, "right") - 1)
        return np.asarray(status.values["landed"][latest] > 0)
    near = ground.near_floor(columns)
    return ground.unresponsive(columns) | (False if near is None else near)


def build_samples(
    mapping: ImportMapping, streams: dict[str, Series], grid_s: Floats, settings: ControllerSettings
) -> tuple[pd.DataFrame, dict[str, float]]:
    """Return the samples of an unadapted flight, and the seconds that each cause made unusable."""
    columns = _measurements(mapping, streams, grid_s)
    sent = _commands(mapping, streams["command"], grid_s, columns.get("yaw"))
    if reference := streams.get("reference"):
        for name, values in reference.values.items():
            column = f"feedforward_{name[1]}" if name in ACCELERATION else f"target_{name}"
            columns[column] = hold(reference.times_s, values, grid_s)
    measured, stuck, idle, spike = np.zeros((4, len(grid_s)), dtype=bool)
    missing = np.full(len(grid_s), np.nan)
    for axis in AXES:
        flown = sent.get(f"a{axis}", missing)
        known = np.where(np.isfinite(flown), 0.0, np.nan)
        measured |= np.isfinite(flown + columns.setdefault(f"a{axis}", missing))
        columns |= {f"cmd_a{axis}": flown, f"u_{axis}": flown, f"du_{axis}": known}
        columns[f"model_a{axis}"] = known + reference_trajectory(settings, axis, flown)
        spike |= _spikes(flown)
        stuck |= ground.frozen(columns[f"a{axis}"])
    if mapping.command.idle_when_zero:
        for run in runs(np.all([axis == 0 for axis in sent.values()], axis=0)):
            idle[run] = run.stop - run.start >= to_samples(MIN_IDLE_S)
    landed = _on_ground(columns, streams.get("status"), grid_s) & ~stuck
    valid, lost_s = np.ones(len(grid_s), dtype=bool), {}
    for cause, flags in {
        "missing": ~measured,
        "frozen": stuck,
        "ground": landed,
        "idle": idle,
        "spike": spike,
    }.items():
        lost_s[cause] = round(PERIOD_S * int(np.sum(valid & flags)), 6)
        valid &= ~flags
    flags_by_name = {"valid": valid, "airborne": ~landed}
    table = pd.DataFrame(columns | {"t": np.arange(len(grid_s)) / RATE_HZ} | flags_by_name)
    return table[[name for name in UNITS if name in table]], lost_s
