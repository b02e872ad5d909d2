"""A comparison in words, as a page and as a spreadsheet."""

from base64 import b64encode
from pathlib import Path
from typing import Any

from pipeline.reports.comparison import PREDICTED_FOR, Comparison
from pipeline.reports.overlay import overlay_figure
from pipeline.reports.pages import render
from pipeline.reports.tables import cell, counted, csv_bytes, frame_rows, printable, table_lines
from pipeline.reports.what_ifs import OVERRIDE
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
    return [
        *case_lines(comparison),
        "",
        *table_lines(list(zip(*rows, strict=True)) if len(cases) <= MAX_CASE_COLUMNS else rows),
        "",
        f"Mean ± standard deviation over runs. {scope_of(comparison)}.",
        *caveats_of(comparison),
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
        cases = comparison.cases[start : start + CASES_IN_A_TABLE].drop(columns="case")
        rows = [
            (OTHER_ROWS[key], "", cells) if key in OTHER_ROWS else (_title(key), key, cells)
            for key, cells in cases.to_dict("list").items()
        ]
        blocks.append({"numbers": [index + 1 for index in cases.index], "rows": rows})
    return blocks


def _run_rows(comparison: Comparison) -> list[dict[str, Any]]:
    numbers = {case: number for number, case in enumerate(comparison.cases["case"], 1)}
    metrics = [key for key in comparison.cases if key not in ("case", *OTHER_ROWS)]
    return [
        run
        | {
            "case": numbers[run["case"]],
            "figures": [(key, cell(run[key])) for key in metrics if cell(run.get(key, "-")) != "-"],
        }
        for run in comparison.runs.to_dict("records")
    ]


def comparison_files(comparison: Comparison) -> dict[str, bytes]:
    """Return the spreadsheet, the figure if there are curves, and the page."""
    scope, cases = scope_of(comparison), comparison.cases
    files = {"comparison.csv": csv_bytes(comparison.runs)}
    if figure := overlay_figure(comparison):
        files["overlay.png"] = png(figure, scope)
    files["report.html"] = render(
        "comparison.html",
        title=f"Comparison of {counted(len(comparison.entries), 'flight')}",
        scope=scope,
        caveats=caveats_of(comparison),
        names=list(cases["case"]),
        case_blocks=_case_blocks(comparison),
        runs=_run_rows(comparison),
        image=b64encode(files.get("overlay.png", b"")).decode(),
    )
    return files


def save_comparison(files: dict[str, bytes], page: Path | None, spreadsheet: Path | None) -> None:
    """Write those of the files that the user asked for."""
    for path, name in ((page, "report.html"), (spreadsheet, "comparison.csv")):
        if path:
            write_new(path, files[name])
