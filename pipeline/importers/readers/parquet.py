"""Parquet tables that other programs wrote."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from flight.errors import InputError
from flight.log.schema import METADATA_KEY
from pipeline.importers.readers.cells import (
    BadCell,
    decimal_mark,
    element_of,
    find_element,
    name_and_unit,
    parse_column,
    with_elements,
)
from pipeline.importers.readers.source import MAX_NESTING, MAX_SAMPLES, SAMPLED_ROWS, Column, Table


def _is_list(kind: Any) -> bool:
    return hasattr(kind, "value_field") and pa.types.is_primitive(kind.value_type)


def _element(column: Any, index: int | None) -> Any:
    """Return one element of each list in a column. The lists may be Parquet's own, or text."""
    if index is None:
        return column
    if _is_list(column.type):
        alone = pc.list_slice(column, index, index + 1, return_fixed_size_list=False)
        firsts = [row[0] if row else None for row in alone.to_pylist()]
        return pa.array(firsts, column.type.value_type)
    return pa.array([element_of(str(cell), index) for cell in column.to_pylist()])


class ParquetSource:
    """A field is a column's name, with dots into structs and `[0]` into lists."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with self._open() as file:
            if METADATA_KEY in (file.schema_arrow.metadata or {}):
                raise InputError(f"{path} is a lipflight log; give it to `lipflight analyze`.")
            self._rows = file.metadata.num_rows
            self._names = [column.path for column in file.schema if not column.max_repetition_level]
            self._lists = [field.name for field in file.schema_arrow if _is_list(field.type)]
        if self._rows > MAX_SAMPLES:
            raise InputError(f"{path} has over {MAX_SAMPLES} rows; split the flight.")

    def contents(self) -> list[Table]:
        """Return the columns."""
        fields = list(self._names)
        with self._open() as file:
            batches = file.iter_batches(SAMPLED_ROWS, columns=self._lists) if self._lists else ()
            for batch in islice(batches, 1):
                for name in self._lists:
                    fields += with_elements(name, pc.max(pc.list_value_length(batch[name])).as_py())
        return [Table(None, self._rows, fields)]

    def read(self, topic: str | None, fields: Sequence[str]) -> list[Column]:
        """Return the named columns."""
        headings = self._names + self._lists
        places = [find_element(self._path, headings, field) for field in fields]
        names = [headings[index] for index, _ in places]
        with self._open() as file:
            table = file.read(sorted(set(names)))
            for _ in range(MAX_NESTING):
                table = table.flatten()
            return [
                self._numbers(name, _element(table[name], element))
                for name, (_, element) in zip(names, places, strict=True)
            ]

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
