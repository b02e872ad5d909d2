"""What a LOG_OR_RUN_ID argument names."""

import os
import re
import sys
from pathlib import Path

from flight.log import FlightLog, read_log
from pipeline.system.destination import save
from pipeline.system.log_file import LogFile
from pipeline.tracking.location import locate_store

Source = FlightLog | str | os.PathLike[str]


def is_run_id(source: object) -> bool:
    """Whether an argument names a run, and not a file."""
    looks_so = isinstance(source, str) and re.fullmatch("[0-9a-f]{32}", source)
    return bool(looks_so) and not Path(str(source)).exists()


def local_log(source: str | os.PathLike[str]) -> Path:
    """Return the path of a log, having recovered it from its journal if need be."""
    path = Path(source).expanduser().absolute()
    if path.exists():
        return path
    log = read_log(path)
    print(f"Recovering {path} from its journal ...", file=sys.stderr)
    return save(log, path)


def find_log(source: Source) -> LogFile:
    """Return the file of a log, of a path or of a run."""
    if isinstance(source, FlightLog):
        return LogFile.of(source)
    if is_run_id(source):
        from pipeline.tracking.store import read_store

        with read_store(locate_store()) as store:
            return LogFile.at(store.fetch_log(str(source)), str(source))
    return LogFile.at(local_log(source))
