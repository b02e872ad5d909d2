"""Converts a matplotlib figure into data that an HTML report draws with Plotly.

A `Chart` is a list of rows of panels, and a `Panel` is a dict that reports/templates/charts.js
reads. Only what our figures use is converted: lines, markers, shaded or hatched areas, error bars
and text.
"""

import html
from base64 import b64encode
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

Panel = dict[str, Any]
Chart = list[list[Panel]]
TIME_LABEL = "time (s)"
# Fifteen minutes at 50 Hz. A longer signal is decimated, so that the page stays quick.
MAX_POINTS = 45_000
DASHES = {"--": "dash", ":": "dot", "-.": "dashdot"}
SYMBOLS = {"x": "x", "+": "cross"}
PIXELS_PER_POINT, TOP_MARGIN = 1.4, 0.08


def typed_array(values: ArrayLike) -> dict[str, str]:
    """Return numbers as Plotly's typed array, in single precision (about seven digits)."""
    with np.errstate(over="ignore"):
        content = np.asarray(values, dtype="<f4").tobytes()
    return {"dtype": "f4", "bdata": b64encode(content).decode()}


def escaped(text: str) -> str:
    """Return text in which Plotly finds no markup."""
    return html.escape(text, quote=False)


def _css(colour: Any) -> str:
    from matplotlib.colors import to_rgba

    red, green, blue, opacity = to_rgba(colour)
    return f"rgba({255 * red:.0f},{255 * green:.0f},{255 * blue:.0f},{opacity:.2f})"


def _label(artist: Any) -> str:
    """Return an artist's name in the legend, or "". matplotlib starts a hidden one with `_`."""
    label = str(artist.get_label() or "")
    return "" if label.startswith("_") else escaped(label)


def _line(line: "Line2D", axes: "Axes") -> dict[str, Any]:
    # Convert to data coordinates: `axhline` and `axvline` give one as a fraction of the panel.
    points = (line.get_transform() - axes.transData).transform(line.get_xydata())
    colour, marker = _css(line.get_color()), line.get_marker()
    shown = {"lines": line.get_linestyle() != "None", "markers": marker != "None"}
    size_px = PIXELS_PER_POINT * line.get_markersize() * (0.5 if marker == "." else 1)
    return {
        "x": typed_array(points[:, 0]),
        "y": typed_array(points[:, 1]),
        "name": _label(line),
        "mode": "+".join(part for part in shown if shown[part]) or "none",
        "line": {
            "color": colour,
            "width": PIXELS_PER_POINT * line.get_linewidth(),
            "dash": DASHES.get(str(line.get_linestyle()), "solid"),
        },
        "marker": {
            "color": colour,
            "size": max(3, size_px),
            "symbol": SYMBOLS.get(str(marker), "circle"),
        },
    }


def _shapes(collection: "Collection") -> dict[str, Any]:
    """Return a shaded band, a hatched area or error bars."""
    from matplotlib.collections import LineCollection

    gap = np.full((1, 2), np.nan)
    pieces = [part for path in collection.get_paths() for part in (path.vertices, gap)]
    points = np.concatenate(pieces or [gap])
    trace = {
        "x": typed_array(points[:, 0]),
        "y": typed_array(points[:, 1]),
        "name": _label(collection),
    }
    style: dict[str, Any] = {"mode": "none", "fill": "toself", "fillcolor": "rgba(0,0,0,0)"}
    if isinstance(collection, LineCollection):
        style = {
            "mode": "lines",
            "line": {"color": _css(collection.get_edgecolor()[0]), "width": 1},
        }
    elif collection.get_hatch():
        style["fillpattern"] = {"shape": "/", "fgcolor": _css(collection.get_edgecolor()[0])}
    else:
        style["fillcolor"] = _css(collection.get_facecolor()[0])
    return trace | style | {"hoverinfo": "skip"}


def _y_range(axes: "Axes") -> list[float]:
    """Return the y limits without the room for the legend, which a page draws above the panel."""
    low, high = axes.get_ylim()
    if axes.get_legend() and low < (highest := axes.dataLim.y1):
        high = min(high, highest + TOP_MARGIN * (highest - low))
    return [float(low), float(high)]


def _panel(axes: "Axes") -> Panel:
    lines = [_line(line, axes) for line in axes.lines]
    shapes = [_shapes(collection) for collection in axes.collections]
    for shape in shapes:
        # A click on the legend hides a band together with the line of its colour.
        hue = shape.get("fillcolor", "").rpartition(",")[0]
        owners = (one["name"] for one in lines if hue and one["line"]["color"].startswith(hue))
        shape["legendgroup"] = shape["name"] or next(owners, "")
    lowest = axes.figure.axes[-1]
    return {
        "title": axes.get_title("left"),
        "x_label": axes.get_xlabel() or lowest.get_xlabel(),
        "y_label": axes.get_ylabel(),
        "x_range": list(map(float, axes.get_xlim())),
        "y_range": _y_range(axes),
        "is_logarithmic": axes.get_xscale() == "log",
        "width": float(axes.get_position().width),
        "traces": [*shapes, *lines],
        "notes": [
            {"at": list(map(float, text.get_position())), "text": escaped(text.get_text())}
            for text in axes.texts
        ],
    }


def chart_of(figure: "Figure") -> Chart:
    """Return the panels of a figure, so that the page and the PNG file show the same."""
    rows: dict[int, list[Panel]] = {}
    for axes in figure.axes:
        place = axes.get_subplotspec()
        rows.setdefault(place.rowspan.start if place else 0, []).append(_panel(axes))
    return list(rows.values())
