"""The zoomable charts of the logged signals: of one flight, or of a few flights overlaid.

The panels have the form that `charts` describes, and are made from the log without a figure.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from analysis.plots import BLUE, GREEN, GREY, ORANGE, PURPLE, RED
from analysis.quality import Spans, left_out_spans
from flight.conventions import AXES, PERIOD_S, Floats
from flight.log import FlightLog
from pipeline.stages.charts import MAX_POINTS, TIME_LABEL, Chart, Panel, escaped, typed_array
from pipeline.stages.metric_names import LEFT_OUT_CAUSES

SKY, BLACK = "#56B4E9", "#222222"
COLOURS = (BLUE, RED, GREEN, PURPLE, ORANGE, SKY, GREY, BLACK)
SHADES = (GREY, ORANGE, PURPLE, SKY, GREEN, RED)
UNIT_FACTORS = {"degrees": math.degrees(1), "ms": 1e3}
# A column, its name in the legend, its colour and its dashes.
Signal = tuple[str, str, str, str]


def _accelerations(axis: str) -> list[Signal]:
    return [
        (f"cmd_a{axis}", "command", RED, "solid"),
        (f"a{axis}", "measured", BLUE, "solid"),
        (f"model_a{axis}", "reference model", BLACK, "dot"),
        (f"u_{axis}", "wanted u", ORANGE, "solid"),
        (f"du_{axis}", "adaptation δu", GREEN, "solid"),
    ]


def _with_targets(prefix: str) -> list[Signal]:
    signals = []
    for axis, colour in zip(AXES, (BLUE, RED), strict=True):
        signals.append((f"{prefix}{axis}", axis, colour, "solid"))
        signals.append((f"target_{prefix}{axis}", f"target {axis}", colour, "dot"))
    return signals


def _solid(names: Mapping[str, str]) -> list[Signal]:
    return [(*pair, colour, "solid") for pair, colour in zip(names.items(), COLOURS, strict=False)]


# The signals of each panel, by the panel's title and unit.
PANELS = {
    ("Acceleration on x, along the nose", "m/s²"): _accelerations("x"),
    ("Acceleration on y, to the left", "m/s²"): _accelerations("y"),
    ("Position", "m"): [*_with_targets(""), ("z", "height", GREEN, "solid")],
    ("Velocity", "m/s"): _solid({"vx": "x", "vy": "y"}),
    ("Attitude", "degrees"): _solid({"roll": "roll", "pitch": "pitch", "yaw": "yaw"}),
    ("Lean of the pendulum", "m"): _with_targets("pendulum_"),
    ("Share of the adaptation that was let through", ""): _solid(
        {"guard_share": "by the guard", "engagement": "by the operator"}
    ),
    ("Timing", "ms"): _solid(
        {"pose_age_s": "age of the pose", "tick_compute_s": "computing", "tick_late_s": "lateness"}
    ),
    ("Battery", "%"): _solid({"battery_percent": "charge"}),
}
# These would hide the others. A click on the legend shows them.
HIDDEN_AT_FIRST = ("u_x", "u_y", "yaw")
# These columns are shown only if they vary.
ONLY_IF_VARYING = ("du_x", "du_y", "guard_share", "engagement", "pose_age_s", "tick_late_s")


def _stride(count: int) -> int:
    return math.ceil(count / MAX_POINTS) or 1


def _min_max_decimated(values: Floats, stride: int) -> Floats:
    """Return the minimum and the maximum of every 2 × `stride` values, so that peaks survive."""
    if stride == 1:
        return values
    padding = -len(values) % (2 * stride)
    groups = np.pad(values, (0, padding), constant_values=np.nan).reshape(-1, 2 * stride)
    lowest = np.where(np.isnan(groups), np.inf, groups).argmin(axis=1)
    highest = np.where(np.isnan(groups), -np.inf, groups).argmax(axis=1)
    return np.take_along_axis(groups, np.sort(np.c_[lowest, highest]), axis=1).ravel()


def _style(name: str, colour: str, dash: str, count: int) -> dict[str, Any]:
    line = {"color": colour, "dash": dash, "width": 1.2}
    return {"name": escaped(name), "line": line, "step_s": PERIOD_S * _stride(count)}


def _signal(values: Floats, name: str, colour: str, dash: str = "solid") -> dict[str, Any]:
    shown = _min_max_decimated(values, _stride(len(values)))
    return _style(name, colour, dash, len(values)) | {"samples": typed_array(shown)}


def _column(log: FlightLog, name: str) -> Floats | None:
    """Return a column, or None if it is missing, empty, or a constant of no interest."""
    if name not in log.samples or not np.isfinite(values := log.column(name)).any():
        return None
    return None if name in ONLY_IF_VARYING and np.nanmin(values) == np.nanmax(values) else values


def _shading(spans: Spans, of_flight: str = "") -> list[dict[str, Any]]:
    return [
        {
            "name": escaped(f"left out{of_flight}: {LEFT_OUT_CAUSES[cause]}"),
            "colour": shade,
            "spans_s": times,
        }
        for (cause, times), shade in zip(spans.items(), SHADES * len(spans), strict=False)
    ]


def _time_panel(
    title: str, unit: str, signals: Sequence[Any], shading: Sequence[Any], rows: int
) -> Panel:
    labels = {"title": title, "x_label": TIME_LABEL, "y_label": unit}
    return labels | {"x_range": [0, PERIOD_S * rows], "signals": signals, "shading": shading}


def _path(log: FlightLog, prefix: str, name: str, colour: str, dash: str) -> list[dict[str, Any]]:
    x, y = (_column(log, prefix + axis) for axis in AXES)
    if x is None or y is None:
        return []
    stride = _stride(len(x))
    points = {"samples": typed_array(y[::stride]), "x_samples": typed_array(x[::stride])}
    return [_style(name, colour, dash, len(x)) | points]


def _path_rows(paths: Sequence[Any]) -> Chart:
    title = "The path from above, over the time that the other plots show"
    panel = {"title": title, "x_label": "x (m)", "y_label": "y (m)", "signals": paths}
    return [[panel | {"is_path": True}]] if paths else []


def flight_chart(log: FlightLog, spans: Spans) -> Chart:
    """Return a panel for each kind of signal that the log has, and its path."""
    chart, shading = [], _shading(spans)
    for (title, unit), columns in PANELS.items():
        signals = [
            _signal(UNIT_FACTORS.get(unit, 1) * values, *style)
            | {"is_hidden": name in HIDDEN_AT_FIRST}
            for name, *style in columns
            if (values := _column(log, name)) is not None
        ]
        if not all(signal["is_hidden"] for signal in signals):
            chart.append([_time_panel(title, unit, signals, shading, len(log.samples))])
    flown = _path(log, "", "flown", BLUE, "solid")
    targets = _path(log, "target_", "target", RED, "dash") if flown else []
    return [*chart[: len(AXES) + 1], *_path_rows([*targets, *flown]), *chart[len(AXES) + 1 :]]


def _distance_m(log: FlightLog) -> Floats | None:
    names = [prefix + axis for axis in AXES for prefix in ("", "target_")]
    if not set(names) <= set(log.samples):
        return None
    x, target_x, y, target_y = map(log.column, names)
    return np.hypot(x - target_x, y - target_y)


def overlay_chart(flights: Sequence[tuple[str, str, FlightLog]]) -> Chart:
    """Return the signals of a few flights in shared panels. A flight is (name, colour, log)."""
    by_panel: dict[tuple[str, str], list[Any]] = {}
    shading, paths = [], []
    for name, colour, log in flights:
        columns = {
            ("Distance to the target", "m"): _distance_m(log),
            **{(f"Measured acceleration on {a}", "m/s²"): _column(log, f"a{a}") for a in AXES},
            ("Command on x", "m/s²"): _column(log, "cmd_ax"),
        }
        for key, values in columns.items():
            signals = by_panel.setdefault(key, [])
            signals += [] if values is None else [_signal(values, name, colour)]
        shading += [
            one | {"colour": colour} for one in _shading(left_out_spans(log), f" of {name}")
        ]
        paths += _path(log, "", name, colour, "solid")
    rows = max((len(log.samples) for *_, log in flights), default=0)
    panels = [_time_panel(*key, found, shading, rows) for key, found in by_panel.items() if found]
    return [*([panel] for panel in panels), *_path_rows(paths)]
