"""The report of a flight, as one HTML file that opens with its verdict."""

from base64 import b64encode
from pathlib import PurePath
from typing import NamedTuple

from flight.version import code_version
from pipeline.reports import summary
from pipeline.reports.captions import CAPTIONS
from pipeline.reports.pages import render
from pipeline.stages import STAGES
from pipeline.stages.analysis import Analysis
from pipeline.stages.findings import Findings
from pipeline.system.log_file import LogFile

FILE_NAME = "report.html"
OPENING_FIGURE = "path"


class Image(NamedTuple):
    """A figure as a page holds it."""

    base64: str
    caption: str


def _images(findings: Findings) -> dict[str, Image]:
    pngs = {
        PurePath(name).stem: png for name, png in findings.files.items() if name.endswith(".png")
    }
    return {name: Image(b64encode(png).decode(), CAPTIONS[name]) for name, png in pngs.items()}


def render_report(title: str, analysis: Analysis, next_step: str = "") -> bytes:
    """Return the page of an analysis whose figures are drawn."""
    sections, opening = [], None
    for name, findings in analysis.found.items():
        images = _images(findings)
        opening = images.pop(OPENING_FIGURE, opening)
        sections.append(
            {
                "title": STAGES[name][0],
                "conclusions": [one for one in findings.conclusions if one != analysis.verdict],
                "metrics": findings.metrics,
                "images": list(images.values()),
            }
        )
    return render(
        FILE_NAME,
        title=title,
        verdict=summary.headline(analysis),
        news=summary.news(analysis),
        description=summary.describe(analysis),
        table=summary.axis_table(analysis),
        highlights=summary.highlights_of(analysis),
        warnings=summary.other_warnings(analysis),
        next_step=next_step,
        opening=opening,
        lacks_path=opening is None and "quality" in analysis.found,
        sections=sections,
        config=analysis.metadata.config,
        sha256=analysis.digests[0] if len(analysis.digests) == 1 else "",
        log_version=analysis.metadata.code_version,
        analysis_version=code_version(),
    )


def analysis_name(job: str, file: LogFile | None, analysis: Analysis) -> str:
    """Return the name of an analysis's run. A pool has no `file`."""
    if file is None:
        return f"{job} {len(analysis.digests)} pooled"
    return f"{job} {analysis.metadata.config.get('name') or file.path.stem}"
