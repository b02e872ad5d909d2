"""Reads and writes a log as a Parquet file.

Reading checks the file, and says why if it is not a log. Writing is whole or not at all, and never
overwrites a file.
"""

import json
import os
import shutil
import tempfile
import uuid
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from flight.conventions import PERIOD_S, RATE_HZ
from flight.errors import InputError, check_readable
from flight.log.journal import journal_of, read_journal
from flight.log.schema import CORE_COLUMNS, FORMAT_VERSION, METADATA_KEY, FlightLog, LogMetadata
from flight.settings import MAX_DURATION_S

# The longest duration, and 900 s for a task's warm-up and waiting.
MAX_ROWS = MAX_DURATION_S * RATE_HZ + 900 * RATE_HZ


def read_log(path: str | os.PathLike[str]) -> FlightLog:
    """Read a Parquet log that lipflight wrote or, after a crash, what its journal holds.

    Raises:
        InputError: The file is missing, damaged, of another kind, or of a newer format.

    Examples:
        >>> import lipflight
        >>> _ = lipflight.fly(duration=1, out="short.parquet")
        >>> lipflight.read_log("short.parquet").samples[["cmd_ax", "ax"]].shape  # in m/s²
        (50, 2)
    """
    path = Path(os.path.expanduser(path))  # noqa: PTH111 (`Path`'s raises for a name like ~a)
    if not path.exists() and journal_of(path).is_file():
        return read_journal(journal_of(path))
    check_readable(path)
    with path.open("rb") as handle:
        return parse_log(handle, path)


def parse_log(handle: BinaryIO, path: Path) -> FlightLog:
    """Read a log from an open file. The path is for messages."""
    if handle.read(4) != b"PAR1":
        raise InputError(f"{path} is not a Parquet log; convert it with `lipflight import`.")
    try:
        file = pq.ParquetFile(handle, page_checksum_verification=True)
        metadata = _read_metadata(path, file.schema_arrow.metadata or {})
        if file.metadata.num_rows > MAX_ROWS:
            raise InputError(f"{path} has more than {MAX_ROWS} rows; split the flight.")
        log = FlightLog(file.read().to_pandas(), metadata)
        _check_samples(path, log.samples)
        _ = log.controller
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(f"{path} is damaged or cut short; restore it from a copy.") from error
    return log


def _read_metadata(path: Path, entries: dict[bytes, bytes]) -> LogMetadata:
    if METADATA_KEY not in entries:
        raise InputError(
            f"{path} has no lipflight metadata; use the original log, or save the columns "
            "t, cmd_ax and ax as CSV and run `lipflight import` on that."
        )
    stored = json.loads(entries[METADATA_KEY])
    if stored["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has log format {stored['format_version']}, and this lipflight reads up to "
            f"{FORMAT_VERSION}; upgrade lipflight."
        )
    return LogMetadata.model_validate(stored)


def _check_samples(path: Path, samples: pd.DataFrame) -> None:
    if missing := [name for name in CORE_COLUMNS if name not in samples]:
        raise InputError(f"{path} lacks the columns {', '.join(missing)}; use the original log.")
    times_s = samples[list(CORE_COLUMNS)].astype(float)["t"]
    if not np.allclose(np.diff(times_s), PERIOD_S, rtol=0, atol=1e-6):
        raise InputError(
            f"{path} does not have a row every {PERIOD_S} s; use the original log, or save it as "
            "CSV and run `lipflight import` on that."
        )


def check_destination(path: Path) -> None:
    """Create the folder, and refuse a path that is taken or cannot be written."""
    if os.path.lexists(path):
        raise InputError(f"{path} exists and is never overwritten; give --out another name.")
    if os.path.lexists(journal_of(path)):
        raise InputError(
            f"{path} is being recorded, or waits to be recovered by `lipflight analyze`; give "
            "--out another name."
        )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(
            f"Cannot write into {path.parent} ({error.strerror}); give --out another folder."
        ) from error


def publish(draft: Path, path: Path) -> None:
    """Link or copy a finished draft to its path. Raises `FileExistsError` if that is taken."""
    try:
        os.link(draft, path)
    except FileExistsError:
        raise
    except OSError:
        # FAT and some network drives have no hard links.
        with draft.open("rb") as source, path.open("xb") as target:
            shutil.copyfileobj(source, target)


def dump_log(log: FlightLog, file: BinaryIO) -> None:
    """Write a log as Parquet into an open file."""
    known = log.metadata.units
    units = {name: known[name] for name in log.samples if name in known}
    metadata = log.metadata.model_copy(update={"units": units})
    table = pa.Table.from_pandas(log.samples, preserve_index=False)
    table = table.replace_schema_metadata({METADATA_KEY: metadata.model_dump_json()})
    pq.write_table(table, file, compression="zstd", write_page_checksum=True)


def write_log(log: FlightLog, path: Path) -> None:
    """Write a new Parquet file. Raises `FileExistsError` if the path is taken."""
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        with draft.open("xb") as file:
            dump_log(log, file)
            file.flush()
            os.fsync(file.fileno())
        publish(draft, path)
    finally:
        draft.unlink(missing_ok=True)
