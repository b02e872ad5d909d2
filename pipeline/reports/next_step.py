"""The command that most users want after an analysis."""

import math
import shlex

from analysis.refusals import Reason
from flight.log.schema import LogMetadata
from flight.settings import CERTIFIED_LAWS
from pipeline.reports.summary import verdict_reason
from pipeline.stages.analysis import Analysis
from pipeline.stages.certificate import CERTIFIED

OF_THE_CONTROLLER = (Reason.UNBOUNDED_LAW, Reason.LIPSCHITZ_TOO_HIGH)
OF_THE_MAPPING = (
    Reason.OWN_RESPONSE,
    Reason.WRONG_HEADING,
    Reason.SIGN_OR_UNIT,
    Reason.NO_RESPONSE,
)
EXCITE = "lipflight fly --adapt none --task excite"


def _without_certificate(metadata: LogMetadata, reason: str) -> str:
    if metadata.source and reason in OF_THE_MAPPING:
        commands = metadata.config.get("commands")
        second = f" --commands {shlex.quote(commands)}" if commands else ""
        return f"Next: lipflight import {shlex.quote(metadata.source.file_name)}{second} --inspect"
    if metadata.source:
        return "Next, with the remedy in the verdict: lipflight import FILE"
    if metadata.is_own_loop:
        return 'Next, with the remedy in the verdict: fly your loop with Controller(adapt="none")'
    if metadata.origin == "simulated" and "plant" in metadata.config:
        return f"Next: {EXCITE} --plant {shlex.quote(metadata.config['plant'])}"
    return f"Next, with the remedy in the verdict and your lab's config: {EXCITE} --config FILE"


def next_step(analysis: Analysis, log: str | None, run_id: str | None) -> str:
    """Return the line. `log` is the path or run that names the flight; a pool has none."""
    reason = verdict_reason(analysis)
    if reason == Reason.AUDIT_FAILED or (analysis.failure and not reason):
        return "Next, with a copy of the log as it flew: lipflight analyze LOG"
    if reason == Reason.TWIN or analysis.metadata.config.get("rehearsal") == "cleared":
        return "Next: lipflight compare"
    if reason and reason != CERTIFIED and reason not in OF_THE_CONTROLLER:
        return _without_certificate(analysis.metadata, reason)
    if log is None:
        run = run_id or "RUN_ID"
        return f"Next, with your lab's config: lipflight fly --config FILE --gamma-run {run}"
    if reason is None:
        return f"Next: lipflight analyze {shlex.quote(log)}"
    if reason == CERTIFIED and analysis.metadata.controller.adapt != "none":
        return "Next: lipflight compare"
    return f"Next: lipflight rehearse {shlex.quote(log)} --task track {_likely_settings(analysis)}"


def _likely_settings(analysis: Analysis) -> str:
    """Return the law that the replay favours, with the vehicle's delay and a certified L."""
    metrics, settings = analysis.metrics, analysis.settings

    def error(law: str) -> float:
        errors = [value for key, value in metrics.items() if key.startswith(f"whatif_rms_{law}")]
        return max(errors, default=math.inf)

    law: str = settings.adapt
    if law not in CERTIFIED_LAWS:
        law = "hybrid" if error("hybrid") <= error("lipnet") else "lipnet"
    lipschitz = metrics.get("recommended_lipschitz", settings.lipschitz)
    delay_s = metrics.get("recommended_delay_s", settings.delay_s)
    return f"--adapt {law} --lipschitz {lipschitz:g} --delay-s {delay_s:g}"
