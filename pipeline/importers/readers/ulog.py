"""PX4's ULog files, read with pyulog."""

import io
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
from pyulog import ULog

from flight.errors import InputError, check_readable
from flight.settings import MAX_DURATION_S
from pipeline.importers.readers.source import (
    MAX_FILE_BYTES,
    SKIPPED_DAMAGE_NOTE,
    Column,
    Table,
    find_topic,
    unknown_name_error,
)

MAX_REWINDS = 10


class _NoEndlessRewind(io.BufferedReader):
    """A file that limits how often a reader can seek backwards from its end.

    If the file ends inside a damaged message, pyulog seeks back by more than it read. It would then
    meet the same message for ever.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(path))
        self._size, self._rewinds = path.stat().st_size, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        if whence == io.SEEK_CUR and offset < 0 and self.tell() >= self._size:
            self._rewinds += 1
            offset = 0 if self._rewinds > MAX_REWINDS else offset
        return super().seek(offset, whence)


class UlogSource:
    """A topic's later instances are `name/1` and so on. A truncated file is read up to its end."""

    def __init__(self, path: Path) -> None:
        self._path = path
        check_readable(path, MAX_FILE_BYTES)
        try:
            with _NoEndlessRewind(path) as file, redirect_stdout(io.StringIO()):
                log = ULog(file)
        except Exception as error:  # pyulog raises many kinds for a broken header
            raise InputError(f"{path} has a damaged ULog header; download it again.") from error
        self._topics: dict[str, dict[str, Any]] = {
            data.name + (f"/{data.multi_id}" if data.multi_id else ""): data.data
            for data in log.data_list
        }
        self.parameters: dict[str, float] = log.initial_parameters
        self.notes = [SKIPPED_DAMAGE_NOTE] if log.file_corruption else []
        if log.dropouts:
            lost_s = sum(dropout.duration for dropout in log.dropouts) / 1e3
            self.notes.append(f"PX4's logger dropped {lost_s:.2f} s in {len(log.dropouts)} places.")

    def contents(self) -> list[Table]:
        """Return each topic."""
        return [
            Table(topic, max(map(len, data.values()), default=0), list(data))
            for topic, data in self._topics.items()
        ]

    def read(self, topic: str | None, fields: Sequence[str]) -> list[Column]:
        """Return a topic's fields."""
        topic = find_topic(self._path, topic, self._topics)
        return [self._column(topic, field) for field in fields]

    def _column(self, topic: str, field: str) -> Column:
        if field not in self._topics[topic]:
            raise unknown_name_error(f"The topic {topic}", "field", field, self._topics[topic])
        with np.errstate(invalid="ignore"):
            values = self._topics[topic][field].astype(np.float64)
        if not field.startswith("timestamp"):
            return Column(values)
        stray = (values == 0) | (np.abs(values - np.median(values)) > 1e6 * MAX_DURATION_S)
        return Column(np.where(stray, np.nan, values), "us")
