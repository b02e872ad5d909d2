"""Puts one flight into a release that is being built."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from flight.conventions import PERIOD_S
from flight.log import FlightLog, read_log
from flight.log.writer import write_log
from flight.settings import FlightSettings
from pipeline.release.manifest import Exclusion, FlightRecord
from pipeline.release.privacy import NAMES, Removal, Screen
from pipeline.stages.runner import analyse
from pipeline.stages.subject import Subject
from pipeline.system.hashing import SHORT_DIGEST_LENGTH

KINDS = {
    "simulated": "simulated",
    "emulated": "simulated",
    "hardware": "real",
    "imported": "imported",
    "own-loop": "own-loop",
}


@dataclass(frozen=True)
class Offer:
    """A log that was named, or that runs hold. With a `reason`, the user has excluded it."""

    path: Path
    sha256: str
    run_ids: tuple[str, ...] = ()
    reason: str | None = None


@dataclass(frozen=True)
class Included:
    """A flight's entry in the manifest, its row of the index, and its metrics."""

    record: FlightRecord
    row: dict[str, Any]
    metrics: dict[str, float]
    columns: list[str]
    removals: list[Removal]


def config_text(log: FlightLog) -> str:
    """Return a flown log's settings as `fly --config` takes them, or an import's as they are."""
    config = log.metadata.config
    if not log.metadata.source:
        config = {
            k: v for k, v in config.items() if k in (*FlightSettings.model_fields, "waypoints")
        }
    return yaml.safe_dump({"format_version": 1, **config}, sort_keys=False, allow_unicode=True)


def screened(offer: Offer, text_kinds: Collection[str]) -> tuple[FlightLog, str, Screen]:
    """Return a log and its file's name as they may be published, and what that took."""
    screen = Screen(text_kinds)
    log = screen.published(read_log(offer.path))
    return log, screen.free_text(NAMES, "file name", offer.path.stem, stand_in=""), screen


def _flight_id(log: FlightLog, stem: str, sha256: str) -> str:
    label = stem or f"{KINDS[log.metadata.origin]} {log.controller.adapt}"
    words = re.findall("[a-z0-9]+", unicodedata.normalize("NFKD", label).lower()[:60])
    # The end of the name lets a store tell that this is a copy of a flight that it has.
    return "-".join([*words, sha256[:SHORT_DIGEST_LENGTH]])


def add_flight(offer: Offer, folder: Path, text_kinds: Collection[str]) -> Included | Exclusion:
    """Screen a log, run every stage on it, and write it and its config."""
    log, stem, screen = screened(offer, text_kinds)
    metadata, source = log.metadata, log.metadata.source
    flight_id = _flight_id(log, stem, offer.sha256)
    name = str(metadata.config.get("name") or stem or flight_id)
    if offer.reason or not log.samples["valid"].any():
        return Exclusion(name=name, reason=offer.reason or "It has no usable sample.")
    analysis = analyse(Subject(log, log.controller))
    if analysis.failure:
        return Exclusion(name=name, reason=analysis.failure)
    record = FlightRecord(
        id=flight_id,
        log=f"logs/{flight_id}.parquet",
        original_sha256=offer.sha256,
        run_ids=sorted(offer.run_ids),
        source_file=source.file_name if source else None,
        source_sha256=source.sha256 if source else None,
        commands_sha256=source.commands_sha256 if source else None,
        weights_sha256=metadata.config.get("weights_sha256"),
        written_by=metadata.code_version,
    )
    write_log(log, folder / record.log)
    (folder / f"configs/{flight_id}.yaml").write_bytes(config_text(log).encode())
    plant = str(metadata.config.get("plant", ""))
    row = {
        "flight": flight_id,
        "name": name,
        "kind": KINDS[metadata.origin],
        "task": "own loop" if metadata.is_own_loop else str(metadata.config.get("task", "")),
        "plant": f"twin of {plant}" if log.is_twin else plant,
        "adapt": str(metadata.config.get("adapt", "")),
        "duration_s": round(PERIOD_S * len(log.samples), 6),
        "incomplete": metadata.incomplete,
        "abort_reason": metadata.abort_reason or "",
        "notes": str(metadata.config.get("notes", "")),
        "log": record.log,
    }
    return Included(record, row, analysis.metrics, list(log.samples), screen.removals)
