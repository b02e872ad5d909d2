"""The report of a flight: as lines, and as one HTML file with its conclusions first."""

from base64 import b64encode

from flight.conventions import PERIOD_S
from flight.log.schema import TWIN_CAVEATS_KEY, TWIN_SHA256_KEY
from flight.version import code_version
from pipeline.reports.pages import render
from pipeline.stages import STAGES
from pipeline.stages.analysis import Analysis
from pipeline.stages.figures import ORIGIN_LABELS
from pipeline.system.log_file import LogFile


def describe(analysis: Analysis) -> list[str]:
    """Return sentences that say what the flight was."""
    metadata, config = analysis.metadata, analysis.metadata.config
    if pooled := config.get("pooled"):
        return [f"{ORIGIN_LABELS[metadata.origin]}s, pooled: {', '.join(pooled)}."]
    if metadata.source:
        return [f"Imported from {metadata.source.file_name}.", *metadata.source.notes]
    plant = f", plant {config['plant']}" if "plant" in config else ""
    if metadata.is_twin:
        plant = f", the twin of {config['plant']} (SHA-256 {config[TWIN_SHA256_KEY][:12]}…)"
    return [
        f"{ORIGIN_LABELS[metadata.origin]} of {analysis.rows * PERIOD_S:g} s: task "
        f"{config['task']}{plant}, adaptation {config['adapt']}, seed {metadata.seed}."
    ]


def warnings_of(analysis: Analysis) -> list[str]:
    """Return each warning once: several stages skip an axis for the same reason."""
    metadata = analysis.metadata
    first = [f"The flight was aborted: {metadata.abort_reason}."] if metadata.abort_reason else []
    if metadata.config.get("certificate") == "overridden":
        first.append("It flew without a certificate, by --uncertified.")
    first += metadata.config.get(TWIN_CAVEATS_KEY, [])
    return list(dict.fromkeys(first + [w for one in analysis.found.values() for w in one.warnings]))


def conclusions_of(analysis: Analysis) -> list[str]:
    """Return the conclusions of all stages."""
    return [line for findings in analysis.found.values() for line in findings.conclusions]


def summary_lines(analysis: Analysis, bullet: str = "- ") -> list[str]:
    """Return what the flight was, the warnings and the conclusions."""
    return [
        *describe(analysis),
        *(f"! {warning}" for warning in warnings_of(analysis)),
        *(f"{bullet}{line}" for line in conclusions_of(analysis)),
    ]


def render_report(title: str, analysis: Analysis) -> bytes:
    """Return the page of an analysis whose figures are drawn."""
    sections = [
        {
            "title": STAGES[name][0],
            "conclusions": findings.conclusions,
            "metrics": findings.metrics,
            "images": [
                b64encode(v).decode() for k, v in findings.files.items() if k.endswith(".png")
            ],
        }
        for name, findings in analysis.found.items()
    ]
    return render(
        "report.html",
        title=title,
        description=describe(analysis),
        warnings=warnings_of(analysis),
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
