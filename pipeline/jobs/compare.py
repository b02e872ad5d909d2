"""`lipflight compare`."""

from collections.abc import Sequence

from pipeline.jobs.outcome import Outcome
from pipeline.options import CompareOptions
from pipeline.reports.comparison import compare
from pipeline.reports.comparison_report import comparison_files, comparison_lines, save_comparison
from pipeline.system.files import check_free
from pipeline.tracking.comparisons import record_comparison, stored_entries
from pipeline.tracking.location import locate_store
from pipeline.tracking.store import open_store


def run_compare(run_ids: Sequence[str], options: CompareOptions) -> Outcome:
    """Compare the named runs, or the flights that a filter finds, or else all flights."""
    check_free(options.out)
    check_free(options.csv)
    location = locate_store()
    with open_store(location) as store:
        comparison = compare(stored_entries(store, run_ids, options.filter), options.metric_keys)
        files = comparison_files(comparison)
        save_comparison(files, options.out, options.csv)
        run_id, metrics, report = record_comparison(store, comparison, options.filter, files)
    closing = [f"Report: {options.out or report}", f"Run: {run_id}", location.how_to_browse]
    lines = [*comparison_lines(comparison), "", *closing]
    return Outcome(run_id, None, metrics, lines)
