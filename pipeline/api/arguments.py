"""From Python's values to what the flags would have given."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from flight.errors import InputError
from flight.log import FlightLog, read_log
from pipeline.options.config import GivenOptions
from pipeline.system.log_file import LogFile
from pipeline.tracking.access import Source, find_log, is_run_id


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    # A lab's task may be a named tuple.
    if isinstance(value, list | tuple | range) and not callable(getattr(value, "step", None)):
        return list(map(_plain, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def given_of(options: Mapping[str, Any]) -> GivenOptions:
    """Return a call's options. None means the default, and `config` names one file or several."""
    flags = {key: _plain(value) for key, value in options.items() if value is not None}
    configs = flags.pop("config", [])
    paths = configs if isinstance(configs, list) else [configs]
    if not all(isinstance(path, str) for path in paths):
        raise InputError("config takes the path of a YAML file; give a dict's options by **.")
    return GivenOptions.read([Path(path).expanduser() for path in paths], flags)


def snapshot_of(source: Source) -> LogFile:
    """Return a log, a path or a run as it is now, so that it can be recorded later."""
    if not isinstance(source, FlightLog | str | os.PathLike):
        raise InputError(f"Give a log, its path or a run id, and not a {type(source).__name__}.")
    if isinstance(source, FlightLog) or is_run_id(source):
        return find_log(source).in_memory()
    path = Path(source).expanduser().absolute()
    if path.is_dir():
        raise InputError(f"{path} is a folder; give one log, or run `lipflight analyze` on it.")
    # A log that waits in its journal is read, and not recovered onto the disk.
    return LogFile.at(path).in_memory() if path.exists() else LogFile.of(read_log(path))
