"""The curves and the signals of compared flights, over each other."""

from textwrap import shorten
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from analysis.plots import Plot
from flight.errors import InputError
from pipeline.reports.comparison import Comparison
from pipeline.reports.names import predicted_controller
from pipeline.reports.ranking import colour_of, is_what_if
from pipeline.stages.charts import MAX_POINTS, Chart
from pipeline.stages.explorer import COLOURS, overlay_chart
from pipeline.stages.metric_names import COMPARED_CURVES, PREDICTED_CURVE
from pipeline.system.errors import JobFailed

MAX_OVERLAID_LOGS = 8
LINE_STYLES = ("-", "--")
MAX_LEGEND_CASES, MAX_LEGEND_LENGTH = len(COLOURS) * len(LINE_STYLES), 130
PANEL_INCHES, LEGEND_LINE_INCHES = 2.3, 0.2


def _style(case_index: int, is_prediction: bool) -> dict[str, Any]:
    line = LINE_STYLES[case_index // len(COLOURS) % len(LINE_STYLES)]
    return {"color": colour_of(case_index), "ls": ":" if is_prediction else line, "lw": 1.3}


def overlay_figure(comparison: Comparison) -> Figure | None:
    """Each curve of every run, in the colour of its case."""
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


class Signals(NamedTuple):
    """The logs' own samples, and what to say of the logs that are not shown."""

    chart: Chart
    is_thinned: bool
    note: str


def overlaid_signals(comparison: Comparison) -> Signals:
    """Return the signals of every flight or, if they are many, of the first of each case."""
    flown = [
        (n, case) for n, case in enumerate(comparison.groups) if not is_what_if(case, comparison)
    ]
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
            flights += [(name, colour_of(number), entry.read_log())] if entry.read_log else []
        except (InputError, JobFailed):
            notes.append(f"The log of {name} could not be read, so its samples are not shown.")
    thinned = any(len(log.samples) > MAX_POINTS for *_, log in flights)
    return Signals(overlay_chart(flights), thinned, " ".join(notes))
