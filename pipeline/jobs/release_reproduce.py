"""`lipflight release reproduce`: analyses a release's flights again, and compares the metrics.

A metric that differs is computed once more, by the methods of earlier versions of lipflight. If one
of them gives the released value, the metric counts as corrected, which is no failure.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import pandas as pd

from analysis.gain import GainResult
from analysis.gain.estimate import bound_gain
from analysis.gain.legacy import identify_each_axis, legacy_metrics
from analysis.identification.model import VehicleModel
from flight.version import code_version
from pipeline.jobs.outcome import Outcome, join_failures
from pipeline.jobs.release_check import released_metrics, verify
from pipeline.release.documents import ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE
from pipeline.release.manifest import Manifest, Release, open_release
from pipeline.reports.tables import csv_bytes, printable
from pipeline.stages.findings import Analysis
from pipeline.stages.runner import analyse
from pipeline.stages.subject import Subject
from pipeline.system.errors import StoreFailed
from pipeline.system.log_file import LogFile
from pipeline.system.progress import progress
from pipeline.system.workers import ordered_map
from pipeline.tracking.analyses import record_analysis
from pipeline.tracking.location import Location, locate_store
from pipeline.tracking.store import Store, open_store

CORRECTION = (
    "one model of both axes now serves every stage, and γ is bounded at its worst time and "
    "amplitude, only where the flight is evidence enough"
)

SHOWN_MISMATCHES = 50
NOT_RECORDED = (
    "Nothing was recorded, as the store would lie inside the release. To keep the runs, start this "
    "from another folder."
)
COLUMNS = ["flight", "metric", "released", "now", "agrees", "run_id", "corrected"]


class _MetricCheck(NamedTuple):
    """One metric of one flight. `now` is NaN if the present method gives none."""

    metric: str
    released: float
    now: float
    agrees: bool
    corrected: bool
    """Whether it differs, but an earlier method gives the released value from this log."""


def _agrees(released: float, value: float) -> bool:
    return abs(value - released) <= RELATIVE_TOLERANCE * abs(released) + ABSOLUTE_TOLERANCE


class _LegacySubject(Subject):
    """A flight as earlier versions analysed it: each axis alone, and γ with fewer checks."""

    @cached_property
    def models(self) -> VehicleModel:
        assert self.known_models is not None
        alone = identify_each_axis(self.log)
        return replace(self.known_models, found=alone.found, skipped=alone.skipped)

    @cached_property
    def gain(self) -> GainResult:
        return bound_gain(self.log, self.settings, self.models)


def _earlier_metrics(subject: Subject) -> list[dict[str, float]]:
    """Return what each earlier method gives."""
    legacy = _LegacySubject(subject.log, subject.settings, known_models=subject.models)
    return [analyse(legacy).metrics, legacy_metrics(subject.log, legacy.models)]


def _check_metrics(
    subject: Subject, released: Mapping[str, float], now: Mapping[str, float]
) -> list[_MetricCheck]:
    """Return a row for each released metric."""
    different = {
        key for key, value in released.items() if not _agrees(value, now.get(key, math.nan))
    }
    earlier = _earlier_metrics(subject) if different else []
    return [
        _MetricCheck(
            key,
            value,
            now.get(key, math.nan),
            agrees=key not in different,
            corrected=key in different
            and any(_agrees(value, one.get(key, math.nan)) for one in earlier),
        )
        for key, value in released.items()
    ]


def _copies(release: Release, folder: Path) -> Iterator[Path]:
    for flight in release.manifest.flights:
        release.copy(flight.log, folder / f"{flight.id}.parquet")
        yield folder / f"{flight.id}.parquet"


def _evaluate(job: tuple[Path, dict[str, float]]) -> tuple[LogFile, Analysis, list[_MetricCheck]]:
    path, released = job
    file = LogFile.at(path)
    subject = Subject.of([file])
    analysis = analyse(subject).with_figures_drawn()
    return file, analysis, _check_metrics(subject, released, analysis.metrics)


def _listed(heading: str, rows: pd.DataFrame) -> list[str]:
    lines = [heading] if len(rows) else []
    for row in rows[:SHOWN_MISMATCHES].itertuples():
        now = "left out" if math.isnan(row.now) else f"{row.now:.6g}"
        lines.append(
            printable(f"  {row.flight}, {row.metric}: released {row.released:.6g}, now {now}")
        )
    return lines


def _summary(table: pd.DataFrame, manifest: Manifest) -> list[str]:
    corrected = table[table["corrected"]]
    lines = _listed(f"These differ because the method was corrected ({CORRECTION}):", corrected)
    lines += _listed(
        "These differ for no known reason:", table[~table["agrees"] & ~table["corrected"]]
    )
    withdrawn = corrected[(corrected["metric"] == "certified") & (corrected["released"] == 1)]
    if len(withdrawn):
        lines.append(printable(f"! No longer certified: {', '.join(withdrawn['flight'])}."))
    lines.append(
        f"{table['agrees'].sum()} of {len(table)} metrics of {len(manifest.flights)} flights agree "
        f"within {RELATIVE_TOLERANCE:.1%} plus {ABSOLUTE_TOLERANCE:g}."
    )
    if len(corrected):
        lines.append(f"{len(corrected)} more agree with the earlier method, which was run again.")
    if manifest.code_version != code_version():
        made = f"It was made by lipflight {manifest.code_version}, and this is {code_version()}."
        lines.append(printable(made))
    return lines


def _compare(release: Release, store: Store | None) -> pd.DataFrame:
    """Analyse each flight, and record that if there is a store."""
    manifest, released, rows = release.manifest, released_metrics(release), []
    count = len(manifest.flights)
    with TemporaryDirectory() as folder, progress(f"Reproducing {count} flights", count) as show:
        wanted = (released[one.id] for one in manifest.flights)
        jobs = zip(_copies(release, Path(folder)), wanted, strict=True)
        results = zip(manifest.flights, ordered_map(_evaluate, jobs, count), strict=True)
        for done, (flight, (file, analysis, checks)) in enumerate(results, 1):
            row = {"flight": flight.id, "run_id": ""}
            if store:
                name = f"analyze {flight.id}"
                row["run_id"] = record_analysis(store, "analyze", name, file, analysis).run_id
            file.path.unlink()
            rows += [row | check._asdict() for check in checks]
            show(done)
    return pd.DataFrame(rows, columns=COLUMNS).astype({"agrees": bool, "corrected": bool})


def _outcome(table: pd.DataFrame, manifest: Manifest) -> Outcome:
    wrong = int((~table["agrees"] & ~table["corrected"]).sum())
    counts = {
        "flights": len(manifest.flights),
        "metrics_compared": len(table),
        "metrics_different": wrong,
        "metrics_corrected": int(table["corrected"].sum()),
    }
    failure = f"{wrong} metrics differ." if wrong else None
    return Outcome(None, None, counts, _summary(table, manifest), failure)


def _recorded(release: Release, location: Location) -> Outcome:
    """Compare the metrics, and record that as a run, with a further run for each flight."""
    about = release.manifest.about
    with (
        open_store(location) as store,
        store.run(f"reproduce {about.title} {about.version}"[:250], "release") as run,
    ):
        table = _compare(release, store)
        outcome = _outcome(table, release.manifest)
        run.set_tags({"lipflight.manifest_sha256": release.digest})
        run.log_metrics(outcome.metrics)
        run.log_files({"comparison.csv": csv_bytes(table)})
        run.describe(outcome.lines)
        run.failed = outcome.failure is not None
    failure = outcome.failure and f"{outcome.failure} The run's comparison.csv lists all."
    lines = [*outcome.lines, f"Run: {run.id}", location.how_to_browse]
    return replace(outcome, run_id=run.id, lines=lines, failure=failure)


def _would_create_store_in(release: Release, location: Location) -> bool:
    database = location.database
    if database is None or database.exists():
        return False
    return database.resolve().is_relative_to(release.path.resolve())


def run_release_reproduce(path: Path) -> Outcome:
    """Verify a release, run every stage on each flight, and compare every metric."""
    location, notes, unrecorded = locate_store(), [], None
    with open_release(path) as release:
        if (verified := verify(release)).failure:
            return verified
        if _would_create_store_in(release, location):
            notes.append(NOT_RECORDED)
        else:
            try:
                return _recorded(release, location)
            except StoreFailed as error:
                unrecorded = str(error)
        outcome = _outcome(_compare(release, None), release.manifest)
    failure = join_failures(outcome.failure, unrecorded)
    return replace(outcome, lines=[*outcome.lines, *notes], failure=failure)
