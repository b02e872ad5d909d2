"""The report of a flight, as one HTML file that opens with its verdict."""

from typing import Any

from flight.version import code_version
from pipeline.reports import summary
from pipeline.reports.entries import name_suffix
from pipeline.reports.pages import render_with_charts
from pipeline.stages import STAGES
from pipeline.stages.charts import MAX_POINTS, Chart
from pipeline.stages.findings import SIGNALS_CHART, Analysis, Findings
from pipeline.stages.metric_names import LEFT_OUT_CAUSES, METRICS, split_axis
from pipeline.system.log_file import LogFile

# How to read each figure, by the figure's name.
CAPTIONS = {
    "gamma": (
        "Left: how much the vehicle amplifies a command of each frequency. For a certificate, the "
        "orange bounds must lie below 1/L. The flight did not test the hatched frequencies: the "
        "dotted curve is a guess, and a resonance could hide there. Middle and right: a flat line "
        "means that the gain depends neither on time nor on the command's size."
    ),
    "forward": (
        "Left: a good model's dashes lie on the measurement. Right: flat lines mean that the "
        "vehicle did not change in flight."
    ),
    "replay": (
        "A prediction, not a flight. Where blue lies below grey, that controller would have "
        "followed the reference model better than no adaptation."
    ),
    "nugap": (
        "How unlike the reference model the vehicle is at each frequency, from 0 (the same) to 1. "
        "The peak of the blue curve is the ν-gap."
    ),
    "balance": "How far the vehicle and the pendulum were from their targets. A cross is a fall.",
    "metrics": (
        "Left: the closer the two lines, the better the vehicle follows the reference model. "
        "Right: their difference in each second, which falls as a controller learns."
    ),
}


FILE_NAME = "report.html"
MAX_LISTED_STRETCHES = 40
# A zoom on a stretch shows this much before and after it.
CONTEXT_S = 2.0


def _metric_rows(findings: Findings) -> list[tuple[str, float, str, str]]:
    """Return each metric's key, value, unit and meaning."""
    return [
        (key, value, *METRICS.get(split_axis(key)[0], ("", "")))
        for key, value in findings.metrics.items()
    ]


def _stretches(analysis: Analysis) -> list[dict[str, Any]]:
    """Return the longest stretches that the analysis left out, in order of time."""
    every = [
        (start_s, stop_s, LEFT_OUT_CAUSES[cause])
        for findings in analysis.found.values()
        for cause, spans in findings.left_out.items()
        for start_s, stop_s in spans
    ]
    longest = sorted(every, key=lambda one: one[0] - one[1])[:MAX_LISTED_STRETCHES]
    return [
        {"start_s": start_s, "stop_s": stop_s, "cause": cause}
        | {"view_s": [start_s - CONTEXT_S, stop_s + CONTEXT_S]}
        for start_s, stop_s, cause in sorted(longest)
    ]


def render_report(
    name: str, file: LogFile | None, analysis: Analysis, run_id: str | None = None
) -> bytes:
    """Return the page of an analysis whose figures are drawn. A pool has no `file`."""
    title = name + name_suffix(analysis.overrides)
    signals: Chart = []
    sections, charts = [], []
    for stage, findings in analysis.found.items():
        signals = findings.charts.get(SIGNALS_CHART, signals)
        figures = [
            (chart, CAPTIONS[key]) for key, chart in findings.charts.items() if key != SIGNALS_CHART
        ]
        charts += [chart for chart, _ in figures]
        sections.append(
            {
                "title": STAGES[stage][0],
                "conclusions": [one for one in findings.conclusions if one != analysis.verdict],
                "metrics": _metric_rows(findings),
                "figures": figures,
            }
        )
    return render_with_charts(
        FILE_NAME,
        [signals, *charts],
        title=title,
        verdict=summary.headline(analysis),
        verdict_level=summary.verdict_level(analysis),
        description=summary.describe(analysis),
        table=summary.axis_table(analysis),
        highlights=summary.highlights_of(analysis),
        warnings=summary.other_warnings(analysis),
        # The page may be passed on, so it names no folder.
        next_step=summary.next_step(analysis, file.path.name if file else None, run_id),
        signals=signals,
        is_thinned=analysis.rows > MAX_POINTS,
        lacks_path=not any(panel.get("is_path") for row in signals for panel in row),
        stretches=_stretches(analysis),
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
