"""The weights file, and the weights that `fly --weights` names."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

from flight.control.planar import Weights, seeded_weights
from flight.conventions import AXES
from flight.errors import InputError, check_readable
from flight.log import FlightLog, read_log
from flight.log.schema import WeightLists, weights_from_lists
from flight.settings import ControllerSettings
from pipeline.options.config import flag_of
from pipeline.system.files import read_text, sha256, sha256_of
from pipeline.system.log_file import UNSAVED, LogFile
from pipeline.tracking.access import is_run_id
from pipeline.tracking.location import locate_store

FORMAT_VERSION = 1
FILE_NAME = "weights.json"
MAX_BYTES = 50_000_000
# The settings that a flight must share with the weights, and those that it takes over by default.
STRUCTURE_KEYS = ("adapt", "depth", "width", "group_size")
INHERITED_KEYS = (*STRUCTURE_KEYS, "lipschitz", "reference", "delay_s")


class StoredWeights(BaseModel):
    """Raw weights by axis, their controller, and the SHA-256 of the logs that they learned from."""

    format_version: int = FORMAT_VERSION
    controller: ControllerSettings
    weights: WeightLists
    learned_from: list[str] = []

    @property
    def defaults(self) -> dict[str, Any]:
        """The settings that a flight takes over, unless it is given others."""
        return self.controller.model_dump(include=set(INHERITED_KEYS))

    def for_flight(self, settings: ControllerSettings) -> Weights:
        """Return the weights, checked against the settings. A missing axis gets seeded ones."""
        cold, own = seeded_weights(settings), self.controller
        if any(getattr(settings, key) != getattr(own, key) for key in STRUCTURE_KEYS):
            wanted = " ".join(f"{flag_of(k)} {getattr(own, k)}" for k in STRUCTURE_KEYS)
            raise InputError(f"The weights are for {wanted}; leave those options out.")
        try:
            warm = weights_from_lists(self.weights)
        except ValueError:
            warm = {}
        fits = all(
            axis in cold
            and [m.shape for m in layers] == [m.shape for m in cold[axis]]
            and all(np.isfinite(m).all() for m in layers)
            for axis, layers in warm.items()
        )
        if not warm or not fits:
            raise InputError(
                "The weights are not finite, or not of their stated shape; train again."
            )
        return {axis: warm.get(axis, cold[axis]) for axis in AXES}


def final_weights(log: FlightLog, name: str) -> StoredWeights:
    """Return the weights that a flight ended with."""
    if not log.metadata.final_weights:
        raise InputError(f"{name} has no final weights; give an adaptive flight that ended.")
    return StoredWeights(controller=log.controller, weights=log.metadata.final_weights)


def read_weights(path: Path) -> StoredWeights:
    """Read a weights file, a model's folder, or the final weights in a log."""
    if path.is_dir():
        path = next(
            (p for p in (path / FILE_NAME, path / "data" / FILE_NAME) if p.is_file()),
            path / FILE_NAME,
        )
    check_readable(path)
    with path.open("rb") as file:
        is_log = file.read(4) == b"PAR1"
    if is_log:
        return final_weights(read_log(path), str(path))
    try:
        content = json.loads(read_text(path, MAX_BYTES))
        version = int(content["format_version"])
        if version <= FORMAT_VERSION:
            return StoredWeights.model_validate(content)
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(
            f"{path} is not a lipflight weights file of up to {MAX_BYTES // 10**6} MB; give one "
            "that `lipflight train` wrote, or a log. Pickles are never loaded."
        ) from error
    raise InputError(
        f"{path} has weights format {version}, and this lipflight reads up to {FORMAT_VERSION}; "
        "upgrade lipflight."
    )


class WarmStart(NamedTuple):
    """Weights to start from, and the entries of a log's config that say where they came from."""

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
