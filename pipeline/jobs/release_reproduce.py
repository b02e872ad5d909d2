"""`lipflight release reproduce`."""

import math
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from flight.log import read_log
from flight.version import code_version
from pipeline.jobs.analyze import Analysis, Found
from pipeline.jobs.release_check import released_metrics, verify
from pipeline.outcome import Outcome
from pipeline.progress import progress
from pipeline.release.container import Release, open_release
from pipeline.release.documents import ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE
from pipeline.tables import csv_bytes, printable
from pipeline.tracking.location import locate_store
from pipeline.tracking.store import open_store
from pipeline.workers import ordered_map

SHOWN_MISMATCHES = 50


def _copies(release: Release, folder: Path) -> Iterator[Path]:
    for flight in release.manifest.flights:
        release.copy(flight.log, folder / f"{flight.id}.parquet")
        yield folder / f"{flight.id}.parquet"


def _evaluate(path: Path) -> tuple[Analysis, Found]:
    log = read_log(path)
    analysis = Analysis(log, path, log.controller)
    return analysis, analysis.evaluate(quiet=True)


def run_release_reproduce(path: Path) -> Outcome:
    """Verify a release, run every stage on each flight, and compare every metric."""
    with open_release(path) as release:
        if (verified := verify(release)).failure:
            return verified
        manifest, released, rows = release.manifest, released_metrics(release), []
        about, count = manifest.about, len(manifest.flights)
        with (
            open_store(locate_store()) as store,
            store.run(f"reproduce {about.title} {about.version}"[:250], "release") as run,
            TemporaryDirectory() as folder,
            progress(f"Reproducing {count} flights", count) as show,
        ):
            results = ordered_map(_evaluate, _copies(release, Path(folder)), count)
            for done, (flight, (analysis, found)) in enumerate(
                zip(manifest.flights, results, strict=True), 1
            ):
                again = analysis.record(store, "analyze", f"analyze {flight.id}", found)
                (Path(folder) / f"{flight.id}.parquet").unlink()
                for key, value in released[flight.id].items():
                    now = again.metrics.get(key, math.nan)
                    agrees = (
                        abs(now - value) <= RELATIVE_TOLERANCE * abs(value) + ABSOLUTE_TOLERANCE
                    )
                    rows.append((flight.id, key, value, now, agrees, again.run_id))
                show(done)
            table = pd.DataFrame(
                rows, columns=["flight", "metric", "released", "now", "agrees", "run_id"]
            )
            wrong = [row for row in rows if not row[4]]
            counts = {
                "flights": count,
                "metrics_compared": len(rows),
                "metrics_different": len(wrong),
            }
            lines = [
                printable("{}, {}: released {:.6g}, now {:.6g}".format(*row))
                for row in wrong[:SHOWN_MISMATCHES]
            ]
            lines.append(
                f"{len(rows) - len(wrong)} of {len(rows)} metrics of {count} flights agree within "
                f"{RELATIVE_TOLERANCE:.1%} plus {ABSOLUTE_TOLERANCE:g}."
            )
            if manifest.code_version != code_version():
                lines.append(
                    printable(
                        f"It was made by lipflight {manifest.code_version}, and this is "
                        f"{code_version()}."
                    )
                )
            run.set_tags({"lipflight.manifest_sha256": release.digest})
            run.log_metrics(counts)
            run.log_files({"comparison.csv": csv_bytes(table)})
            run.describe(lines)
            run.failed = bool(wrong)
    failure = f"{len(wrong)} metrics differ; the run's comparison.csv lists all." if wrong else None
    return Outcome(
        run.id, None, counts, [*lines, f"Run: {run.id}", store.location.how_to_browse], failure
    )
