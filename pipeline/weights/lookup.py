"""Finds the weights that `fly --weights` names."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from flight.log import FlightLog
from pipeline.system.hashing import sha256, sha256_of
from pipeline.system.log_file import UNSAVED, LogFile
from pipeline.tracking.location import locate_store
from pipeline.tracking.sources import is_run_id
from pipeline.weights.stored import StoredWeights, final_weights, read_weights


class WarmStart(NamedTuple):
    """The weights, and what the log records of where they came from."""

    stored: StoredWeights
    lineage: dict[str, str]


def find_weights(source: str | FlightLog) -> WarmStart:
    """Return the weights of a model's URI, a run, a log, a weights file or a model's folder."""
    if isinstance(source, FlightLog):
        stored = final_weights(source, "The log")
        lineage = {"weights": UNSAVED.name, "weights_file_sha256": LogFile.of(source).sha256}
    elif source.startswith(("models:/", "runs:/")) or is_run_id(source):
        from pipeline.tracking.models import fetch_weights
        from pipeline.tracking.store import read_store

        with read_store(locate_store()) as store, TemporaryDirectory() as folder:
            path, found = fetch_weights(store, source, Path(folder))
            stored = read_weights(path)
        lineage = {"weights": source, **found}
    else:
        path = Path(source).expanduser()
        stored, lineage = read_weights(path), {"weights": path.name}
        if path.is_file():
            lineage["weights_file_sha256"] = sha256(path)
    lineage["weights_sha256"] = sha256_of(stored.model_dump_json(include={"weights"}).encode())
    return WarmStart(stored, lineage)
