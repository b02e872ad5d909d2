"""`lipflight release verify` and `diff`. Neither needs a store."""

from io import BytesIO
from pathlib import Path
from typing import Any

from flight.errors import InputError
from pipeline.jobs.outcome import Outcome
from pipeline.release.manifest import METRICS, Release, open_release
from pipeline.reports.tables import printable

Metrics = dict[str, dict[str, float]]


def verify(release: Release) -> Outcome:
    """Check every file against the manifest. The outcome is a failure if any differs."""
    differences = release.differences()
    lines = [printable(f"{kind}: {name}") for kind, names in differences.items() for name in names]
    counts = {"files": len(release.manifest.files)} | {k: len(v) for k, v in differences.items()}
    if differences["changed"] or differences["missing"] or differences["extra"]:
        failure = f"{release.path} is not as it was released."
        if any(map(release.is_lfs_pointer, differences["changed"])):
            failure += " Git has not fetched its large files; run `git lfs pull` in it."
        return Outcome(None, None, counts, lines, failure)
    lines.append(f"All {counts['files']} files are as released.")
    return Outcome(None, None, counts, [*lines, f"SHA-256 of the manifest: {release.digest}"])


def released_metrics(release: Release) -> Metrics:
    """Return each flight's metrics."""
    import pandas as pd

    try:
        table = pd.read_parquet(BytesIO(release.read(METRICS))).set_index("flight").astype(float)
        return {one.id: table.loc[one.id].dropna().to_dict() for one in release.manifest.flights}
    except (ValueError, KeyError, OSError) as error:
        raise InputError(
            f"{METRICS} in {release.path} is damaged; get the release again."
        ) from error


def run_release_verify(path: Path) -> Outcome:
    """Hash every file again."""
    with open_release(path) as release:
        return verify(release)


def _changes(kind: str, old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    keys = sorted(key for key in {*old, *new} if old.get(key) != new.get(key))
    return [f"{kind} {key}: {old.get(key, 'none')} -> {new.get(key, 'none')}" for key in keys]


def run_release_diff(old_path: Path, new_path: Path) -> Outcome:
    """Say what changed from one version to another."""
    with open_release(old_path) as old, open_release(new_path) as new:
        if broken := next((one for one in map(verify, (old, new)) if one.failure), None):
            return broken
        before, after = released_metrics(old), released_metrics(new)
    first, second = old.manifest, new.manifest
    facts = [
        one.about.model_dump() | {"lipflight": one.code_version} | one.packages
        for one in (first, second)
    ]
    lines = _changes("changed", *facts)
    exclusions = [{one.name: one.reason for one in m.excluded} for m in (first, second)]
    lines += _changes("exclusion of", *exclusions)
    # A flight is matched by the SHA-256 of its original log, since its id may have changed.
    old_ids, new_ids = ({f.original_sha256: f.id for f in m.flights} for m in (first, second))
    added = sorted(new_ids[key] for key in new_ids.keys() - old_ids.keys())
    removed = sorted(old_ids[key] for key in old_ids.keys() - new_ids.keys())
    lines += [f"added flight {name}" for name in added]
    lines += [f"removed flight {name}" for name in removed]
    metric_lines = []
    for was, now in sorted((old_ids[key], new_ids[key]) for key in old_ids.keys() & new_ids.keys()):
        if was != now:
            lines.append(f"renamed flight {was} -> {now}")
        metric_lines += _changes(f"metric of {now},", before[was], after[now])
    shared = sorted(first.files.keys() & second.files.keys())
    lines += metric_lines + [
        f"changed file {name}" for name in shared if first.files[name] != second.files[name]
    ]
    counts = {
        "flights_added": len(added),
        "flights_removed": len(removed),
        "metrics_changed": len(metric_lines),
    }
    return Outcome(
        None, None, counts, list(map(printable, lines)) or ["The releases are the same."]
    )
