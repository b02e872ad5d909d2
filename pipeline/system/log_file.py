"""A log as a file with a SHA-256, and how a new log is saved without being lost."""

import shlex
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

from flight.errors import InputError, check_readable
from flight.log import FlightLog, read_log
from flight.log.files import check_destination, dump_log, parse_log, write_log
from flight.log.journal import discard_journal, journal_of
from pipeline.system.errors import JobFailed
from pipeline.system.files import sha256, sha256_of

UNSAVED = Path("unsaved.parquet")

DEFAULT_FOLDER = Path("flights")
# A log may not have these endings, since it would be taken for another format.
OTHER_FORMATS = (
    *(".csv", ".tsv", ".txt", ".xls", ".xlsx", ".json", ".yaml", ".yml", ".html", ".png", ".pdf"),
    *(".mat", ".npy", ".npz", ".h5", ".hdf5", ".pkl", ".feather", ".zip", ".gz", ".db", ".py"),
    *(".bag", ".mcap", ".db3", ".ulg", ".tlog"),
)


@dataclass(frozen=True)
class LogFile:
    """A log's file, on disk or in memory. If it has `content`, `path` is only its name."""

    path: Path
    sha256: str
    content: bytes | None = field(default=None, repr=False)
    run_id: str | None = None
    """The run that it was taken from."""

    @classmethod
    def at(cls, path: Path, run_id: str | None = None) -> "LogFile":
        """Return the file at a path."""
        check_readable(path)
        return cls(path, sha256(path), run_id=run_id)

    @classmethod
    def of(cls, log: FlightLog) -> "LogFile":
        """Return the file that saving a log would give. Later edits of the log do not reach it."""
        content = BytesIO()
        dump_log(log, content)
        source = log.metadata.source
        name = Path(f"{Path(source.file_name).stem}.parquet") if source else UNSAVED
        return cls(name, sha256_of(content.getvalue()), content.getvalue())

    def in_memory(self) -> "LogFile":
        """Return the file with its content read, so that another process or computer can use it."""
        return self if self.content else replace(self, content=self.path.read_bytes())

    def read(self) -> FlightLog:
        """Return the log."""
        return parse_log(BytesIO(self.content), self.path) if self.content else read_log(self.path)

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """Yield a path that has this name and content."""
        if not self.content:
            yield self.path
            return
        with TemporaryDirectory() as folder:
            copy = Path(folder) / self.path.name
            copy.write_bytes(self.content)
            yield copy


def _unique_name(label: str) -> str:
    return f"{label[:100]}-{datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:4]}.parquet"


def new_log_path(out: Path | None, label: str) -> Path:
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
