"""Figures as files. They travel alone, so each says where its data came from."""

from dataclasses import replace
from io import BytesIO
from typing import TYPE_CHECKING

from pipeline.stages.findings import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
    """Return the findings with their figures as files. They can then be pickled."""
    label = ORIGIN_LABELS[origin]
    images = {f"{name}.png": png(draw(), label) for name, draw in findings.figures.items()}
    return replace(findings, files=findings.files | images, figures={})
