"""The curves of compared flights, in one figure."""

from textwrap import shorten
from typing import Any

from matplotlib.figure import Figure

from analysis.plots import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, Plot
from pipeline.reports.comparison import Comparison
from pipeline.reports.names import predicted_controller
from pipeline.stages.metric_names import COMPARED_CURVES, PREDICTED_CURVE

COLOURS = (BLUE, RED, GREEN, PURPLE, ORANGE, "#56B4E9", GREY, "black")
LINE_STYLES = ("-", "--")
MAX_LEGEND_CASES, MAX_LEGEND_LENGTH = len(COLOURS) * len(LINE_STYLES), 130
PANEL_INCHES, LEGEND_LINE_INCHES = 2.3, 0.2


def _style(case_index: int, is_prediction: bool) -> dict[str, Any]:
    line = LINE_STYLES[case_index // len(COLOURS) % len(LINE_STYLES)]
    colour = COLOURS[case_index % len(COLOURS)]
    return {"color": colour, "ls": ":" if is_prediction else line, "lw": 1.3}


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
