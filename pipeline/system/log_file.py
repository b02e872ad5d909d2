"""A log as a file, which has a SHA-256 whether it lies on disk or only in memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

from flight.errors import check_readable
from flight.log import FlightLog, read_log
from flight.log.reader import parse_log
from flight.log.writer import dump_log
from pipeline.system.hashing import sha256, sha256_of

UNSAVED = Path("unsaved.parquet")


@dataclass(frozen=True)
class LogFile:
    """With `content`, the path is only a name."""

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
        """Return the file with its content, which outlasts the path and can travel."""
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
