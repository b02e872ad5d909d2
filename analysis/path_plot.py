"""The figure of where a vehicle flew."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from analysis.plots import BLUE, GREEN, RED, Plot, label
from analysis.signals import drawn_path, thinned
from flight.log import FlightLog


def _to_scale(panel: Any) -> None:
    """Widen the narrower axis, so that a circle looks like one."""
    limits = np.array([panel.get_xlim(), panel.get_ylim()])
    size = np.array([panel.bbox.width, panel.bbox.height])
    half_spans = size * np.max(np.ptp(limits, axis=1) / size) / 2
    middles = limits.mean(axis=1)
    panel.set_xlim(middles[0] - half_spans[0], middles[0] + half_spans[0])
    panel.set_ylim(middles[1] - half_spans[1], middles[1] + half_spans[1])


def path_figure(log: FlightLog) -> Figure:
    """The path seen from above, and each coordinate over time. It needs a `drawn_path`."""
    flown, target, times_s = (
        drawn_path(log),
        drawn_path(log, "target_"),
        log.column("t")[thinned(log)],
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
    label(above, "seen from above", "x (m)", "y (m)")
    _to_scale(above)
    for name, colour in (("x", "black"), ("y", "0.55"), ("z", GREEN)):
        if name in log.samples:
            over_time.plot(
                times_s, log.column(name)[thinned(log)], color=colour, lw=0.8, label=name
            )
    label(over_time, "position over time", "time (s)", "m")
    return figure
