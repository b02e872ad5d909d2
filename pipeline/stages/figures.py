"""Figures as files. They travel alone, so each says where its data came from."""

from dataclasses import replace
from io import BytesIO
from typing import TYPE_CHECKING

from pipeline.stages.charts import chart_of
from pipeline.stages.findings import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIGNALS = "signals"
# That chart shows all that these figures do.
AMONG_THE_SIGNALS = ("quality", "path")
ORIGIN_LABELS = {
    "simulated": "Simulated flight",
    "emulated": "Simulated flight (emulator)",
    "hardware": "Real flight",
    "imported": "Imported flight",
    "own-loop": "Own-loop flight",
}


def labelled(figure: "Figure", label: str) -> "Figure":
    """Write the label into a figure's corner."""
    if label:
        figure.suptitle(label, x=0.985, ha="right", color="0.4", size=9)
    return figure


def png(figure: "Figure", label: str = "") -> bytes:
    """Return a figure as a PNG file."""
    image = BytesIO()
    labelled(figure, label).savefig(image, format="png", dpi=110, pil_kwargs={"compress_level": 3})
    return image.getvalue()


def drawn(findings: Findings, origin: str) -> Findings:
    """Return the findings with their figures as files and as charts. They can then be pickled."""
    files = dict(findings.files)
    charts = findings.charts | ({SIGNALS: findings.signals()} if findings.signals else {})
    for name, draw in findings.figures.items():
        figure = draw()
        files[f"{name}.png"] = png(figure, ORIGIN_LABELS[origin])
        if name not in AMONG_THE_SIGNALS:
            charts[name] = chart_of(figure)
    return replace(findings, files=files, charts=charts, figures={}, signals=None)
