"""Shows a comparison: as text in the terminal, as an HTML report with charts, and as CSV."""

from pathlib import Path
from textwrap import shorten, wrap
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from analysis.plots import Plot
from flight.errors import InputError
from pipeline.reports.comparison import ERRORS, PREDICTED_FOR, Comparison, RankedCase
from pipeline.reports.entries import OVERRIDE_PREFIX
from pipeline.reports.names import predicted_controller
from pipeline.reports.pages import render_with_charts
from pipeline.reports.tables import cell, counted, csv_bytes, frame_rows, printable, table_lines
from pipeline.stages.charts import MAX_POINTS, Chart, Panel, chart_of, escaped
from pipeline.stages.explorer import BLACK, COLOURS, overlay_chart
from pipeline.stages.findings import ORIGIN_LABELS, png
from pipeline.stages.metric_names import COMPARED_CURVES, METRICS, PREDICTED_CURVE, split_axis
from pipeline.system.errors import JobFailed
from pipeline.system.files import write_new

# --------------------------------------------------------------------------------------------------
# The ranking
# --------------------------------------------------------------------------------------------------

# Flights that differ in these were not equally hard, so their errors are not strictly comparable.
CONDITIONS = (
    *("vehicle", "plant", "task", "waypoints_sha256", "duration", "omega", "eight_m"),
    *("wind_m_s", "gust_m_s", "tap_m_s", "gain_change", "excite_rms_m_s2", "reference"),
)
MAX_BARS, MAX_LABEL_LENGTH, LABEL_LINE_LENGTH, MAX_PANELS = 30, 90, 45, 2


def _colour_of(case_index: int) -> str:
    """Return a case's colour, which is the same in every plot."""
    return COLOURS[case_index % len(COLOURS)]


def _unit(key: str) -> str:
    return METRICS[split_axis(key)[0]].unit


def _differing_conditions(ranked: list[RankedCase]) -> list[str]:
    flights = [flight for one in ranked for flight in one.flights]
    differing = []
    for key in CONDITIONS:
        values = {one.parameters[key] for one in flights if key in one.parameters}
        # A lab's own task is the controller that is being compared.
        if len({value for value in values if key != "task" or ":" not in value}) > 1:
            differing.append(key.removesuffix("_sha256"))
    return differing


def best_sentence(comparison: Comparison) -> str:
    """Say which case did best, and how sure that is. It is empty if there is nothing to rank."""
    ranked, keys = comparison.ranking
    if len(ranked) < 2:
        return ""
    (first, second, *_), key = ranked, keys[0]
    best, next_best = (f"{cell(one.mean(key))} {_unit(key)}" for one in (first, second))
    sentences = [f"Best: {first.name}, with an {ERRORS[key]} of {best}."]
    sentences.append(f"Next: {second.name}, with {next_best}.")
    if failures := sum(one.failures for one in ranked):
        sentences.append(
            f"{counted(failures, 'flight')} ended in an abort or a fall, which ranks last."
        )
    if abs(second.mean(key) - first.mean(key)) <= max(first.spread(key), second.spread(key)):
        sentences.append("Those two differ by no more than their seeds do.")
    if differing := _differing_conditions(ranked):
        sentences.append(f"The flights differ in {', '.join(differing)}, so some had it easier.")
    elif any(flight.origin == "imported" for one in ranked for flight in one.flights):
        sentences.append("An imported flight had commands of its own, so some had it easier.")
    return " ".join(sentences)


def _bars(ranked: list[RankedCase], key: str, has_names: bool) -> Panel:
    places = [place for place, one in enumerate(ranked) if one.errors(key)]
    means = [ranked[place].mean(key) for place in places]
    dots = [(error, place) for place in places for error in ranked[place].errors(key)]
    bars = {
        **{"type": "bar", "orientation": "h", "x": means, "y": places, "name": ""},
        "marker": {"color": [_colour_of(ranked[place].index) for place in places], "opacity": 0.75},
        "hovertemplate": "%{x:.4~r}<extra></extra>",
    }
    flights = {
        **{"x": [x for x, _ in dots], "y": [y for _, y in dots], "mode": "markers", "name": ""},
        "marker": {"color": BLACK, "size": 5},
        "hovertemplate": "%{x:.4~r}<extra></extra>",
    }
    labels = []
    for one in ranked:
        name = shorten(one.name, MAX_LABEL_LENGTH) + (" (aborted or fell)" if one.failures else "")
        labels.append("<br>".join(map(escaped, wrap(name, LABEL_LINE_LENGTH))))
    return {
        "title": ERRORS[key],
        "x_label": _unit(key),
        "y_label": "",
        "traces": [bars, flights],
        "bar_labels": labels if has_names else [""] * len(labels),
        "width": 1.0 if has_names else 0.5,
    }


def _ranking_chart(comparison: Comparison) -> Chart:
    """Return a bar for each case, the best on top."""
    ranked, keys = comparison.ranking
    panels = [_bars(ranked[:MAX_BARS], key, key == keys[0]) for key in keys[:MAX_PANELS]]
    return [panels] if panels else []


# --------------------------------------------------------------------------------------------------
# Overlaid curves and signals
# --------------------------------------------------------------------------------------------------

MAX_OVERLAID_LOGS = 8
LINE_STYLES = ("-", "--")
MAX_LEGEND_CASES, MAX_LEGEND_LENGTH = len(COLOURS) * len(LINE_STYLES), 130
PANEL_INCHES, LEGEND_LINE_INCHES = 2.3, 0.2


def _style(case_index: int, is_prediction: bool) -> dict[str, Any]:
    line = LINE_STYLES[case_index // len(COLOURS) % len(LINE_STYLES)]
    return {"color": _colour_of(case_index), "ls": ":" if is_prediction else line, "lw": 1.3}


def overlay_figure(comparison: Comparison) -> Figure | None:
    """Return the curves of all runs, each in the colour of its case; None if there are none."""
    entries, cases = comparison.entries, list(comparison.cases["case"])
    keys = [key for key in COMPARED_CURVES if any(key in entry.curves for entry in entries)]
    if not keys:
        return None
    figure, legend = Plot(layout="constrained"), {}
    panels = figure.subplots(len(keys), squeeze=False, sharex=True)[:, 0]
    for key, panel in zip(keys, panels, strict=True):
        for entry, case in zip(entries, comparison.runs["case"], strict=True):
            if key not in entry.curves:
                continue
            index, is_prediction = cases.index(case), key == PREDICTED_CURVE
            (line,) = panel.plot(*entry.curves[key], **_style(index, is_prediction))
            name = f"{index + 1}: {case}"
            if is_prediction:
                controller = predicted_controller(entry.parameters)
                name = f"predicted for {controller}, from the log of case {index + 1}"
            if index < MAX_LEGEND_CASES:
                line.set_label(shorten(name, MAX_LEGEND_LENGTH))
                legend[is_prediction, index, shorten(name, MAX_LEGEND_LENGTH)] = line
        panel.set_title(COMPARED_CURVES[key], loc="left", fontsize=10)
        panel.set(ylabel="RMS in each second (m/s²)", ylim=(0, None))
        panel.grid(alpha=0.25)
    panels[-1].set_xlabel("time (s)")
    figure.set_size_inches(10, PANEL_INCHES * len(keys) + LEGEND_LINE_INCHES * len(legend) + 0.4)
    listed = sorted(legend)
    names = [name.replace("$", r"\$") for *_, name in listed]
    lines = [legend[key] for key in listed]
    figure.legend(lines, names, loc="outside lower left", fontsize=9, frameon=False)
    return figure


class _Signals(NamedTuple):
    """The chart of the logged signals, whether it is decimated, and a note on missing logs."""

    chart: Chart
    is_thinned: bool
    note: str


def _overlaid_signals(comparison: Comparison) -> _Signals:
    """Return the signals of every flight or, if they are many, of the first of each case."""
    flown = comparison.flown_cases
    every = [(number, case, index) for number, case in flown for index in case.flights]
    chosen, notes = every, []
    if len(every) > MAX_OVERLAID_LOGS:
        chosen = [(number, case, case.flights[0]) for number, case in flown[:MAX_OVERLAID_LOGS]]
        notes.append(
            f"The samples are those of {len(chosen)} of the {len(every)} flights, one from each "
            f"of the first cases. Compare up to {MAX_OVERLAID_LOGS} flights to see them all."
        )
    flights = []
    for number, case, index in chosen:
        entry = comparison.entries[index]
        name = shorten(f"{number + 1}: {case.name}", MAX_LEGEND_LENGTH)
        if len(case.flights) > 1:
            name += f", seed {entry.parameters.get('seed')}"
        try:
            flights += [(name, _colour_of(number), entry.read_log())] if entry.read_log else []
        except (InputError, JobFailed):
            notes.append(f"The log of {name} could not be read, so its samples are not shown.")
    thinned = any(len(log.samples) > MAX_POINTS for *_, log in flights)
    return _Signals(overlay_chart(flights), thinned, " ".join(notes))


# --------------------------------------------------------------------------------------------------
# The terminal, the page and the spreadsheet
# --------------------------------------------------------------------------------------------------

# A terminal is narrow, so up to this many cases are shown as columns.
MAX_CASE_COLUMNS = 6
# A page starts a new table after this many cases, so that it never scrolls sideways.
CASES_IN_A_TABLE = 4
OTHER_ROWS = {
    "runs": "Flights",
    "falls": "Falls of the pendulum",
    PREDICTED_FOR: "The controller of that prediction",
}


def origins_of(comparison: Comparison) -> str:
    """Return the origins of the flights, such as "Real flight; Simulated flight"."""
    origins = {entry.origin for entry in comparison.entries} & ORIGIN_LABELS.keys()
    return "; ".join(sorted(ORIGIN_LABELS[origin] for origin in origins))


def caveats_of(comparison: Comparison) -> list[str]:
    """Return warnings about what a reader could misread in the tables."""
    entries, caveats = comparison.entries, []
    if any(key.startswith(OVERRIDE_PREFIX) for entry in entries for key in entry.parameters):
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
        f"Mean ± standard deviation over seeds. {origins_of(comparison)}.",
        *(f"! {caveat}" for caveat in caveats_of(comparison)),
    ]


def _title(key: str) -> str:
    """Return a metric's title in a table: its meaning, its axis and its unit."""
    name, axis = split_axis(key.removeprefix(OVERRIDE_PREFIX))
    if name not in METRICS:
        return ""
    unit, meaning = METRICS[name].unit, METRICS[name].phrase
    title = meaning[0].upper() + meaning[1:] if meaning[0].isascii() else meaning
    title += f", on {axis}" if axis else ""
    title += f" ({unit})" if unit else ""
    return f"What-if: {title}" if key.startswith(OVERRIDE_PREFIX) else title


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
    scope, curves = origins_of(comparison), []
    files = {"comparison.csv": csv_bytes(comparison.runs)}
    if figure := overlay_figure(comparison):
        files["overlay.png"], curves = png(figure, scope), chart_of(figure)
    ranking, signals = _ranking_chart(comparison), _overlaid_signals(comparison)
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
