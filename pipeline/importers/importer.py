"""Imports one flight."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from flight.conventions import AXES, RATE_HZ
from flight.errors import InputError
from flight.log.schema import FlightLog, ImportSource, LogMetadata, StreamTiming
from flight.settings import ControllerSettings
from pipeline.importers.cleaning.pose import clean_pose, with_euler_angles
from pipeline.importers.cleaning.resample import longest_step_s
from pipeline.importers.cleaning.up_axis import check_up_axis
from pipeline.importers.cleaning.upsets import overturned_spans, within, without_spans
from pipeline.importers.convert import build_samples
from pipeline.importers.mapping import ImportMapping
from pipeline.importers.plan import FROM_COMMAND_FILE, Plan, plan_import
from pipeline.importers.streams import Series, read_stream
from pipeline.options import ImportOptions
from pipeline.system.geodetic import HORIZONTAL_COLUMNS, why_positions_tell_the_place
from pipeline.system.hashing import sha256

MIN_OVERLAP_S = 0.1
# Interpolation looks a few samples beyond the span that is kept.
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
        shift_s = 0.0 if section in FROM_COMMAND_FILE else offset_s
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


def _span(command: Series, response: Series, options: ImportOptions) -> tuple[float, float]:
    """Return the times that both streams cover and the user wants."""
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
    known = np.isfinite(np.column_stack(list(series.values.values()))).any(axis=1)
    steps_s = np.diff(series.times_s[known] if known.sum() > 1 else series.times_s)
    gaps = steps_s > longest_step_s(float(np.median(steps_s)))
    return StreamTiming(
        rate_hz=1 / steps_s[~gaps].mean(), jitter_s=steps_s[~gaps].std(), gaps=gaps.sum()
    )


def _chosen_part(response: Series, options: ImportOptions) -> Series:
    """Return what --start and --end choose, so that nothing else sways how a pose is judged."""
    start_s, end_s = (options.start or 0.0) - MARGIN_S, (options.end or np.inf) + MARGIN_S
    part = response.between(start_s, end_s)
    return part if len(part.times_s) > 1 else response


def _without_place(samples: pd.DataFrame, mapping: ImportMapping) -> tuple[pd.DataFrame, list[str]]:
    """Drop horizontal positions that tell where on the globe the vehicle flew, and say so."""
    signals = [stream.signals for stream in mapping.sections.values()]
    fields = [mapped[axis].field for mapped in signals for axis in AXES if axis in mapped]
    if why := why_positions_tell_the_place(samples, fields):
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
    """Return the flight in a file, or in a ROS 2 bag's folder."""
    plan = plan_import(path, options)
    mapping, streams = plan.mapping, _read_streams(plan, options.offset_s or 0.0)
    start_s, end_s = _span(streams["command"], streams["response"], options)
    response = _chosen_part(streams["response"], options)
    spans = overturned_spans(response)
    response = without_spans(response, spans)
    doubts = check_up_axis(response, mapping.response.frame)
    streams["response"], bad_poses = clean_pose(response)
    grid_s = start_s + np.arange(int((end_s - start_s) * RATE_HZ + 1e-4) + 1) / RATE_HZ
    settings = ControllerSettings(adapt="none")
    samples, usable = build_samples(mapping, streams, grid_s, within(spans, grid_s), settings)
    if usable.causes["missing"].all():
        raise InputError(
            f"{path} never has a command and a response on the same axis at the same time; check "
            "the mapping's fields, and --start and --end."
        )
    samples, dropped = _without_place(samples, mapping)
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
            doubts=[*plan.remarks.doubts, *doubts, *usable.doubts],
            timing={name: _timing(streams[name]) for name in ("command", "response")},
            bad_poses=bad_poses,
            lost_s=usable.lost_s,
            left_out_s=usable.left_out_s,
        ),
    )
    return FlightLog(samples, metadata)
