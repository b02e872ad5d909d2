"""Renders the HTML templates with Jinja."""

import gzip
from base64 import b64encode
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from pipeline.stages.charts import Chart

TEMPLATES = Path(__file__).with_name("templates")
# The highest level would save a sixth of the size, in five times the time.
COMPRESSION_LEVEL = 3


@cache
def _environment() -> Environment:
    loader = FileSystemLoader(TEMPLATES)
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined)


@cache
def _packed_plotly() -> str:
    """Return plotly.js with its licence notice, compressed and encoded to embed in a page."""
    script = files("plotly").joinpath("package_data/plotly.min.js").read_bytes()
    return b64encode(gzip.compress(script, COMPRESSION_LEVEL, mtime=0)).decode()


def render(template: str, **values: object) -> bytes:
    """Return a page, in which all text is escaped."""
    return _environment().get_template(template).render(values).encode()


def render_with_charts(template: str, charts: Sequence[Chart], **values: object) -> bytes:
    """Return a page that draws the charts, which must be in the order in which it shows them.

    The page is one file with Plotly embedded, so it needs no network.
    """
    panels = [panel for chart in charts for row in chart for panel in row]
    return render(template, panels=panels, plotly=_packed_plotly() if panels else "", **values)
