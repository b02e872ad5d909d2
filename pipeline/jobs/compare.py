"""`lipflight compare`."""

from collections.abc import Sequence

from pipeline.api.comparison import compare_flights
from pipeline.jobs.outcome import Outcome, print_now
from pipeline.options import CompareOptions
from pipeline.reports.comparison_report import comparison_files, comparison_lines, save_comparison
from pipeline.tracking.access import try_to_record
from pipeline.tracking.comparisons import record_comparison
from pipeline.tracking.location import locate_store


def run_compare(run_ids: Sequence[str], options: CompareOptions) -> Outcome:
    """Compare the named runs, or the flights that a filter finds, or else all flights."""
    comparison = compare_flights([], dict.fromkeys(run_ids, ""), options)
    location = locate_store()
    print_now(comparison_lines(comparison))
    files = comparison_files(comparison)
    save_comparison(files, options.out, options.csv)
    recorded, unrecorded = try_to_record(
        location, lambda store: record_comparison(store, comparison, options.filter, files)
    )
    if recorded is None:
        counts = {"cases": len(comparison.cases), "runs": len(comparison.entries)}
        return Outcome(
            None, None, counts, [f"Report: {options.out}"] if options.out else [], unrecorded
        )
    closing = [f"Report: {options.out or recorded.report}", f"Run: {recorded.run_id}"]
    return Outcome(recorded.run_id, None, recorded.metrics, ["", *closing, location.how_to_browse])
