"""Tells a file's format by its content, and opens it."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from flight.errors import InputError, check_readable
from pipeline.importers.readers.delimited import CsvSource, find_header
from pipeline.importers.readers.exports import recognise
from pipeline.importers.readers.source import MAX_FILE_BYTES, Source
from pipeline.system.text import read_text

MAGIC = {
    b"#ROSBAG": ".bag",
    b"\x89MCAP": ".mcap",
    b"SQLite format": ".db3",
    b"MATLAB": ".mat",
    b"\x89HDF": ".mat",
    b"ULog": ".ulg",
    b"PAR1": ".parquet",
}
SUFFIXES = {*MAGIC.values(), ".csv", ".tsv"}
PACKED = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")


class Opened(NamedTuple):
    """A file, and what its format tells of how to map it."""

    source: Source
    is_table: bool = False
    bodies: dict[str, dict[str, Any]] | None = None
    """The mapping of each body in a motion-capture export."""
    standard_mapping: Callable[[], dict[str, Any]] | None = None
    notes: Sequence[str] = ()


def is_ros2_bag(path: Path) -> bool:
    """Whether a path is the folder of one ROS 2 bag."""
    return (path / "metadata.yaml").is_file()


def _format_of(path: Path) -> str:
    if is_ros2_bag(path):
        return ".db3"
    check_readable(path)
    with path.open("rb") as file:
        head = file.read(16)
    if head.startswith(PACKED):
        raise InputError(f"{path} is an archive or a workbook; unpack it, or save it as CSV.")
    return next(
        (kind for mark, kind in MAGIC.items() if head.startswith(mark)), path.suffix.lower()
    )


def open_file(path: Path, expected_fields: Sequence[str]) -> Opened:
    """Open a file. In a text table, the expected fields help to find the header."""
    kind = _format_of(path)
    if kind in (".bag", ".mcap", ".db3"):
        from pipeline.importers.readers.bag import BagSource

        return Opened(BagSource(path, kind))
    if kind == ".mat":
        from pipeline.importers.readers.matlab import MatSource

        return Opened(MatSource(path), is_table=True)
    if kind == ".ulg":
        from pipeline.importers.readers.ulog import UlogSource

        ulog = UlogSource(path)
        return Opened(ulog, standard_mapping=ulog.standard_mapping, notes=ulog.notes)
    if kind == ".parquet":
        from pipeline.importers.readers.parquet import ParquetSource

        return Opened(ParquetSource(path), is_table=True)
    lines = read_text(path, MAX_FILE_BYTES, legacy_code_page=True).split("\n")
    export = recognise(path, lines)
    header = export.header if export else find_header(lines, expected_fields)
    return Opened(CsvSource(path, lines, header), True, export.bodies if export else None)
