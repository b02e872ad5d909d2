"""Parquet tables that other programs wrote."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from flight.errors import InputError
from flight.log.schema import METADATA_KEY
from pipeline.importers.readers.cells import BadCell, decimal_mark, parse_column
from pipeline.importers.readers.headings import find_heading, name_and_unit
from pipeline.importers.readers.source import MAX_NESTING, MAX_SAMPLES, Column, Table


class ParquetSource:
    """A field is a column's name, with dots into structs."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with self._open() as file:
            if METADATA_KEY in (file.schema_arrow.metadata or {}):
                raise InputError(f"{path} is a lipflight log; give it to `lipflight analyze`.")
            self._rows = file.metadata.num_rows
            self._names = [column.path for column in file.schema if not column.max_repetition_level]
        if self._rows > MAX_SAMPLES:
            raise InputError(f"{path} has over {MAX_SAMPLES} rows; split the flight.")

    def contents(self) -> list[Table]:
        """Return the columns."""
        return [Table(None, self._rows, self._names)]

    def read(self, topic: str | None, fields: Sequence[str]) -> list[Column]:
        """Return the named columns."""
        names = [self._names[find_heading(self._path, self._names, field)] for field in fields]
        with self._open() as file:
            table = file.read(sorted(set(names)))
            for _ in range(MAX_NESTING):
                table = table.flatten()
            return [self._numbers(name, table[name]) for name in names]

    @contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            with pq.ParquetFile(self._path) as file:
                yield file
        except InputError:
            raise
        except (pa.ArrowException, OSError, KeyError, ValueError) as error:
            raise InputError(f"{self._path} is damaged or cut short; export it again.") from error

    def _numbers(self, name: str, column: Any) -> Column:
        kind, unit = column.type, name_and_unit(name)[1]
        if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
            column, unit = column.cast(pa.int64()), kind.unit
        elif not (pa.types.is_primitive(kind) or pa.types.is_decimal(kind)):
            cells = [str(cell) for cell in column.to_pylist()]
            try:
                return Column(parse_column(cells, decimal_mark(cells) or "."), unit)
            except BadCell as bad:
                raise InputError(
                    f"{self._path}, row {bad.row + 1}: {name} is {cells[bad.row][:40]!r}, not a "
                    "number; map another column."
                ) from None
        return Column(np.asarray(column.cast(pa.float64(), safe=False).to_numpy()), unit)
