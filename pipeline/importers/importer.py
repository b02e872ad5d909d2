"""Imports one file."""

from pathlib import Path

import numpy as np

from flight.conventions import RATE_HZ
from flight.errors import InputError, check_readable
from flight.log.schema import FlightLog, ImportSource, LogMetadata
from flight.settings import ControllerSettings
from pipeline.hashing import sha256
from pipeline.importers.bag_reader import BagSource
from pipeline.importers.convert import acceleration_source, build_samples
from pipeline.importers.csv_reader import CsvSource
from pipeline.importers.mapping import ImportMapping, load_mapping, plain_mapping, shipped_names
from pipeline.importers.mat_reader import MatSource
from pipeline.importers.pose import clean_pose
from pipeline.importers.source import Source
from pipeline.importers.streams import Series, read_stream
from pipeline.options import ImportOptions

MIN_OVERLAP_S = 0.1
OTHER_FORMATS = {b"PAR1": "Parquet", b"ULog": "PX4 ULog", b"PK\x03\x04": "zip or Excel"}
SOURCE_NOTES = {
    "field": [],
    "tilt": ["The acceleration is g·tan(tilt) at constant height, so it leaves out drag and wind."],
    "position": [
        "The acceleration is a smoothed second derivative of the position, and understates "
        "motion above 4 Hz."
    ],
}


def _fields(mapping: ImportMapping) -> list[str]:
    streams = (mapping.command, mapping.response)
    return [signal.field for stream in streams for signal in stream.signals.values()]


def _open(path: Path, mapping: ImportMapping | None) -> tuple[Source, ImportMapping]:
    check_readable(path)
    with path.open("rb") as file:
        head = file.read(8)
    if head[:4] in OTHER_FORMATS:
        raise InputError(
            f"{path} is a {OTHER_FORMATS[head[:4]]} file, and import reads CSV, .mat and ROS bags; "
            "export it as CSV or, if it is a lipflight log, give it to `lipflight analyze`."
        )
    is_bag = head.startswith(b"#ROSBAG") or path.suffix.lower() in (".bag", ".mcap", ".db3")
    is_mat = head.startswith(b"MATLAB") or path.suffix.lower() == ".mat"
    remedy = f"give --map a YAML file or one of {shipped_names()}"
    if is_bag or is_mat:
        if mapping is None:
            raise InputError(f"{path} needs a mapping; {remedy}.")
        return BagSource(path) if is_bag else MatSource(path), mapping
    table = CsvSource(path, _fields(mapping or plain_mapping(with_y=True)))
    if mapping is None:
        mapping = plain_mapping(with_y=table.has("cmd_ay") and table.has("ay"))
        if missing := [field for field in dict.fromkeys(_fields(mapping)) if not table.has(field)]:
            raise InputError(
                f"{path} has no column {', '.join(missing)}; rename yours, or {remedy}."
            )
    return table, mapping


def _span(command: Series, response: Series, options: ImportOptions) -> tuple[float, float]:
    """Return the times that both streams cover and the user wants."""
    first_s = max(command.times_s[0], response.times_s[0])
    last_s = min(command.times_s[-1], response.times_s[-1])
    if last_s - first_s < MIN_OVERLAP_S:
        spans = [f"{s.times_s[0]:g} to {s.times_s[-1]:g} s" for s in (command, response)]
        raise InputError(
            f"The command ({spans[0]}) and the response ({spans[1]}) hardly overlap; check the "
            "mapping's clocks, units and offset_s."
        )
    start_s, end_s = max(first_s, options.start or 0.0), min(last_s, options.end or np.inf)
    if end_s - start_s < MIN_OVERLAP_S:
        raise InputError(
            f"The flight has data from {first_s:.2f} to {last_s:.2f} s; choose --start and --end "
            "within that."
        )
    return start_s, end_s


def import_flight(path: Path, options: ImportOptions) -> FlightLog:
    """Return the flight in a CSV file, a MATLAB file or a ROS bag."""
    source, mapping = _open(path, load_mapping(options.map) if options.map else None)
    streams = [read_stream(source, stream) for stream in (mapping.command, mapping.response)]
    origin_s = min(stream.times_s[0] for stream in streams)
    command, response = (Series(stream.times_s - origin_s, stream.values) for stream in streams)
    response, notes = clean_pose(response)
    start_s, end_s = _span(command, response, options)
    grid_s = start_s + np.arange(int((end_s - start_s) * RATE_HZ + 1e-4) + 1) / RATE_HZ
    settings = ControllerSettings(adapt="none")
    samples = build_samples(mapping, command, response, grid_s, settings)
    if not samples["valid"].any():
        raise InputError(
            f"{path} never has a command and a response on the same axis at the same time; check "
            "the mapping's fields, and --start and --end."
        )
    acceleration_from = acceleration_source(mapping.response)
    if acceleration_from == "position" and "yaw" not in samples:
        notes.append("No heading is mapped, so the vehicle is taken to face along x.")
    metadata = LogMetadata(
        origin="imported",
        config=settings.model_dump(mode="json")
        | options.model_dump(mode="json", exclude={"out", "map"}, exclude_none=True)
        | ({"map": Path(options.map).name} if options.map else {}),
        seed=settings.seed,
        source=ImportSource(
            file_name=path.name,
            sha256=sha256(path),
            mapping=mapping.model_dump(mode="json", exclude_none=True),
            start_s=start_s,
            acceleration_from=acceleration_from,
            notes=notes + SOURCE_NOTES[acceleration_from],
        ),
    )
    return FlightLog(samples, metadata)
