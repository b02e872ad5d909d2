"""Where a new log goes, and how it gets there whatever goes wrong."""

import shlex
import sys
import tempfile
import uuid
from datetime import datetime
from pathlib import Path

from flight.errors import InputError
from flight.log import FlightLog
from flight.log.journal import discard_journal, journal_of
from flight.log.writer import check_destination, write_log
from pipeline.system.errors import JobFailed

DEFAULT_FOLDER = Path("flights")
OTHER_FORMATS = (
    *(".csv", ".tsv", ".txt", ".xls", ".xlsx", ".json", ".yaml", ".yml", ".html", ".png", ".pdf"),
    *(".mat", ".npy", ".npz", ".h5", ".hdf5", ".pkl", ".feather", ".zip", ".gz", ".db", ".py"),
    *(".bag", ".mcap", ".db3", ".ulg", ".tlog"),
)


def _unique_name(label: str) -> str:
    return f"{label[:100]}-{datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:4]}.parquet"


def destination(out: Path | None, label: str) -> Path:
    """Return the absolute path of a new log, having checked that it can be written."""
    path = (out or DEFAULT_FOLDER / _unique_name(label)).expanduser().absolute()
    if path.suffix.lower() in OTHER_FORMATS and not path.exists():
        raise InputError(
            f"A log is a Parquet file, and {path.name} would pass for another format; call it "
            f"{path.stem}.parquet. In Python, `lipflight.read_log(LOG).samples` has `to_csv`."
        )
    check_destination(path)
    return path


def analyze_command(path: Path) -> str:
    """Return the command that analyses a log, and records or recovers it if need be."""
    return f"lipflight analyze {shlex.quote(str(path))}"


def save(log: FlightLog, path: Path) -> Path:
    """Write the log, and only then delete its journal. Return where it went.

    If the path was taken meanwhile or its disk is full, the log goes beside it, to the home folder,
    or to the temporary one.
    """
    journal, cause = journal_of(path), None
    folders = (path.parent, Path.home(), Path(tempfile.gettempdir()))
    for target in (path, *(folder / _unique_name(path.stem) for folder in folders)):
        try:
            write_log(log, target)
        except OSError as error:
            cause = cause or error.strerror or str(error)
            continue
        discard_journal(journal)
        if cause:
            print(f"Could not write {path} ({cause}), so the log is {target}.", file=sys.stderr)
        return target
    message = f"Could not write {path} ({cause}); make room for it."
    if journal.exists():
        message += f" The flight is in {journal}; then run `{analyze_command(path)}`."
    raise JobFailed(message)
