"""`lipflight compare`."""

from base64 import b64encode
from collections.abc import Sequence
from typing import Any

from flight.errors import InputError, nearest
from pipeline.jobs.outcome import Outcome
from pipeline.options import CompareOptions
from pipeline.reports.comparison import CURVES, Entry, compare, merge_repeats, overlay_figure
from pipeline.reports.flight import render
from pipeline.reports.tables import csv_bytes, frame_rows, printable, table_lines
from pipeline.reports.what_ifs import OVERRIDE, as_flown, overrides_of
from pipeline.stages import ORIGIN_LABELS
from pipeline.stages.certificate import VERDICT_TAG
from pipeline.stages.stage import png
from pipeline.system.files import check_free, write_new
from pipeline.tracking.location import locate_store
from pipeline.tracking.queries import find_flights, read_curve
from pipeline.tracking.run import SHA256_TAG
from pipeline.tracking.store import Store, open_store

MAX_RUNS, MAX_PLOTTED = 2000, 100


def _entry(store: Store, run: Any, with_curves: bool) -> Entry:
    data, run_id = run.data, run.info.run_id
    curves = {
        key: read_curve(store, run_id, key) for key in CURVES if with_curves and key in data.metrics
    }
    entry = Entry(
        run_id,
        run.info.run_name,
        data.tags.get(SHA256_TAG),
        dict(data.params),
        dict(data.metrics),
        curves,
        has_current_verdict=VERDICT_TAG in data.tags,
    )
    return as_flown(entry, overrides_of(entry, data.tags))


def _caveats(entries: Sequence[Entry]) -> list[str]:
    caveats = []
    if any(key.startswith(OVERRIDE) for entry in entries for key in entry.parameters):
        caveats.append(
            "A case with an override_ setting is a what-if. Its figures without a prefix are "
            "those of the controller that flew."
        )
    # A sweep's trial has a verdict too, but no flight.
    flights = [entry for entry in entries if entry.flight and not entry.has_current_verdict]
    if outdated := sum(entry.metrics.get("certified") == 1 for entry in flights):
        caveats.append(
            f"{outdated} of these were certified by an earlier lipflight, without the checks for "
            "coupling and for a gain that varies; analyse them again."
        )
    return caveats


def run_compare(run_ids: Sequence[str], options: CompareOptions) -> Outcome:
    """Compare the named runs, or the flights that a filter finds, or else all flights."""
    check_free(options.out)
    check_free(options.csv)
    with open_store(locate_store()) as store:
        runs = [store.get_run(run_id) for run_id in dict.fromkeys(run_ids)]
        if options.filter or not runs:
            runs += [
                run
                for run in find_flights(store, options.filter or "", MAX_RUNS)
                if run.info.run_id not in run_ids
            ]
        if not runs:
            raise InputError(
                f"No flight in {store.location} matches; check --filter and MLFLOW_TRACKING_URI."
            )
        entries = merge_repeats([_entry(store, run, n < MAX_PLOTTED) for n, run in enumerate(runs)])
        wanted, known = (
            options.metrics.replace(",", " ").split(),
            {k for e in entries for k in e.metrics},
        )
        if missing := [key for key in wanted if key not in known]:
            raise InputError(
                f"No run has the metric {missing[0]!r}; the nearest: "
                f"{nearest(missing[0], known, 3)}."
            )
        comparison = compare(entries, wanted)
        origins = {ORIGIN_LABELS.get(run.data.tags.get("lipflight.origin"), "") for run in runs}
        scope = "; ".join(label for label in sorted(origins) if label)
        files = {"comparison.csv": csv_bytes(comparison.runs)}
        if figure := overlay_figure(comparison):
            files["overlay.png"] = png(figure, scope)
        cases = comparison.cases
        columns = [
            "run_id",
            "name",
            "seed",
            *(key for key in cases.columns[2:] if key in comparison.runs),
        ]
        files["report.html"] = render(
            "comparison.html",
            title=f"Comparison of {len(entries)} runs",
            scope=scope,
            caveats=_caveats(entries),
            cases=[list(cases.columns), *cases.to_numpy().tolist()],
            runs=frame_rows(comparison.runs[columns]),
            image=b64encode(files.get("overlay.png", b"")).decode(),
        )
        for path, name in ((options.out, "report.html"), (options.csv, "comparison.csv")):
            if path:
                write_new(path, files[name])
        # A terminal is narrow, so its cases are columns.
        numbered = cases.assign(case=[str(n + 1) for n in range(len(cases))])
        rows = frame_rows(numbered)
        lines = [
            f"{n}: {cell_text}" for n, cell_text in enumerate(map(printable, cases["case"]), 1)
        ]
        lines += [
            "",
            *table_lines(list(zip(*rows, strict=True)) if len(cases) <= 6 else rows),
            "",
            f"Mean ± standard deviation over runs. {scope}.",
            *_caveats(entries),
        ]
        with store.run(f"compare {len(entries)} runs", "compare") as run:
            run.log_parameters(
                {"runs": [entry.run_id for entry in entries], "filter": options.filter}
            )
            run.log_metrics({"runs": len(entries), "cases": len(cases)})
            run.log_files(files)
            run.describe(lines[: len(cases)])
            metrics = run.metrics()
    report = (
        f"Report: {options.out}"
        if options.out
        else "The report is in the run; --out FILE.html saves it."
    )
    return Outcome(
        run.id, None, metrics, [*lines, report, f"Run: {run.id}", store.location.how_to_browse]
    )
