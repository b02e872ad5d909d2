"""Builds a release: screens and analyses each log, and writes the tables and documents.

The release is written to a hidden folder and renamed at the end, so a failure leaves nothing. With
the same software, the same inputs give the same bytes.
"""

import json
import platform
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import yaml

from flight.conventions import PERIOD_S
from flight.errors import InputError
from flight.log import FlightLog, read_log
from flight.log.files import publish, write_log
from flight.log.schema import UNITS
from flight.settings import FlightSettings
from flight.version import code_version
from pipeline.release import documents
from pipeline.release.manifest import (
    INDEX,
    MANIFEST,
    MANIFEST_DIGEST,
    METRICS,
    SAMPLES,
    About,
    Exclusion,
    FileRecord,
    FlightRecord,
    Manifest,
    digest_line,
    folder_members,
    write_archive,
)
from pipeline.release.privacy import NAMES, PrivacyFilter, Removal
from pipeline.reports.tables import csv_bytes
from pipeline.stages.runner import analyse
from pipeline.stages.subject import Subject
from pipeline.system.files import (
    SHORT_DIGEST_LENGTH,
    creating_folder,
    scratch_beside,
    sha256,
    sha256_of,
)
from pipeline.system.progress import progress
from pipeline.system.workers import ordered_map

# The kind of a flight in a release, by its log's origin.
KINDS = {
    "simulated": "simulated",
    "emulated": "simulated",
    "hardware": "real",
    "imported": "imported",
    "own-loop": "own-loop",
}

# The manifest records the versions of these, since the metrics or the files' bytes depend on them.
PACKAGES = ("numba", "numpy", "pandas", "pyarrow", "scikit-learn", "scipy")
Removals = dict[str, list[Removal]]


@dataclass(frozen=True)
class CandidateLog:
    """A log for the release, and the runs that hold it. With a `reason`, the user excluded it."""

    path: Path
    sha256: str
    run_ids: tuple[str, ...] = ()
    reason: str | None = None


@dataclass(frozen=True)
class _IncludedFlight:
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


def screened(
    candidate: CandidateLog, text_kinds: Collection[str]
) -> tuple[FlightLog, str, PrivacyFilter]:
    """Return a log and its file's stem as they may be published, and the screen that was used."""
    screen = PrivacyFilter(text_kinds)
    log = screen.published(read_log(candidate.path))
    return log, screen.free_text(NAMES, "file name", candidate.path.stem, placeholder=""), screen


def _flight_id(log: FlightLog, stem: str, sha256: str) -> str:
    label = stem or f"{KINDS[log.metadata.origin]} {log.controller.adapt}"
    words = re.findall("[a-z0-9]+", unicodedata.normalize("NFKD", label).lower()[:60])
    # By the digest at the end, a store recognises a copy of a flight that it has already.
    return "-".join([*words, sha256[:SHORT_DIGEST_LENGTH]])


def _add_flight(
    candidate: CandidateLog, folder: Path, text_kinds: Collection[str]
) -> _IncludedFlight | Exclusion:
    """Screen a log, run every stage on it, and write it and its config."""
    log, stem, screen = screened(candidate, text_kinds)
    metadata, source = log.metadata, log.metadata.source
    flight_id = _flight_id(log, stem, candidate.sha256)
    name = str(metadata.config.get("name") or stem or flight_id)
    if candidate.reason or not log.samples["valid"].any():
        return Exclusion(name=name, reason=candidate.reason or "It has no usable sample.")
    analysis = analyse(Subject(log, log.controller))
    if analysis.failure:
        return Exclusion(name=name, reason=analysis.failure)
    record = FlightRecord(
        id=flight_id,
        log=f"logs/{flight_id}.parquet",
        original_sha256=candidate.sha256,
        run_ids=sorted(candidate.run_ids),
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
    return _IncludedFlight(record, row, analysis.metrics, list(log.samples), screen.removals)


def _write_samples(folder: Path, flights: Sequence[FlightRecord]) -> None:
    """Write the samples as one table, with a file for each flight, for Hugging Face's `datasets`.

    Unlike the logs, these files all have the same columns, and a column `flight`.
    """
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


def archive_of(folder: Path) -> Path:
    """Return where a release's archive lies."""
    return folder.with_name(f"{folder.name}.zip")


def _list_files(manifest: Manifest, folder: Path) -> None:
    """Add the folder's files to the manifest. Only the new ones are hashed."""
    known = manifest.files
    manifest.files = {
        name: known.get(name) or FileRecord(sha256=sha256(folder / name), bytes=size)
        for name, (size, _) in sorted(folder_members(folder).items())
    }


def _write_tables_and_documents(
    folder: Path, about: About, included: list[_IncludedFlight], excluded: list[Exclusion]
) -> Manifest:
    manifest = Manifest(
        about=about,
        code_version=code_version(),
        packages={"python": platform.python_version()} | {name: version(name) for name in PACKAGES},
        flights=[flight.record for flight in included],
        excluded=sorted(excluded, key=lambda one: (one.name, one.reason)),
    )
    index = pd.DataFrame([flight.row for flight in included])
    metrics = pd.DataFrame([flight.metrics for flight in included]).sort_index(axis=1)
    tables = {INDEX: index, METRICS: pd.concat([index["flight"], metrics], axis=1)}
    for name, table in tables.items():
        table.to_parquet(folder / name, index=False)
        (folder / name).with_suffix(".csv").write_bytes(csv_bytes(table))
    _write_samples(folder, manifest.flights)
    columns = [name for name in UNITS if any(name in flight.columns for flight in included)]
    (folder / "README.md").write_bytes(documents.card(manifest, index, columns))
    (folder / "CITATION.cff").write_bytes(documents.citation_file(about))
    _list_files(manifest, folder)
    metadata = json.dumps(documents.croissant(manifest, tables), indent=2)
    (folder / "croissant.json").write_bytes(f"{metadata}\n".encode())
    _list_files(manifest, folder)
    content = f"{manifest.model_dump_json(indent=2)}\n".encode()
    (folder / MANIFEST).write_bytes(content)
    (folder / MANIFEST_DIGEST).write_bytes(digest_line(sha256_of(content)))
    return manifest


def build_release(
    candidates: Sequence[CandidateLog],
    excluded: Sequence[Exclusion],
    about: About,
    target: Path,
    archive: bool,
    text_kinds: Sequence[str],
) -> tuple[Manifest, Removals]:
    """Write a release. Return its manifest, and what was left out of each flight."""
    # Unlike `new_folder`, this keeps the scratch folder until the archive has been moved out too.
    with scratch_beside(target) as scratch:
        draft = Path(scratch) / "release"
        for name in ("logs", "configs"):
            (draft / name).mkdir(parents=True)
        included, left_out = [], list(excluded)
        with progress(f"Analysing {len(candidates)} flights", len(candidates)) as show:
            add = partial(_add_flight, folder=draft, text_kinds=text_kinds)
            for done, result in enumerate(ordered_map(add, candidates, len(candidates)), 1):
                if isinstance(result, _IncludedFlight):
                    included.append(result)
                else:
                    left_out.append(result)
                show(done)
        if not included:
            raise InputError(f"Every flight was excluded ({left_out[0].reason}); give others.")
        included.sort(key=lambda flight: flight.record.id)
        manifest = _write_tables_and_documents(draft, about, included, left_out)
        if archive:
            write_archive(draft, archive_of(draft))
        with creating_folder(target):
            # This fails if another release has appeared there meanwhile.
            draft.rename(target)
        if archive:
            publish(archive_of(draft), archive_of(target))
    return manifest, {one.record.id: one.removals for one in included if one.removals}
