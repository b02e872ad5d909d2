"""A comparison in words, as a page and as a spreadsheet."""

from pathlib import Path
from typing import Any

from pipeline.reports.comparison import PREDICTED_FOR, Comparison
from pipeline.reports.entries import OVERRIDE
from pipeline.reports.overlay import overlaid_signals, overlay_figure
from pipeline.reports.pages import render_with_charts
from pipeline.reports.ranking import best_sentence, ranking_chart
from pipeline.reports.tables import cell, counted, csv_bytes, frame_rows, printable, table_lines
from pipeline.stages.charts import chart_of
from pipeline.stages.figures import ORIGIN_LABELS, png
from pipeline.stages.metric_names import METRICS, split_axis
from pipeline.system.files import write_new

# A terminal is narrow, so up to this many cases are shown as columns.
MAX_CASE_COLUMNS = 6
# A page has a table for each so many cases, and so never scrolls sideways.
CASES_IN_A_TABLE = 4
OTHER_ROWS = {
    "runs": "Flights",
    "falls": "Falls of the pendulum",
    PREDICTED_FOR: "The controller of that prediction",
}


def scope_of(comparison: Comparison) -> str:
    """Say which kinds of flight are compared."""
    origins = {entry.origin for entry in comparison.entries} & ORIGIN_LABELS.keys()
    return "; ".join(sorted(ORIGIN_LABELS[origin] for origin in origins))


def caveats_of(comparison: Comparison) -> list[str]:
    """Return what a reader could mistake."""
    entries, caveats = comparison.entries, []
    if any(key.startswith(OVERRIDE) for entry in entries for key in entry.parameters):
        caveats.append(
            "A case with an override_ setting is a what-if. Its figures without a prefix are "
            "those of the controller that flew."
        )
    if split := sum(len(case.flights) for case in comparison.groups if case.is_split):
        caveats.append(
            f"{split} flights have the same recorded settings, and some share a seed, yet their "
            "samples differ. Something that was not recorded may differ too, so they are not all "
            "averaged. To average repeats of a real flight, give each another --seed."
        )
    if repeats := sum(len(case.repeats) for case in comparison.groups):
        caveats.append(
            f"{counted(repeats, 'run')} gave the very same flight as another, and each such flight "
            "counts once. To see how much a result varies, give each flight another --seed."
        )
    # A sweep's trial has a verdict too, but no flight.
    flights = [entry for entry in entries if entry.flight and not entry.has_current_verdict]
    if outdated := sum(entry.metrics.get("certified") == 1 for entry in flights):
        caveats.append(
            f"{outdated} of these were certified by an earlier lipflight, without the checks for "
            "coupling and for a gain that varies; analyse them again."
        )
    return caveats


def case_lines(comparison: Comparison) -> list[str]:
    """Return a numbered line for each case."""
    return [f"{n}: {printable(case)}" for n, case in enumerate(comparison.cases["case"], 1)]


def comparison_lines(comparison: Comparison) -> list[str]:
    """Return the comparison for a terminal."""
    cases = comparison.cases
    rows = frame_rows(cases.assign(case=[str(n + 1) for n in range(len(cases))]))
    best = best_sentence(comparison)
    return [
        *([printable(best), ""] if best else []),
        *case_lines(comparison),
        "",
        *table_lines(list(zip(*rows, strict=True)) if len(cases) <= MAX_CASE_COLUMNS else rows),
        "",
        f"Mean ± standard deviation over seeds. {scope_of(comparison)}.",
        *(f"! {caveat}" for caveat in caveats_of(comparison)),
    ]


def _title(key: str) -> str:
    """Return a metric in words."""
    name, axis = split_axis(key.removeprefix(OVERRIDE))
    if name not in METRICS:
        return ""
    unit, meaning = METRICS[name]
    title = meaning[0].upper() + meaning[1:] if meaning[0].isascii() else meaning
    title += f", on {axis}" if axis else ""
    title += f" ({unit})" if unit else ""
    return f"What-if: {title}" if key.startswith(OVERRIDE) else title


def _case_blocks(comparison: Comparison) -> list[dict[str, Any]]:
    """Return tables with a column for each case, and a row for each metric."""
    blocks = []
    for start in range(0, len(comparison.cases), CASES_IN_A_TABLE):
        cases = comparison.cases[start : start + CASES_IN_A_TABLE]
        names = [f"{index + 1}: {name}" for index, name in cases["case"].items()]
        rows = [
            (OTHER_ROWS[key], "", cells) if key in OTHER_ROWS else (_title(key), key, cells)
            for key, cells in cases.drop(columns="case").to_dict("list").items()
        ]
        blocks.append({"names": names, "rows": rows})
    return blocks


def _run_rows(comparison: Comparison) -> list[dict[str, Any]]:
    numbers = {case: number for number, case in enumerate(comparison.cases["case"], 1)}
    metrics = [key for key in comparison.cases if key not in ("case", *OTHER_ROWS)]
    return [
        run
        | {
            "case": f"{numbers[run['case']]}: {run['case']}",
            "figures": [(key, cell(run[key])) for key in metrics if cell(run.get(key, "-")) != "-"],
        }
        for run in comparison.runs.to_dict("records")
    ]


def comparison_files(comparison: Comparison) -> dict[str, bytes]:
    """Return the spreadsheet, the figure if there are curves, and the page."""
    scope, curves = scope_of(comparison), []
    files = {"comparison.csv": csv_bytes(comparison.runs)}
    if figure := overlay_figure(comparison):
        files["overlay.png"], curves = png(figure, scope), chart_of(figure)
    ranking, signals = ranking_chart(comparison), overlaid_signals(comparison)
    files["report.html"] = render_with_charts(
        "comparison.html",
        [ranking, signals.chart, curves],
        title=f"Comparison of {counted(len(comparison.entries), 'flight')}",
        best=best_sentence(comparison),
        ranking=ranking,
        scope=scope,
        caveats=caveats_of(comparison),
        case_blocks=_case_blocks(comparison),
        signals=signals.chart,
        signals_note=signals.note,
        is_thinned=signals.is_thinned,
        curves=curves,
        runs=_run_rows(comparison),
    )
    return files


def save_comparison(files: dict[str, bytes], page: Path | None, spreadsheet: Path | None) -> None:
    """Write those of the files that the user asked for."""
    for path, name in ((page, "report.html"), (spreadsheet, "comparison.csv")):
        if path:
            write_new(path, files[name])
