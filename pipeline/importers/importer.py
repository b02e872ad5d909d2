"""Imports one flight: from its streams, each on its own clock, to a 50 Hz log.

The log's accelerations are in m/s² in the heading frame: x is forward and y is left. The flight is
recorded as unadapted, so u is the command and δu is zero.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from analysis.signals.segments import derivative
from flight.attitude import acceleration_of
from flight.control.planar import reference_trajectory
from flight.conventions import AXES, PERIOD_S, RATE_HZ, Flags, Floats
from flight.errors import InputError
from flight.log.schema import UNITS, FlightLog, ImportSource, LogMetadata, StreamTiming
from flight.settings import ControllerSettings
from pipeline.importers.mapping import ACCELERATION, ImportMapping
from pipeline.importers.plan import COMMAND_FILE_SECTIONS, Plan, plan_import
from pipeline.importers.poses import (
    check_up_axis,
    clean_pose,
    with_euler_angles,
)
from pipeline.importers.streams import (
    Series,
    longest_step_s,
    read_stream,
    resample_command,
    resample_measurement,
)
from pipeline.importers.usable import (
    RARE_CAUSES,
    Columns,
    Usable,
    find_usable,
    flag_on_grid,
    overturned_spans,
    within_spans,
    without_spans,
)
from pipeline.options import ImportOptions
from pipeline.system.files import sha256
from pipeline.system.geodetic import HORIZONTAL_COLUMNS, why_positions_are_geodetic

# --------------------------------------------------------------------------------------------------
# The log's columns
# --------------------------------------------------------------------------------------------------

# If more of the commanded tilts exceed 90°, their unit is wrong. Chosen by judgement.
MAX_STEEP_SHARE = 0.01
# A command with a shorter period is resampled as held, even if the mapping says `sampled`.
SLOW_COMMAND_PERIOD_S = 1.25 * PERIOD_S
TILT_OF_AXIS = {"ax": "pitch", "ay": "roll"}


def _acceleration_from_tilt(values: Columns) -> Columns:
    """Return the acceleration at constant height, on each axis whose tilt is given."""
    zero = np.zeros_like(next(iter(values.values())))
    angles = (values.get(name, zero).tolist() for name in ("roll", "pitch"))
    both = np.array(list(map(acceleration_of, *angles)))
    axes = zip(ACCELERATION, (both.real, both.imag), strict=True)
    return {name: axis for name, axis in axes if TILT_OF_AXIS[name] in values}


def _rotated(x: Floats, y: Floats, clockwise_rad: Floats | float) -> Columns:
    """Return a horizontal vector, rotated clockwise as seen from above, as ax and ay."""
    rotated = (x + 1j * y) * np.exp(-1j * clockwise_rad)
    return {"ax": rotated.real, "ay": rotated.imag}


def _response_columns(
    mapping: ImportMapping, streams: dict[str, Series], grid_s: Floats
) -> Columns:
    """Return the measured signals on the grid, with the acceleration in the heading frame."""
    columns = {
        name: resample_measurement(streams[section].times_s, values, grid_s)
        for section in ("response", "position")
        if section in streams
        for name, values in streams[section].values.items()
    }
    if "x" in columns:
        columns |= {f"v{axis}": derivative(columns[axis], 1) for axis in AXES}
    source = mapping.response.acceleration_source
    if source == "tilt":
        columns |= _acceleration_from_tilt(columns)
    elif source == "position":
        world_x, world_y = (derivative(columns[axis], 2) for axis in AXES)
        columns |= _rotated(world_x, world_y, columns.get("yaw", 0.0))
    elif mapping.response.acceleration_frame == "world":
        columns |= _rotated(columns["ax"], columns["ay"], columns["yaw"])
    if "yaw" in columns:
        columns["yaw"] = np.angle(np.exp(1j * columns["yaw"]))
    return columns


def _command_columns(
    mapping: ImportMapping, command: Series, grid_s: Floats, yaw: Floats | None
) -> Columns:
    """Return the commanded acceleration on the grid, in the heading frame."""
    values, times_s = command.values, command.times_s
    in_world = mapping.command.acceleration_frame == "world"
    if "roll" in values or "pitch" in values:
        values = _acceleration_from_tilt(values)
        # A commanded tilt is relative to the commanded heading, which may not be the true one.
        if in_world := "yaw" in command.values and yaw is not None and len(values) == 2:
            values = _rotated(values["ax"], values["ay"], -command.values["yaw"])
    if mapping.command.sampled and np.median(np.diff(times_s)) > SLOW_COMMAND_PERIOD_S:
        sent = {
            n: resample_measurement(times_s, v, grid_s + PERIOD_S / 2) for n, v in values.items()
        }
    else:
        sent = {name: resample_command(times_s, column, grid_s) for name, column in values.items()}
    return _rotated(sent["ax"], sent["ay"], yaw) if in_world and yaw is not None else sent


def _check_command_unit(command: Series, grid_s: Floats, usable: Usable) -> None:
    """Refuse commanded tilts that are too large to be radians.

    Only normal flight is judged: in a crash, an autopilot's target may be anything.
    """
    in_flight = ~np.any([usable.causes[cause] for cause in RARE_CAUSES], axis=0)
    steep = [
        flag_on_grid(Series(command.times_s, {name: np.abs(values) - np.pi / 2}), name, grid_s)
        for name, values in command.values.items()
        if name in TILT_OF_AXIS.values()
    ]
    if steep and in_flight.any() and np.mean(np.array(steep)[:, in_flight]) > MAX_STEEP_SHARE:
        raise InputError(
            "The commanded tilt exceeds 90°, as if it were in degrees or percent; give its "
            "unit and scale in the mapping."
        )


def _build_samples(
    mapping: ImportMapping,
    streams: dict[str, Series],
    grid_s: Floats,
    overturned: Flags,
    settings: ControllerSettings,
) -> tuple[pd.DataFrame, Usable]:
    """Return the samples of an unadapted flight, and what made some of them unusable."""
    columns = _response_columns(mapping, streams, grid_s)
    sent = _command_columns(mapping, streams["command"], grid_s, columns.get("yaw"))
    missing = np.full(len(grid_s), np.nan)
    for axis in AXES:
        columns[f"cmd_a{axis}"] = sent.get(f"a{axis}", missing)
        columns.setdefault(f"a{axis}", missing)
    usable = find_usable(columns, streams, grid_s, overturned, mapping)
    _check_command_unit(streams["command"], grid_s, usable)
    if reference := streams.get("reference"):
        for name, values in reference.values.items():
            column = f"feedforward_{name[1]}" if name in ACCELERATION else f"target_{name}"
            columns[column] = resample_command(reference.times_s, values, grid_s)
    for axis in AXES:
        # A command from a crash would leave a transient in the reference model.
        command = np.where(usable.causes["upset"], np.nan, columns[f"cmd_a{axis}"])
        zeros = np.where(np.isfinite(command), 0.0, np.nan)
        columns |= {f"cmd_a{axis}": command, f"u_{axis}": command, f"du_{axis}": zeros}
        columns[f"model_a{axis}"] = zeros + reference_trajectory(settings, axis, command)
    flags = {"valid": usable.valid, "airborne": ~usable.causes["ground"]}
    table = pd.DataFrame(columns | {"t": np.arange(len(grid_s)) / RATE_HZ} | flags)
    return table[[name for name in UNITS if name in table]], usable


# --------------------------------------------------------------------------------------------------
# The import of a file
# --------------------------------------------------------------------------------------------------

# The shortest flight that is imported.
MIN_OVERLAP_S = 0.1
# Interpolation needs a few samples beyond the span that is kept.
MARGIN_S = 1.0
SOURCE_NOTES = {
    "field": [],
    "tilt": ["The acceleration is g·tan(tilt) at constant height, so it leaves out drag and wind."],
    "position": [
        "The acceleration is a smoothed second derivative of the position, and understates "
        "motion above 4 Hz."
    ],
}


def _read_streams(plan: Plan, offset_s: float) -> dict[str, Series]:
    """Return the streams on one clock, which starts at the first command or response."""
    streams = {}
    for section, stream in plan.mapping.sections.items():
        series = read_stream(plan.sources[section], stream)
        shift_s = 0.0 if section in COMMAND_FILE_SECTIONS else offset_s
        series = with_euler_angles(series, getattr(stream, "nose_deg", 0.0))
        streams[section] = replace(series, times_s=series.times_s + shift_s)
    command_s, response_s = streams["command"].times_s, streams["response"].times_s
    if min(command_s[-1], response_s[-1]) - max(command_s[0], response_s[0]) < MIN_OVERLAP_S:
        spans = [f"{times[0]:.3f} to {times[-1]:.3f} s" for times in (command_s, response_s)]
        raise InputError(
            f"The command ({spans[0]}) and the response ({spans[1]}) hardly overlap; check the "
            "clocks' units, or give --offset-s, which is added to the response's clock."
        )
    origin_s = min(command_s[0], response_s[0])
    return {name: replace(one, times_s=one.times_s - origin_s) for name, one in streams.items()}


def _common_span_s(
    command: Series, response: Series, options: ImportOptions
) -> tuple[float, float]:
    """Return the first and last time that both streams cover, within --start and --end."""
    first_s = max(command.times_s[0], response.times_s[0])
    last_s = min(command.times_s[-1], response.times_s[-1])
    start_s, end_s = max(first_s, options.start or 0.0), min(last_s, options.end or np.inf)
    if end_s - start_s < MIN_OVERLAP_S:
        raise InputError(
            f"The flight has data from {first_s:.2f} to {last_s:.2f} s; choose --start and --end "
            "within that."
        )
    return start_s, end_s


def _timing(series: Series) -> StreamTiming:
    """Return a stream's rate, its jitter and its number of gaps."""
    known = np.isfinite(np.column_stack(list(series.values.values()))).any(axis=1)
    steps_s = np.diff(series.times_s[known] if known.sum() > 1 else series.times_s)
    gaps = steps_s > longest_step_s(float(np.median(steps_s)))
    return StreamTiming(
        rate_hz=1 / steps_s[~gaps].mean(), jitter_s=steps_s[~gaps].std(), gaps=gaps.sum()
    )


def _trimmed(response: Series, options: ImportOptions) -> Series:
    """Cut the response to --start and --end, so that the rest cannot affect the pose checks."""
    start_s, end_s = (options.start or 0.0) - MARGIN_S, (options.end or np.inf) + MARGIN_S
    part = response.between(start_s, end_s)
    return part if len(part.times_s) > 1 else response


def _without_geographic_position(
    samples: pd.DataFrame, mapping: ImportMapping
) -> tuple[pd.DataFrame, list[str]]:
    """Drop horizontal positions that reveal where on the globe the vehicle flew, with a note."""
    signals = [stream.signals for stream in mapping.sections.values()]
    fields = [mapped[axis].field for mapped in signals for axis in AXES if axis in mapped]
    if why := why_positions_are_geodetic(samples, fields):
        kept = samples.drop(columns=list(HORIZONTAL_COLUMNS), errors="ignore")
        return kept, [f"The horizontal positions are left out of the log, as {why}."]
    return samples, []


def _notes(plan: Plan, streams: dict[str, Series], options: ImportOptions) -> list[str]:
    source = plan.mapping.response.acceleration_source
    notes = [*plan.remarks.notes, *filter(None, [plan.mapping.note]), *SOURCE_NOTES[source]]
    notes += dict.fromkeys(note for series in streams.values() for note in series.notes)
    if source == "position" and "yaw" not in streams["response"].values:
        notes.append("No heading is mapped, so the vehicle is taken to face along x.")
    if options.commands:
        notes.append(
            f"The commands are from {options.commands.name}; any error between the two clocks "
            "shows as delay."
        )
    return notes


def import_flight(path: Path, options: ImportOptions) -> FlightLog:
    """Return the log of the flight in a file, or in a ROS 2 bag's folder."""
    plan = plan_import(path, options)
    mapping, streams = plan.mapping, _read_streams(plan, options.offset_s or 0.0)
    start_s, end_s = _common_span_s(streams["command"], streams["response"], options)
    response = _trimmed(streams["response"], options)
    spans = overturned_spans(response)
    response = without_spans(response, spans)
    warnings = check_up_axis(response, mapping.response.frame)
    streams["response"], bad_poses = clean_pose(response)
    grid_s = start_s + np.arange(int((end_s - start_s) * RATE_HZ + 1e-4) + 1) / RATE_HZ
    settings = ControllerSettings(adapt="none")
    samples, usable = _build_samples(
        mapping, streams, grid_s, within_spans(spans, grid_s), settings
    )
    if usable.causes["missing"].all():
        raise InputError(
            f"{path} never has a command and a response on the same axis at the same time; check "
            "the mapping's fields, and --start and --end."
        )
    samples, dropped = _without_geographic_position(samples, mapping)
    names = {
        key: Path(value).name for key in ("map", "commands") if (value := getattr(options, key))
    }
    metadata = LogMetadata(
        origin="imported",
        config=settings.model_dump(mode="json")
        | options.model_dump(mode="json", exclude={"out", "inspect", "analyze"}, exclude_none=True)
        | names,
        seed=settings.seed,
        source=ImportSource(
            file_name=path.name,
            sha256=sha256(path),
            commands_sha256=sha256(options.commands.expanduser()) if options.commands else None,
            mapping=mapping.model_dump(mode="json", exclude_none=True),
            start_s=start_s,
            acceleration_from=mapping.response.acceleration_source,
            notes=[*_notes(plan, streams, options), *dropped],
            doubts=[*plan.remarks.warnings, *warnings, *usable.warnings],
            timing={name: _timing(streams[name]) for name in ("command", "response")},
            bad_poses=bad_poses,
            lost_s=usable.lost_s,
            left_out_s=usable.left_out_s,
        ),
    )
    return FlightLog(samples, metadata)
