"""Reads a log, or says why the file is not one."""

import json
import os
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

# A task adds its warm-up and its waiting to the longest duration.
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
