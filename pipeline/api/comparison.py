"""`lipflight.compare`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from pipeline.api.analysis import AnalysisResult, analyze
from pipeline.api.arguments import given_of
from pipeline.api.results import Figures, Result
from pipeline.options import CompareOptions
from pipeline.reports import comparison as comparing
from pipeline.reports.comparison_report import (
    best_sentence,
    caveats_of,
    comparison_files,
    origins_of,
    overlay_figure,
    save_comparison,
)
from pipeline.reports.entries import Entry, as_flown
from pipeline.reports.flight import analysis_name
from pipeline.reports.tables import as_text
from pipeline.system.files import check_not_existing
from pipeline.tracking.access import Source, is_run_id
from pipeline.tracking.location import locate_store

Flight = AnalysisResult | Source


class ComparisonResult(Result):
    """What `compare` found. In a notebook it shows each case's mean and standard deviation.

    A case is the flights that differ only in their seed.

    Attributes:
        warnings: The sentences that a reader must not miss.
        figures: The matplotlib figure "overlay", of the errors in m/s² over time.

    Examples:
        >>> import lipflight
        >>> logs = [lipflight.fly(adapt="none", duration=10, seed=seed) for seed in (0, 1)]
        >>> result = lipflight.compare(logs)
        >>> result.to_frame()["seed"].tolist(), list(result.figures)
        (['0', '1'], ['overlay'])
    """

    def __init__(self, comparison: comparing.Comparison, filter_text: str | None) -> None:
        self._comparison, self._filter = comparison, filter_text
        self.warnings = caveats_of(comparison)
        figure = overlay_figure(comparison)
        self.figures = Figures(
            {"overlay": lambda: figure} if figure else {}, origins_of(comparison)
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each flight: its case, the settings that differ, and every metric."""
        return self._comparison.runs.copy()

    def _heading(self) -> str:
        about = f"Mean ± standard deviation over seeds. {origins_of(self._comparison)}."
        return f"{best_sentence(self._comparison)} {about}".strip()

    def _shown(self) -> pd.DataFrame:
        return self._comparison.cases


def _entry(result: AnalysisResult) -> Entry:
    """Return an analysis as its run would hold it."""
    analysis, file = result._analysis, result._file
    entry = Entry(
        run_id="",
        name=analysis_name("analyze", file, analysis),
        flight=",".join(analysis.digests),
        parameters={k: as_text(v) for k, v in analysis.parameters.items() if v not in (None, "")},
        metrics=analysis.metrics,
        curves={k: v for one in analysis.found.values() for k, v in one.curves.items()},
        has_current_verdict=True,
        origin=analysis.metadata.origin,
        was_aborted=analysis.metadata.abort_reason is not None,
        given_name=analysis.metadata.config.get("name", ""),
        read_log=file.read if file else None,
    )
    return as_flown(entry, {key: as_text(value) for key, value in analysis.overrides.items()})


def _named(entry: Entry, name: str) -> Entry:
    return replace(entry, name=name, given_name=name) if name else entry


def compare_flights(
    flights: Sequence[tuple[str, Flight]], run_names: Mapping[str, str], options: CompareOptions
) -> comparing.Comparison:
    """Compare flights that are at hand, each after its name, and runs, each named by its id.

    A name may be empty. With neither flights nor runs, the store's flights are compared.
    """
    check_not_existing(options.out)
    check_not_existing(options.csv)
    entries = [
        _named(_entry(flight if isinstance(flight, AnalysisResult) else analyze(flight)), name)
        for name, flight in flights
    ]
    if run_names or options.filter or not flights:
        from pipeline.tracking.comparisons import stored_entries
        from pipeline.tracking.store import read_store

        with read_store(locate_store()) as store:
            stored = stored_entries(store, list(run_names), options.filter)
        entries += [_named(entry, run_names.get(entry.run_id, "")) for entry in stored]
    return comparing.compare(entries, options.metric_keys)


def compare(
    *flights: Flight | Sequence[Flight] | Mapping[str, Flight], **options: Any
) -> ComparisonResult:
    """Put flights side by side.

    Args:
        *flights: Results of `analyze`, run ids, or logs and their paths, which are analysed first;
            or a list of them, or a dict of them by name. With none, all flights in the MLflow
            store are compared.
        **options: The flags of `lipflight compare`: `metrics` to show, an MLflow `filter`, and
            the files `out` (HTML) and `csv` to write.

    Returns:
        The tables and the overlaid curves.

    Raises:
        InputError: A log, a run, the store or a metric is missing, or a file to write exists.
        JobFailed: The store cannot be used.

    Examples:
        >>> import lipflight
        >>> logs = [lipflight.fly(adapt=adapt, duration=20) for adapt in ("none", "hybrid")]
        >>> errors = lipflight.compare(logs).to_frame().set_index("adapt")["rms_model_x"]
        >>> bool(errors["hybrid"] < errors["none"])
        True
    """
    checked = given_of(options).resolve(CompareOptions)
    items: list[tuple[str, Any]] = []
    for given in flights:
        if isinstance(given, Mapping):
            items += [(str(name), item) for name, item in given.items()]
        else:
            listed = given if isinstance(given, list | tuple) else [given]
            items += [("", item) for item in listed]
    comparison = compare_flights(
        [(name, item) for name, item in items if not is_run_id(item)],
        {item: name for name, item in items if is_run_id(item)},
        checked,
    )
    if checked.out or checked.csv:
        save_comparison(comparison_files(comparison), checked.out, checked.csv)
    return ComparisonResult(comparison, checked.filter)
