"""Writes a log whole or not at all, and never over another file."""

import os
import shutil
import tempfile
import uuid
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from flight.errors import InputError
from flight.log.journal import journal_of
from flight.log.schema import METADATA_KEY, FlightLog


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
    """Give a finished file its name. Raises `FileExistsError` if that is taken."""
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
