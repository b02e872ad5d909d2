"""The matplotlib figures of the analysis, one for each result.

Nothing is estimated here. A figure has a row of panels for each axis that has a result.
"""

import math
from collections.abc import Iterator, Sequence
from io import BytesIO
from typing import Any, TypeVar

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, FormatStrFormatter, LogLocator, NullLocator

from analysis.forward import AxisForward
from analysis.gain import AxisGain, GainResult
from analysis.identification.nonlinearity import CommandNonlinearity
from analysis.metrics import Balance, FlightMetrics
from analysis.nugap import AxisGap
from analysis.quality import Quality
from analysis.replay import WhatIf
from analysis.results import PerAxis
from analysis.signals.segments import plotted_path, plotted_rows, rms_by_window
from analysis.twin.rehearsal import Prediction, TwinFlight
from flight.conventions import AXES, PERIOD_S, Floats, to_samples
from flight.log import FlightLog

# --------------------------------------------------------------------------------------------------
# Style and shared helpers
# --------------------------------------------------------------------------------------------------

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


def _axis_rows(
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


def label_panel(
    panel: Any, title: str, x_label: str, y_label: str, legend_columns: int = 5
) -> None:
    """Give a panel its title, axis labels and grid, and a legend with room above the data."""
    # A fixed title position and fewer ticks spare matplotlib work that takes a third of its time.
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


def _plot_with_band(
    panel: Any, x: Floats, y: Floats, spread: Floats, colour: str, name: str
) -> None:
    """Draw a line in a shaded band of ± `spread`, which is cut off at zero."""
    panel.plot(x, y, color=colour, label=name)
    panel.fill_between(x, np.maximum(0, y - spread), y + spread, color=colour, alpha=0.2, lw=0)


def _last_stretch(known: np.ndarray) -> tuple[Floats, slice]:
    """Return the times and the samples of a late stretch, short enough to read."""
    indices = np.flatnonzero(known)
    stop = int(indices[-1]) + 1
    start = max(int(indices[0]), stop - to_samples(DETAIL_S))
    return np.arange(start, stop) * PERIOD_S, slice(start, stop)


# --------------------------------------------------------------------------------------------------
# One figure for each stage
# --------------------------------------------------------------------------------------------------


def quality_figure(log: FlightLog, quality: Quality) -> Figure:
    """The whole flight, with what the analysis leaves out in grey."""
    figure = Plot()
    logged = {axis: log.column(f"cmd_a{axis}") for axis in AXES}
    present = {axis: v for axis, v in logged.items() if np.isfinite(v).any()} or logged
    shown = plotted_rows(log)
    times_s = log.column("t")[shown]
    for axis, command, (panel,) in _axis_rows(figure, PerAxis(present, {}), 1):
        found = quality.axes.found.get(axis)
        unused = ~found.used[shown] if found else np.ones(len(times_s), dtype=bool)
        panel.plot(times_s, command[shown], color=RED, lw=0.7, label="command")
        panel.plot(times_s, log.column(f"a{axis}")[shown], color=BLUE, lw=0.7, label="measured")
        shade = {"color": GREY, "alpha": 0.3, "lw": 0, "transform": panel.get_xaxis_transform()}
        panel.fill_between(times_s, 0, 1, where=unused, step="mid", label="left out", **shade)
        label_panel(panel, f"{axis}: what the analysis uses", "time (s)", "m/s²")
    return figure


def forward_figure(results: PerAxis[AxisForward]) -> Figure:
    """The free simulation on held-out data, and K and τ over time."""
    figure = Plot()
    for axis, forward, (left, right) in _axis_rows(figure, results, 2):
        signals, validation = forward.signals, forward.validation
        times_s, shown = _last_stretch(validation.held_out if validation else signals.good)
        simulated = (
            validation.simulated if validation else forward.posterior.mean.simulate(signals.command)
        )
        left.plot(times_s, signals.command[shown], color=GREY, lw=0.8, label="command")
        left.plot(times_s, signals.response[shown], color=BLUE, lw=1, label="measured")
        left.plot(times_s, simulated[shown], color=RED, lw=1, ls="--", label="model")
        data = "held-out" if validation else "the fitted"
        label_panel(left, f"{axis}: free simulation on {data} data", "time (s)", "m/s²")
        if local := forward.local:
            _plot_with_band(right, local.times_s, abs(local.gain), 2 * local.gain_std, BLUE, "|K|")
            _plot_with_band(right, local.times_s, local.lag_s, 2 * local.lag_std_s, GREEN, "τ (s)")
            right.set_ylim(bottom=0)
        else:
            right.text(0.5, 0.5, "no window is long and excited enough", ha="center")
        label_panel(right, f"{axis}: local model in 4 s windows, ± 2σ", "time (s)", "")
    return figure


def what_if_figure(result: WhatIf) -> Figure:
    """The predicted error over time, with the settings and without adaptation."""
    figure = Plot()
    for axis, what_if, (panel,) in _axis_rows(figure, result.axes, 1):
        panel.plot(*rms_by_window(what_if.error_unadapted), ".-", color=GREY, label="no adaptation")
        panel.plot(*rms_by_window(what_if.error), ".-", color=BLUE, label=result.settings.adapt)
        panel.set_ylim(bottom=0)
        label_panel(panel, f"{axis}: predicted model-following error", "time (s)", "RMS (m/s²)")
    return figure


def nu_gap_figure(results: PerAxis[AxisGap]) -> Figure:
    """The chordal distance at the excited frequencies; its peak is the ν-gap."""
    figure = Plot()
    for axis, gap, (panel,) in _axis_rows(figure, results, 1):
        for part, colour, name in ((gap.aligned, BLUE, "delay aligned"), (gap.raw, GREY, "raw")):
            spread = 3 * part.distance_std
            _plot_with_band(
                panel, gap.band.frequencies_hz, part.distance, spread, colour, f"{name} ± 3σ"
            )
        log_frequency(panel)
        panel.set_ylim(bottom=0)
        label_panel(
            panel, f"{axis}: distance to the reference model", "frequency (Hz)", "chordal distance"
        )
    return figure


def following_figure(result: FlightMetrics) -> Figure:
    """The response against the reference model, and the error over time."""
    figure = Plot()
    for axis, following, (left, right) in _axis_rows(figure, result.axes, 2):
        times_s, shown = _last_stretch(np.isfinite(following.error))
        response = following.model + following.error
        left.plot(
            times_s, following.model[shown], color=RED, lw=1, ls="--", label="reference model"
        )
        left.plot(times_s, response[shown], color=BLUE, lw=1, label="measured, delay aligned")
        label_panel(left, f"{axis}: acceleration", "time (s)", "m/s²")
        right.plot(*rms_by_window(following.error), ".-", color=BLUE)
        if following.convergence_s is not None:
            right.axvline(following.convergence_s, color=GREEN, ls=":", label="converged")
        right.set_ylim(bottom=0)
        label_panel(right, f"{axis}: model-following error", "time (s)", "RMS (m/s²)")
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
        label_panel(panel, title, "time since release (s)", "m")
    return figure


# --------------------------------------------------------------------------------------------------
# The figure of the gain
# --------------------------------------------------------------------------------------------------

# 1/L is not drawn if it is over this many times the bound, since it would squash the plot.
MAX_SHOWN_LIMIT_RATIO = 3.0
# A span of frequencies with a smaller ratio has no room for a label.
MIN_LABELLED_RATIO = 4.0


def _mark_unknown(panel: Any, span_hz: tuple[float, float], top: float, name: str) -> None:
    """Hatch frequencies at which the gain was not measured, and label them if there is room."""
    style = {"facecolor": "none", "edgecolor": "0.8", "hatch": "///", "lw": 0}
    panel.fill_between(span_hz, 0, top, label=name, **style)
    if span_hz[1] > MIN_LABELLED_RATIO * span_hz[0]:
        box = {"facecolor": "white", "lw": 0, "pad": 1.5}
        middle_hz = math.sqrt(span_hz[0] * span_hz[1])
        panel.text(middle_hz, 0.3 * top, "not\nmeasured", ha="center", size=8, bbox=box)


def _over_frequency(panel: Any, axis: str, gain: AxisGain, result: GainResult) -> None:
    frequencies_hz, band = gain.frequencies_hz, gain.band
    excited = (frequencies_hz >= band.low_hz) & (frequencies_hz <= band.high_hz)
    spread = 2 * gain.gain_std[excited]
    _plot_with_band(panel, frequencies_hz[excited], gain.gain[excited], spread, BLUE, "model ± 2σ")
    # No band is drawn outside the excited frequencies. It would be too narrow there, because it
    # assumes that the model's structure is right.
    panel.plot(frequencies_hz, gain.gain, color=GREY, lw=1, ls=":", zorder=1.5)
    panel.plot(gain.measured.frequencies_hz, abs(gain.measured.ratio), "k.", ms=3, label="data")
    edges_hz = [band.low_hz, band.high_hz]
    panel.plot(edges_hz, [gain.gamma_upper] * 2, color=RED, ls="--", label=f"bound on {axis}")
    if result.joint and len(result.axes.found) > 1:
        panel.plot(edges_hz, [result.joint.gamma_upper] * 2, color=RED, label="bound on both")
    limit = 1 / result.settings.lipschitz
    if result.settings.is_bounded and limit < MAX_SHOWN_LIMIT_RATIO * gain.gamma_upper:
        panel.axhline(limit, color=GREEN, label="1/L")
    log_frequency(panel, ticks=(1, 3))
    top = 1.08 * panel.get_ylim()[1]
    _mark_unknown(panel, (frequencies_hz[0], band.low_hz), top, "not excited")
    _mark_unknown(panel, (band.high_hz, frequencies_hz[-1]), top, "")
    panel.set(xlim=(frequencies_hz[0], frequencies_hz[-1]), ylim=(0, top))
    label_panel(panel, f"{axis}: gain from command to acceleration", "frequency (Hz)", "gain", 3)


def _over_time(panel: Any, axis: str, shaping: CommandNonlinearity) -> None:
    drift = shaping.drift
    if len(drift.times_s):
        style = {"fmt": "k.", "ms": 3, "ecolor": GREY, "elinewidth": 0.5}
        panel.errorbar(drift.times_s, drift.measured, 2 * drift.measured_std, **style)
        panel.plot(drift.times_s, drift.variation.gains, color=BLUE)
    title = "over time, ± 2σ" if len(drift.times_s) else "too short to show a change"
    label_panel(panel, f"{axis}: {title}", "time (s)", "gain / average")


def _over_amplitude(panel: Any, axis: str, shaping: CommandNonlinearity) -> None:
    curve = shaping.curve
    for side in (curve.levels_m_s2 < 0, curve.levels_m_s2 > 0):
        panel.plot(curve.levels_m_s2[side], curve.gains[side], color=BLUE)
    title = "over amplitude" if curve.variation.is_clear else "no clear trend"
    signal = "linear response" if curve.to_response.any() else "command"
    label_panel(panel, f"{axis}: {title}", f"{signal} (m/s²)", "")


def gain_figure(result: GainResult) -> Figure:
    """The linear model's gain with the bounds, and how the gain varies around it."""
    figure = Plot()
    for axis, gain, (left, middle, right) in _axis_rows(figure, result.axes, 3, (2, 1.3, 1)):
        _over_frequency(left, axis, gain, result)
        if gain.shaping:
            _over_time(middle, axis, gain.shaping)
            _over_amplitude(right, axis, gain.shaping)
            highest = gain.shaping.drift.measured.max(initial=gain.shaping.factor)
            for panel in (middle, right):
                panel.set_ylim(0, max(1.6, 1.1 * highest))
    figure.subplots_adjust(wspace=0.22)
    return figure


# --------------------------------------------------------------------------------------------------
# The figure of the flown path
# --------------------------------------------------------------------------------------------------


def _to_scale(panel: Any) -> None:
    """Widen the narrower axis, so that a circle looks like one."""
    limits = np.array([panel.get_xlim(), panel.get_ylim()])
    size = np.array([panel.bbox.width, panel.bbox.height])
    half_spans = size * np.max(np.ptp(limits, axis=1) / size) / 2
    middles = limits.mean(axis=1)
    panel.set_xlim(middles[0] - half_spans[0], middles[0] + half_spans[0])
    panel.set_ylim(middles[1] - half_spans[1], middles[1] + half_spans[1])


def path_figure(log: FlightLog) -> Figure:
    """The path seen from above, and each coordinate over time. It needs a `plotted_path`."""
    flown, target, times_s = (
        plotted_path(log),
        plotted_path(log, "target_"),
        log.column("t")[plotted_rows(log)],
    )
    assert flown is not None
    figure = Plot(figsize=(10, 3.6))
    figure.subplots_adjust(0.07, 0.14, 0.985, 0.85, 0.2)
    above, over_time = figure.subplots(1, 2, width_ratios=(1, 1.4))
    above.plot(*flown.T, color=BLUE, lw=0.8, label="flown", zorder=2.5)
    if target is not None:
        # A target that stands still would be a line of no length.
        is_point = bool(np.all(np.nanmax(target, axis=0) == np.nanmin(target, axis=0)))
        above.plot(*target.T, "+" if is_point else "--", color=RED, lw=1, ms=10, label="target")
    start = flown[np.isfinite(flown).all(axis=1)][0]
    above.plot(*start, "o", color=GREEN, ms=5, label="start", zorder=3)
    label_panel(above, "seen from above", "x (m)", "y (m)")
    _to_scale(above)
    for name, colour in (("x", "black"), ("y", "0.55"), ("z", GREEN)):
        if name in log.samples:
            over_time.plot(
                times_s, log.column(name)[plotted_rows(log)], color=colour, lw=0.8, label=name
            )
    label_panel(over_time, "position over time", "time (s)", "m")
    return figure


# --------------------------------------------------------------------------------------------------
# A rehearsal
# --------------------------------------------------------------------------------------------------

MAX_PATHS = 24


def rehearsal_figure(prediction: Prediction, name: str) -> Figure:
    """The twins' paths seen from above, with and without adaptation, and each twin's error.

    `name` is that of the controller.
    """
    figure = Plot(figsize=(11, 3.9), layout="constrained")
    adapted, unadapted, errors = figure.subplots(1, 3, width_ratios=(1, 1, 0.7))
    unadapted.sharex(adapted)
    unadapted.sharey(adapted)
    _draw_paths(adapted, prediction.flights, BLUE, name)
    _draw_paths(unadapted, prediction.unadapted, GREY, "no adaptation")
    errors.fill_between([-0.3, 0.3], *prediction.range_m, color=BLUE, alpha=0.15, lw=0)
    errors.fill_between([], [], [], color=BLUE, alpha=0.15, lw=0, label="90 % range")
    for place, (flights, colour) in enumerate(
        ((prediction.flights, BLUE), (prediction.unadapted, GREY))
    ):
        for offset, flight in zip(np.linspace(-0.2, 0.2, len(flights)), flights, strict=True):
            style = {"marker": "x", "color": RED} if flight.abort_reason else {"color": colour}
            errors.plot(place + offset, flight.rms_position_m, **({"marker": "."} | style))
    errors.set_xticks([0, 1], [name.split()[0], "no adaptation"])
    errors.set(title="each twin's error", ylabel="RMS position error (m)", ylim=(0, None))
    adapted.plot([], [], "x", color=RED, label="abort")
    adapted.plot([], [], "--", color="black", lw=1, label="target")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def _draw_paths(panel: Any, flights: Sequence[TwinFlight], colour: str, title: str) -> None:
    for flight in flights[:MAX_PATHS]:
        panel.plot(flight.path_m.real, flight.path_m.imag, color=colour, lw=0.5, alpha=0.35)
    ends_m = np.array([f.path_m[-1] for f in flights if f.abort_reason and len(f.path_m)], complex)
    panel.plot(ends_m.real, ends_m.imag, "x", color=RED, zorder=4)
    target_m = max((flight.target_m for flight in flights), key=len)
    panel.plot(target_m.real, target_m.imag, "--", color="black", lw=1, zorder=3)
    panel.set(title=title, xlabel="x (m)", ylabel="y (m)", aspect="equal")
    panel.locator_params(nbins=5)
    panel.grid(alpha=0.25)
