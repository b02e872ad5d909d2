"""One figure for each result. Only axes that have the result get a row."""

import math
from collections.abc import Iterator, Sequence
from io import BytesIO
from typing import Any, TypeVar

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, FormatStrFormatter, LogLocator, NullLocator

from analysis.balance import Balance
from analysis.forward import AxisForward
from analysis.metrics import FlightMetrics
from analysis.nugap.estimate import AxisGap
from analysis.quality import Quality
from analysis.replay import WhatIf
from analysis.results import PerAxis
from analysis.signals import rms_by_window, thinned
from flight.conventions import AXES, PERIOD_S, Floats, to_samples
from flight.log import FlightLog

Result = TypeVar("Result")
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#8c8c8c"
PURPLE, ORANGE = "#CC79A7", "#E69F00"
LAW_COLOURS = {
    "none": GREY,
    "lipnet": BLUE,
    "hybrid": GREEN,
    "linear": RED,
    "observer": ORANGE,
    "nnet": PURPLE,
}
DETAIL_S = 12.0
# The most intervals between the ticks of a panel.
X_INTERVALS, Y_INTERVALS = 7, 5


class Plot(Figure):
    """A figure that a notebook shows even if pyplot was never loaded."""

    def _repr_png_(self) -> bytes:
        image = BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def axis_rows(
    figure: Figure, results: PerAxis[Result], columns: int, widths: Sequence[float] | None = None
) -> Iterator[tuple[str, Result, Any]]:
    """Yield each axis, its result and its row of panels."""
    figure.set_size_inches(10, 0.4 + 2.6 * len(results.found))
    figure.subplots_adjust(
        0.07, 0.5 / figure.get_figheight(), 0.985, 1 - 0.6 / figure.get_figheight(), 0.18, 0.5
    )
    grid = figure.subplots(len(results.found), columns, squeeze=False, width_ratios=widths)
    for (axis, result), panels in zip(results.found.items(), grid, strict=True):
        yield axis, result, panels


def label(panel: Any, title: str, x_label: str, y_label: str, legend_columns: int = 5) -> None:
    """Finish a panel, with room above the data for its legend."""
    # Placing the title and making ticks are a third of matplotlib's work, so it is told more.
    panel.set_title(title, loc="left", fontsize=10, y=1.0)
    panel.set_xlabel(x_label)
    panel.set_ylabel(y_label)
    for axis, intervals in ((panel.xaxis, X_INTERVALS), (panel.yaxis, Y_INTERVALS)):
        if isinstance(locator := axis.get_major_locator(), AutoLocator):
            locator.set_params(nbins=intervals)
    panel.grid(alpha=0.25)
    if entries := len(panel.get_legend_handles_labels()[0]):
        low, high = panel.get_ylim()
        panel.set_ylim(low, high + 0.22 * math.ceil(entries / legend_columns) * (high - low))
        panel.legend(
            loc="upper center", ncols=legend_columns, fontsize=8, frameon=False, columnspacing=1
        )


def log_frequency(panel: Any, ticks: Sequence[int] = (1, 2, 5)) -> None:
    """Make the x axis logarithmic, with plain numbers at these ticks of each decade."""
    panel.set_xscale("log")
    panel.xaxis.set_major_locator(LogLocator(subs=ticks))
    panel.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    panel.xaxis.set_minor_locator(NullLocator())


def with_spread(panel: Any, x: Floats, y: Floats, spread: Floats, colour: str, name: str) -> None:
    """Draw a line in a shaded band."""
    panel.plot(x, y, color=colour, label=name)
    panel.fill_between(x, np.maximum(0, y - spread), y + spread, color=colour, alpha=0.2, lw=0)


def _last_detail(known: np.ndarray) -> tuple[Floats, slice]:
    """Return the times and the samples of a late stretch, short enough to read."""
    indices = np.flatnonzero(known)
    stop = int(indices[-1]) + 1
    start = max(int(indices[0]), stop - to_samples(DETAIL_S))
    return np.arange(start, stop) * PERIOD_S, slice(start, stop)


def quality_figure(log: FlightLog, quality: Quality) -> Figure:
    """The whole flight, with what the analysis leaves out in grey."""
    figure = Plot()
    logged = {axis: log.column(f"cmd_a{axis}") for axis in AXES}
    present = {axis: v for axis, v in logged.items() if np.isfinite(v).any()} or logged
    shown = thinned(log)
    times_s = log.column("t")[shown]
    for axis, command, (panel,) in axis_rows(figure, PerAxis(present, {}), 1):
        found = quality.axes.found.get(axis)
        unused = ~found.used[shown] if found else np.ones(len(times_s), dtype=bool)
        panel.plot(times_s, command[shown], color=RED, lw=0.7, label="command")
        panel.plot(times_s, log.column(f"a{axis}")[shown], color=BLUE, lw=0.7, label="measured")
        shade = {"color": GREY, "alpha": 0.3, "lw": 0, "transform": panel.get_xaxis_transform()}
        panel.fill_between(times_s, 0, 1, where=unused, step="mid", label="left out", **shade)
        label(panel, f"{axis}: what the analysis uses", "time (s)", "m/s²")
    return figure


def forward_figure(results: PerAxis[AxisForward]) -> Figure:
    """The free simulation on held-out data, and K and τ over time."""
    figure = Plot()
    for axis, forward, (left, right) in axis_rows(figure, results, 2):
        signals, validation = forward.signals, forward.validation
        times_s, shown = _last_detail(validation.held_out if validation else signals.good)
        simulated = (
            validation.simulated if validation else forward.posterior.mean.simulate(signals.command)
        )
        left.plot(times_s, signals.command[shown], color=GREY, lw=0.8, label="command")
        left.plot(times_s, signals.response[shown], color=BLUE, lw=1, label="measured")
        left.plot(times_s, simulated[shown], color=RED, lw=1, ls="--", label="model")
        data = "held-out" if validation else "the fitted"
        label(left, f"{axis}: free simulation on {data} data", "time (s)", "m/s²")
        if local := forward.local:
            with_spread(right, local.times_s, abs(local.gain), 2 * local.gain_std, BLUE, "|K|")
            with_spread(right, local.times_s, local.lag_s, 2 * local.lag_std_s, GREEN, "τ (s)")
            right.set_ylim(bottom=0)
        else:
            right.text(0.5, 0.5, "no window is long and excited enough", ha="center")
        label(right, f"{axis}: local model in 4 s windows, ± 2σ", "time (s)", "")
    return figure


def what_if_figure(result: WhatIf) -> Figure:
    """The predicted error over time, with the settings and without adaptation."""
    figure = Plot()
    for axis, what_if, (panel,) in axis_rows(figure, result.axes, 1):
        panel.plot(*rms_by_window(what_if.error_unadapted), ".-", color=GREY, label="no adaptation")
        panel.plot(*rms_by_window(what_if.error), ".-", color=BLUE, label=result.settings.adapt)
        panel.set_ylim(bottom=0)
        label(panel, f"{axis}: predicted model-following error", "time (s)", "RMS (m/s²)")
    return figure


def nu_gap_figure(results: PerAxis[AxisGap]) -> Figure:
    """The chordal distance at the excited frequencies; its peak is the ν-gap."""
    figure = Plot()
    for axis, gap, (panel,) in axis_rows(figure, results, 1):
        for part, colour, name in ((gap.aligned, BLUE, "delay aligned"), (gap.raw, GREY, "raw")):
            spread = 3 * part.distance_std
            with_spread(
                panel, gap.band.frequencies_hz, part.distance, spread, colour, f"{name} ± 3σ"
            )
        log_frequency(panel)
        panel.set_ylim(bottom=0)
        label(
            panel, f"{axis}: distance to the reference model", "frequency (Hz)", "chordal distance"
        )
    return figure


def following_figure(result: FlightMetrics) -> Figure:
    """The response against the reference model, and the error over time."""
    figure = Plot()
    for axis, following, (left, right) in axis_rows(figure, result.axes, 2):
        times_s, shown = _last_detail(np.isfinite(following.error))
        response = following.model + following.error
        left.plot(
            times_s, following.model[shown], color=RED, lw=1, ls="--", label="reference model"
        )
        left.plot(times_s, response[shown], color=BLUE, lw=1, label="measured, delay aligned")
        label(left, f"{axis}: acceleration", "time (s)", "m/s²")
        right.plot(*rms_by_window(following.error), ".-", color=BLUE)
        if following.convergence_s is not None:
            right.axvline(following.convergence_s, color=GREEN, ls=":", label="converged")
        right.set_ylim(bottom=0)
        label(right, f"{axis}: model-following error", "time (s)", "RMS (m/s²)")
    return figure


def draw_balance(panels: Any, balance: Balance, colour: str, name: str) -> None:
    """Draw the position error on one panel and the pendulum's on another; a cross marks a fall."""
    for panel, error_m in zip(
        panels, (balance.position_error_m, balance.pendulum_error_m), strict=True
    ):
        times_s, distance_m = balance.times_s - balance.times_s[0], np.hypot(*error_m.T)
        panel.plot(times_s, distance_m, color=colour, lw=1.2, label=name)
        if balance.ending:
            panel.plot(times_s[-1], distance_m[-1], "x", color=colour, ms=8, mew=2)


def balance_figure(balance: Balance) -> Figure:
    """The errors while the pendulum was balanced."""
    figure = Plot(figsize=(10, 3), layout="constrained")
    panels = figure.subplots(1, 2)
    draw_balance(panels, balance, BLUE, "")
    for panel, title in zip(panels, ("position error", "pendulum error"), strict=True):
        panel.set_ylim(bottom=0)
        label(panel, title, "time since release (s)", "m")
    return figure
