"""Builds a release beside its place, and moves it there whole."""

import json
import platform
from collections.abc import Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from flight.errors import InputError
from flight.log.schema import UNITS
from flight.log.writer import publish
from flight.version import code_version
from pipeline.release import documents
from pipeline.release.container import digest_line, folder_members, write_archive
from pipeline.release.flights import Included, Offer, add_flight
from pipeline.release.manifest import (
    INDEX,
    MANIFEST,
    MANIFEST_DIGEST,
    METRICS,
    About,
    Exclusion,
    FileRecord,
    Manifest,
)
from pipeline.release.privacy import Removal
from pipeline.release.samples import write_samples
from pipeline.reports.tables import csv_bytes
from pipeline.system.hashing import sha256, sha256_of
from pipeline.system.progress import progress
from pipeline.system.workers import ordered_map

# Those that the numbers or the bytes depend on.
PACKAGES = ("numba", "numpy", "pandas", "pyarrow", "scikit-learn", "scipy")
Removals = dict[str, list[Removal]]


def archive_of(folder: Path) -> Path:
    """Return where a release's archive lies."""
    return folder.with_name(f"{folder.name}.zip")


def _list_files(manifest: Manifest, folder: Path) -> None:
    known = manifest.files
    manifest.files = {
        name: known.get(name) or FileRecord(sha256=sha256(folder / name), bytes=size)
        for name, (size, _) in sorted(folder_members(folder).items())
    }


def _describe(
    folder: Path, about: About, included: list[Included], excluded: list[Exclusion]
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
    write_samples(folder, manifest.flights)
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
    offers: Sequence[Offer],
    excluded: Sequence[Exclusion],
    about: About,
    target: Path,
    archive: bool,
    text_kinds: Sequence[str],
) -> tuple[Manifest, Removals]:
    """Write a release. Return its manifest, and what was left out of each flight."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".lipflight-draft-", dir=target.parent) as workshop:
        draft = Path(workshop) / "release"
        for name in ("logs", "configs"):
            (draft / name).mkdir(parents=True)
        included, left_out = [], list(excluded)
        with progress(f"Analysing {len(offers)} flights", len(offers)) as show:
            add = partial(add_flight, folder=draft, text_kinds=text_kinds)
            for done, result in enumerate(ordered_map(add, offers, len(offers)), 1):
                if isinstance(result, Included):
                    included.append(result)
                else:
                    left_out.append(result)
                show(done)
        if not included:
            raise InputError(f"Every flight was excluded ({left_out[0].reason}); give others.")
        included.sort(key=lambda flight: flight.record.id)
        manifest = _describe(draft, about, included, left_out)
        if archive:
            write_archive(draft, archive_of(draft))
        try:
            # This fails if another release has appeared there meanwhile.
            draft.rename(target)
        except OSError as error:
            raise InputError(f"Cannot create {target} ({error.strerror}); change --out.") from error
        if archive:
            publish(archive_of(draft), archive_of(target))
    return manifest, {one.record.id: one.removals for one in included if one.removals}
