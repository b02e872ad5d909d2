"""Tells a file's format by its content, and opens it."""

import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from flight.errors import InputError, check_readable
from pipeline.importers.readers.source import BLACKBOX_LOG, MAX_FILE_BYTES, Source, UnusableLog
from pipeline.importers.readers.text import CsvSource, find_header, recognise_mocap_export
from pipeline.system.files import NotText, read_text

# Each format is known by its usual suffix. The micro-SD deck gives its logs none.
MICRO_SD, BLACKBOX, TEXT_DATAFLASH = ".usd", ".bbl", ".log"
MAGIC_BYTES = {
    rb"#ROSBAG": ".bag",
    rb"\x89MCAP": ".mcap",
    rb"SQLite format": ".db3",
    rb"MATLAB|\x89HDF": ".mat",
    rb"ULog": ".ulg",
    rb"PAR1": ".parquet",
    rb"\x93NUMPY": ".npy",
    rb"PK\x03\x04": ".zip",
    rb"\x1f\x8b|\xd0\xcf\x11\xe0": ".gz",
    rb"\xbc[\x01\x02]\x00|.tick\(I\),": MICRO_SD,
    rb"\x00[\x01-\x07].{6}[\xfd\xfe]|.{6}[\x03-\x05]\x00\xfe.{262}.{6}[\x03-\x05]\x00": ".tlog",
    # These may follow a preamble, or the remains of an earlier log.
    rb".*?\xa3\x95\x80..[A-Z]": ".bin",
    rb".*?H Product:Blackbox": BLACKBOX,
}
HEAD_BYTES = 65_536
DATAFLASH_LINE = re.compile(r"^FMT, ?\d+, ?\d+, ?\w+,", re.MULTILINE)
# A folder's import takes these by their suffix. A .bin, a .log or a file without one may be
# anything, so those are judged by their content.
SUFFIXES = {".bag", ".mcap", ".db3", ".mat", ".ulg", ".parquet", ".csv", ".tsv"}
SUFFIXES |= {".tlog", ".xlsx", ".npz"}
FLIGHTS_BY_CONTENT = (".bin", ".tlog", TEXT_DATAFLASH, MICRO_SD, BLACKBOX)


class OpenedFile(NamedTuple):
    """An open file, and what its format implies. `kind` is the usual suffix of the format."""

    source: Source
    kind: str
    is_table: bool = False
    bodies: dict[str, dict[str, Any]] | None = None
    """The mapping of each body in a motion-capture export."""
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


def is_ros2_bag(path: Path) -> bool:
    """Whether a path is the folder of one ROS 2 bag."""
    return (path / "metadata.yaml").is_file()


def _format_by_content(path: Path) -> str | None:
    check_readable(path)
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    for pattern, kind in MAGIC_BYTES.items():
        if re.match(pattern, head, re.DOTALL):
            return kind
    return TEXT_DATAFLASH if DATAFLASH_LINE.search(head.decode("latin-1")) else None


def looks_like_flight(path: Path) -> bool:
    """Whether the import of a folder should include this path."""
    if path.is_dir():
        return is_ros2_bag(path)
    # Excel keeps a lock file beside an open workbook.
    if path.suffix.lower() in SUFFIXES:
        return not path.name.startswith("~$")
    try:
        return _format_by_content(path) in FLIGHTS_BY_CONTENT
    except InputError:
        return False


def _open_lines(path: Path, lines: list[str], expected_fields: Sequence[str]) -> OpenedFile:
    export = recognise_mocap_export(path, lines)
    header = export.header if export else find_header(lines, expected_fields)
    return OpenedFile(
        CsvSource(path, lines, header), ".csv", True, export.bodies if export else None
    )


def _open_text_dataflash(path: Path, text: str) -> OpenedFile:
    from pipeline.importers.readers.dataflash import TextDataFlash

    return OpenedFile(TextDataFlash(path, re.split(r"\r\n?|\n", text)), ".bin")


def _open_text(path: Path, expected_fields: Sequence[str]) -> OpenedFile:
    try:
        text = read_text(path, MAX_FILE_BYTES, legacy_code_page=True)
    except NotText:
        raise InputError(
            f"{path} is not a text file, nor in a format that lipflight reads (ULog, DataFlash, "
            ".tlog, Crazyflie micro-SD, ROS bag, MATLAB, NumPy, Excel, Parquet); export it as CSV."
        ) from None
    if DATAFLASH_LINE.search(text, 0, HEAD_BYTES):
        return _open_text_dataflash(path, text)
    return _open_lines(path, text.split("\n"), expected_fields)


def _archive_error(path: Path) -> InputError:
    return InputError(f"{path} is an archive or an old workbook; unpack it, or save it as CSV.")


def _open_zip(path: Path, expected_fields: Sequence[str]) -> OpenedFile:
    check_readable(path, MAX_FILE_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"{path} is damaged or cut short; save or copy it again.") from error
    if sum(sizes.values()) > MAX_FILE_BYTES:
        raise InputError(
            f"{path} unpacks to over the limit of {MAX_FILE_BYTES / 1e6:g} MB; give a smaller file."
        )
    if sizes and all(name.endswith(".npy") for name in sizes):
        from pipeline.importers.readers.arrays import NumpySource

        return OpenedFile(NumpySource(path, list(sizes)), ".npz", is_table=True)
    if "xl/workbook.xml" not in sizes:
        raise _archive_error(path)
    from pipeline.importers.readers.workbook import WorkbookSource, read_sheets

    sheets = {
        name: _open_lines(path, lines, expected_fields) for name, lines in read_sheets(path).items()
    }
    if len(sheets) == 1:
        return next(iter(sheets.values()))
    source = WorkbookSource(path, {name: sheet.source for name, sheet in sheets.items()})
    return OpenedFile(source, ".xlsx", is_table=True)


def _open_autopilot_log(path: Path, kind: str) -> OpenedFile:
    if kind == ".ulg":
        from pipeline.importers.readers.ulog import UlogSource

        ulog = UlogSource(path)
        return OpenedFile(ulog, kind, notes=ulog.notes)
    if kind == ".bin":
        from pipeline.importers.readers.dataflash import BinaryDataFlash

        dataflash = BinaryDataFlash(path)
        return OpenedFile(dataflash, kind, notes=dataflash.notes)
    if kind == ".tlog":
        from pipeline.importers.readers.tlog import TlogSource

        tlog = TlogSource(path)
        return OpenedFile(tlog, kind, notes=tlog.notes)
    from pipeline.importers.readers.micro_sd import MicroSdSource

    card = MicroSdSource(path)
    return OpenedFile(card, kind, notes=card.notes, warnings=card.warnings)


def open_file(path: Path, expected_fields: Sequence[str]) -> OpenedFile:
    """Open a file. In a text table, the expected fields help to find the header."""
    by_name = path.suffix.lower() if path.suffix.lower() in SUFFIXES else ""
    kind = ".db3" if is_ros2_bag(path) else _format_by_content(path) or by_name
    if kind in (".ulg", ".bin", ".tlog", MICRO_SD):
        return _open_autopilot_log(path, kind)
    if kind in (".bag", ".mcap", ".db3"):
        from pipeline.importers.readers.bag import BagSource

        return OpenedFile(BagSource(path, kind), ".bag")
    if kind == ".mat":
        from pipeline.importers.readers.arrays import MatSource

        return OpenedFile(MatSource(path), kind, is_table=True)
    if kind == ".npy":
        from pipeline.importers.readers.arrays import NumpySource

        return OpenedFile(NumpySource(path, []), ".npz", is_table=True)
    if kind == ".parquet":
        from pipeline.importers.readers.parquet import ParquetSource

        return OpenedFile(ParquetSource(path), kind, is_table=True)
    if kind == ".zip":
        return _open_zip(path, expected_fields)
    if kind == ".gz":
        raise _archive_error(path)
    if kind == TEXT_DATAFLASH:
        # What was captured from a serial port may hold any bytes.
        check_readable(path, MAX_FILE_BYTES)
        text = path.read_bytes().decode("utf-8-sig", errors="replace")
        return _open_text_dataflash(path, text.replace("\0", ""))
    if kind == BLACKBOX:
        raise UnusableLog(f"{path} is {BLACKBOX_LOG}")
    return _open_text(path, expected_fields)
