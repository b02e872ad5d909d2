"""The figure of the gain: over frequency, over time and over amplitude."""

import math
from typing import Any

from matplotlib.figure import Figure

from analysis.gain import AxisGain, GainResult
from analysis.identification.shaping import Shaping
from analysis.plots import (
    BLUE,
    GREEN,
    GREY,
    RED,
    Plot,
    axis_rows,
    label,
    log_frequency,
    with_spread,
)

# A limit that lies further above the bound would squash the plot.
MAX_SHOWN_LIMIT_RATIO = 3.0
# A narrower span of frequencies has no room for words.
MIN_LABELLED_RATIO = 4.0


def _mark_unknown(panel: Any, span_hz: tuple[float, float], top: float, name: str) -> None:
    """Hatch frequencies at which any gain is possible, and say so if there is room."""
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
    with_spread(panel, frequencies_hz[excited], gain.gain[excited], spread, BLUE, "model ± 2σ")
    # The model's own spread is as narrow out there as inside, since it trusts its form.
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
    label(panel, f"{axis}: gain from command to acceleration", "frequency (Hz)", "gain", 3)


def _over_time(panel: Any, axis: str, shaping: Shaping) -> None:
    drift = shaping.drift
    if len(drift.times_s):
        style = {"fmt": "k.", "ms": 3, "ecolor": GREY, "elinewidth": 0.5}
        panel.errorbar(drift.times_s, drift.measured, 2 * drift.measured_std, **style)
        panel.plot(drift.times_s, drift.variation.gains, color=BLUE)
    title = "over time, ± 2σ" if len(drift.times_s) else "too short to show a change"
    label(panel, f"{axis}: {title}", "time (s)", "gain / average")


def _over_amplitude(panel: Any, axis: str, shaping: Shaping) -> None:
    curve = shaping.curve
    for side in (curve.levels_m_s2 < 0, curve.levels_m_s2 > 0):
        panel.plot(curve.levels_m_s2[side], curve.gains[side], color=BLUE)
    title = "over amplitude" if curve.variation.is_clear else "no clear trend"
    signal = "linear response" if curve.to_response.any() else "command"
    label(panel, f"{axis}: {title}", f"{signal} (m/s²)", "")


def gain_figure(result: GainResult) -> Figure:
    """The linear model's gain with the bounds, and how the gain varies around it."""
    figure = Plot()
    for axis, gain, (left, middle, right) in axis_rows(figure, result.axes, 3, (2, 1.3, 1)):
        _over_frequency(left, axis, gain, result)
        if gain.shaping:
            _over_time(middle, axis, gain.shaping)
            _over_amplitude(right, axis, gain.shaping)
            highest = gain.shaping.drift.measured.max(initial=gain.shaping.factor)
            for panel in (middle, right):
                panel.set_ylim(0, max(1.6, 1.1 * highest))
    figure.subplots_adjust(wspace=0.22)
    return figure
