"""The HTML report of a flight: one file, conclusions first."""

from base64 import b64encode
from collections.abc import Mapping
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from flight.conventions import PERIOD_S
from flight.log import FlightLog
from flight.log.schema import TWIN_CAVEATS_KEY, TWIN_SHA256_KEY
from flight.version import code_version
from pipeline.stages import ORIGIN_LABELS, STAGES
from pipeline.stages.findings import Findings

TEMPLATES = Path(__file__).with_name("templates")


def render(template: str, **values: object) -> bytes:
    """Return a page. It loads nothing and runs no script, and all its text is escaped."""
    loader = FileSystemLoader(TEMPLATES)
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    return environment.get_template(template).render(values).encode()


def describe(log: FlightLog) -> list[str]:
    """Return sentences that say what the flight was."""
    metadata, config = log.metadata, log.metadata.config
    duration_s = len(log.samples) * PERIOD_S
    if pooled := config.get("pooled"):
        return [f"{ORIGIN_LABELS[metadata.origin]}s, pooled: {', '.join(pooled)}."]
    if metadata.source:
        return [f"Imported from {metadata.source.file_name}.", *metadata.source.notes]
    plant = f", plant {config['plant']}" if "plant" in config else ""
    if log.is_twin:
        plant = f", the twin of {config['plant']} (SHA-256 {config[TWIN_SHA256_KEY][:12]}…)"
    return [
        f"{ORIGIN_LABELS[metadata.origin]} of {duration_s:g} s: task {config['task']}{plant}, "
        f"adaptation {config['adapt']}, seed {metadata.seed}."
    ]


def warnings_of(log: FlightLog, stages: Mapping[str, Findings]) -> list[str]:
    """Return each warning once: several stages skip an axis for the same reason."""
    reason = log.metadata.abort_reason
    first = [f"The flight was aborted: {reason}."] if reason else []
    if log.metadata.config.get("certificate") == "overridden":
        first.append("It flew without a certificate, by --uncertified.")
    first += log.metadata.config.get(TWIN_CAVEATS_KEY, [])
    return list(dict.fromkeys(first + [w for stage in stages.values() for w in stage.warnings]))


def render_report(title: str, log: FlightLog, sha256: str, stages: Mapping[str, Findings]) -> bytes:
    """Return the page of one flight."""
    sections = [
        {
            "title": STAGES[name][0],
            "conclusions": findings.conclusions,
            "metrics": findings.metrics,
            "images": [
                b64encode(v).decode() for k, v in findings.files.items() if k.endswith(".png")
            ],
        }
        for name, findings in stages.items()
    ]
    return render(
        "report.html",
        title=title,
        description=describe(log),
        warnings=warnings_of(log, stages),
        sections=sections,
        config=log.metadata.config,
        sha256=sha256,
        log_version=log.metadata.code_version,
        analysis_version=code_version(),
    )
