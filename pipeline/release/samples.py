"""The samples of all flights as one table, which is what Hugging Face's `datasets` can load."""

from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from flight.log.schema import UNITS
from pipeline.release.manifest import SAMPLES, FlightRecord


def write_samples(folder: Path, flights: Sequence[FlightRecord]) -> None:
    """Write a file for each flight. Unlike the logs, all have the same columns, and name it."""
    schemas = [pq.read_schema(folder / flight.log).remove_metadata() for flight in flights]
    found = pa.unify_schemas(schemas, promote_options="permissive")
    fields = [found.field(name) for name in UNITS if name in found.names]
    (folder / SAMPLES).mkdir()
    for flight in flights:
        log = pq.read_table(folder / flight.log)
        columns = {"flight": pa.repeat(flight.id, len(log))}
        for field in fields:
            logged = log[field.name] if field.name in log.schema.names else pa.nulls(len(log))
            columns[field.name] = logged.cast(field.type)
        path = folder / SAMPLES / f"{flight.id}.parquet"
        pq.write_table(pa.table(columns), path, compression="zstd")
