"""The logs that the arguments of an analysis name."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from flight.errors import InputError
from pipeline.options import AnalyzeOptions
from pipeline.options.config import Given
from pipeline.system.log_file import LogFile
from pipeline.tracking.sources import find_log

# A store keeps a copy of every log that it has seen.
STORE_FOLDERS = ("mlruns", "mlartifacts")


class Skipped(NamedTuple):
    """A file that gave no analysis, and why."""

    path: Path
    reason: str


@dataclass
class Inputs:
    """A log that is named must be good. One that is found in a folder may be skipped."""

    named: list[LogFile] = field(default_factory=list)
    found: list[LogFile] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    has_folder: bool = False

    @property
    def files(self) -> list[LogFile]:
        """All the logs."""
        return [*self.named, *self.found]


def _logs_in(folder: Path) -> Iterator[Path]:
    """Yield the logs, and those that wait in a journal. Hidden files and stores are passed over."""
    for root, folders, files in os.walk(folder):
        folders[:] = sorted(
            name for name in folders if not name.startswith(".") and name not in STORE_FOLDERS
        )
        for name in sorted({file.removesuffix(".journal") for file in files}):
            if name.lower().endswith(".parquet") and not name.startswith("."):
                yield Path(root) / name


def _log_at(path: Path) -> LogFile:
    readable = os.fsencode(path).decode(errors="replace")
    if readable != str(path):
        raise InputError(f"{readable} has a name that is not UTF-8, as MLflow needs; rename it.")
    return find_log(path)


def list_inputs(sources: Sequence[str]) -> Inputs:
    """Return the logs of paths, runs and folders."""
    inputs = Inputs()
    for source in sources:
        folder = Path(source).expanduser().absolute()
        if not os.path.isdir(folder):  # noqa: PTH112 (`Path.is_dir` raises for too long a name)
            inputs.named.append(find_log(source))
            continue
        inputs.has_folder = True
        if not (paths := list(_logs_in(folder))):
            raise InputError(
                f"{folder} has no log that ends in .parquet; convert its files with `lipflight "
                "import`."
            )
        for path in paths:
            try:
                inputs.found.append(_log_at(path))
            except InputError as error:
                inputs.skipped.append(Skipped(path, str(error)))
    return inputs


def checked_options(inputs: Inputs, given: Given) -> AnalyzeOptions:
    """Check each named log and the options, before anything is recorded."""
    controllers = [file.read().controller for file in inputs.named]
    reasons = [one.reason for one in inputs.skipped]
    for file in inputs.found:
        if controllers:
            break
        try:
            controllers.append(file.read().controller)
        except InputError as error:
            reasons.append(str(error))
    if not controllers:
        raise InputError(f"No log in the folder can be read. The first: {reasons[0]}")
    checked = [given.resolve(AnalyzeOptions, one.model_dump()) for one in controllers]
    return checked[0]
