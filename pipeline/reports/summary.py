"""The summary of an analysis: its verdict, its table, its warnings and the next command to run.

The terminal, the HTML report and the description of a run all take their text from here.
"""

import math
import shlex
from collections.abc import Mapping, Sequence

from analysis.results import Reason
from flight.conventions import AXES, PERIOD_S
from flight.log.schema import TWIN_CAVEATS_KEY, TWIN_SHA256_KEY, LogMetadata
from flight.settings import CERTIFIED_LAWS
from pipeline.reports.names import predicted_controller, task_name
from pipeline.reports.tables import printable, table_lines
from pipeline.stages.certificate import CAUTION_TAG, CERTIFIED, VERDICT_TAG
from pipeline.stages.findings import ORIGIN_LABELS, Analysis
from pipeline.stages.metric_names import (
    ROW_METRICS,
    SIDE_BY_SIDE_METRICS,
    WHAT_IF_PREFIX,
    split_axis,
)

# --------------------------------------------------------------------------------------------------
# The summary of one flight
# --------------------------------------------------------------------------------------------------

# Each cell is filled in with one axis's metrics, and left out if that axis lacks one of them.
AXIS_ROWS = {
    "Gain γ": "{gamma:.3f}",
    "  at most (95 % bound)": "{gamma_upper:.3f}",
    "  measured in (Hz)": "{gamma_band_low_hz:.2f}–{gamma_band_high_hz:.2f}",
    "Model: gain K": "{forward_gain:.3f}",
    "  lag τ (s)": "{forward_tau_s:.3f}",
    "  delay (s)": "{forward_delay_s:.2f}",
    "  fit to unseen data (%)": "{forward_fit:.0f}",
    "ν-gap (0 is best)": "{nugap:.3f}",
    "RMS error (m/s²)": "{rms_model:.3f}",
    "  predicted for {controller}": "{whatif_rms_model:.3f}",
    "  predicted for {lipnet}": "{whatif_rms_lipnet:.3f}",
    "  predicted for {hybrid}": "{whatif_rms_hybrid:.3f}",
}
# Rows for metrics of both axes together, by the row that they follow. The value is in column one.
JOINT_ROWS = {
    "  at most (95 % bound)": ("  both axes at most", "{gamma_joint_upper:.3f}"),
    "  delay (s)": ("  pure delay, for --delay-s", "{recommended_delay_s:.2f}"),
}
# By the outcome of the take-off gate's rehearsal, as a log's config records it.
REHEARSAL_OUTCOMES = {
    "cleared": "Its rehearsal cleared it",
    "warned": "Its rehearsal did not clear it",
    "overridden": "Its rehearsal foresaw an abort, which --uncertified overrode",
}

# The table shows no smaller difference.
GAIN_RESOLUTION = 0.001


def describe(analysis: Analysis) -> list[str]:
    """Return sentences that say what the flight was."""
    metadata, config = analysis.metadata, analysis.metadata.config
    if pooled := config.get("pooled"):
        return [f"{ORIGIN_LABELS[metadata.origin]}s, pooled: {', '.join(pooled)}."]
    if metadata.source:
        return [f"Imported from {metadata.source.file_name}.", *metadata.source.notes]
    flight = f"{ORIGIN_LABELS[metadata.origin]} of {analysis.rows * PERIOD_S:g} s"
    if metadata.is_own_loop:
        return [f"{flight}: lipflight.Controller, adaptation {config['adapt']}."]
    plant = f", plant {config['plant']}" if "plant" in config else ""
    if drone := config.get("drone_autopilot") or config.get("drone_model"):
        plant = f", {drone} {config['drone_firmware']}"
    if metadata.is_twin:
        plant = f", the twin of {config['plant']} (SHA-256 {config[TWIN_SHA256_KEY][:12]}…)"
    return [
        f"{flight}: task {task_name(config)}{plant}, adaptation {config['adapt']}, "
        f"seed {metadata.seed}."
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


def _verdict_reason(analysis: Analysis) -> str | None:
    """Return `CERTIFIED` or the reason for a refusal, if the stage `gamma` ran."""
    gamma = analysis.found.get("gamma")
    return gamma.tags[VERDICT_TAG] if gamma else None


def _incident(analysis: Analysis) -> str | None:
    metrics = analysis.metrics
    if analysis.metadata.abort_reason:
        return "The flight was aborted."
    if metrics.get("pendulum_fell"):
        return "The pendulum fell."
    if metrics.get("guard_tripped"):
        return f"The guard switched adaptation off at {metrics['guard_trip_s']:.1f} s."
    return None


def _caution(analysis: Analysis) -> str | None:
    gamma = analysis.found.get("gamma")
    return gamma.tags.get(CAUTION_TAG) if gamma else None


def _rehearsal(analysis: Analysis) -> str | None:
    """Return what the take-off gate's rehearsal predicted for this flight, beside the result."""
    config = analysis.metadata.config
    if (outcome := REHEARSAL_OUTCOMES.get(str(config.get("rehearsal")))) is None:
        return None
    low, high = (config.get(f"rehearsal_rms_position_{end}") for end in ("low", "high"))
    flown_m = analysis.metrics.get("rms_position")
    if low is None or high is None or flown_m is None:
        return f"{outcome}."
    return f"{outcome}, and predicted an error of {low:.3f} to {high:.3f} m; it flew {flown_m:.3f}."


def verdict_level(analysis: Analysis) -> str:
    """Return "good", "caution" or "bad", which sets the colour of a report's verdict."""
    rehearsal = analysis.metadata.config.get("rehearsal")
    if _incident(analysis) or rehearsal == "overridden":
        return "bad"
    if _verdict_reason(analysis) != CERTIFIED:
        # Such a flight had an earlier certificate. A task seldom excites enough to give a new one.
        return "caution" if rehearsal == "cleared" else "bad"
    return "caution" if _caution(analysis) or rehearsal == "warned" else "good"


def headline(analysis: Analysis) -> str | None:
    """Return the verdict, with any abort, fall or caution that must not be read apart from it."""
    if not analysis.verdict:
        return None
    sentences = [*filter(None, (_incident(analysis), _rehearsal(analysis))), analysis.verdict]
    if caution := _caution(analysis):
        sentences.append(f"That is with {caution}.")
    is_flown = "task" in analysis.metadata.config or analysis.metadata.is_own_loop
    flew_unadapted = analysis.settings.adapt == "none" and is_flown
    if analysis.overrides.keys() & {"adapt", "lipschitz"}:
        sentences.append("That is not the controller that flew.")
    elif flew_unadapted and _verdict_reason(analysis) == CERTIFIED:
        sentences.append("This flight had no adaptation.")
    return " ".join(sentences)


def other_warnings(analysis: Analysis) -> list[str]:
    """Return the warnings that the verdict does not give already."""
    return [warning for warning in warnings_of(analysis) if warning != analysis.verdict]


def _cell(template: str, metrics: Mapping[str, float]) -> str:
    try:
        return template.format_map(metrics)
    except KeyError:
        return "-"


def axis_table(analysis: Analysis) -> list[list[str]]:
    """Return a table with a column for each axis. Empty rows and axes are left out."""
    by_axis: dict[str | None, dict[str, float]] = {axis: {} for axis in (*AXES, None)}
    for key, value in analysis.metrics.items():
        name, axis = split_axis(key)
        by_axis[axis][name] = value
    axes = [a for a in AXES if any(_cell(cell, by_axis[a]) != "-" for cell in AXIS_ROWS.values())]
    names = {"controller": predicted_controller(analysis.parameters)}
    for law in CERTIFIED_LAWS:
        settings = {
            "whatif_adapt": law,
            "whatif_lipschitz": by_axis[None].get("whatif_laws_lipschitz"),
        }
        names[law] = predicted_controller(analysis.parameters | settings)
    rows: dict[str, list[str]] = {}
    for title, template in AXIS_ROWS.items():
        cells = [_cell(template, by_axis[axis]) for axis in axes]
        if any(cell != "-" for cell in cells):
            rows[title.format_map(names)] = cells
        if title in JOINT_ROWS and (cell := _cell(JOINT_ROWS[title][1], by_axis[None])) != "-":
            rows[JOINT_ROWS[title][0]] = [cell, *[""] * (len(axes) - 1)]
    return [["", *axes], *([title, *cells] for title, cells in rows.items())] if rows else []


def highlights_of(analysis: Analysis) -> list[str]:
    """Return the few sentences that are of the whole flight, and so fit no axis's column."""
    lines = [line for findings in analysis.found.values() for line in findings.highlights]
    metrics = analysis.metrics
    if "lipschitz_max" in metrics:
        bound = "the bound on both axes" if metrics["gamma_axes"] == len(AXES) else "the bound"
        lines.insert(0, f"The limit on L, {metrics['lipschitz_max']:.3f}, is 1 over {bound}.")
    gains = [(metrics.get(f"gamma_{a}"), metrics.get(f"forward_gain_{a}")) for a in AXES]
    if any(gamma and dc_gain and gamma < dc_gain - GAIN_RESOLUTION for gamma, dc_gain in gains):
        lines.append(
            "γ is below K: K is the gain at 0 Hz without drag, and γ the most that the vehicle "
            "gives between its drag and its lag."
        )
    return lines


def _opening(analysis: Analysis) -> list[str]:
    verdict = headline(analysis)
    return [*([f"Verdict: {verdict}"] if verdict else []), *describe(analysis)]


def sentence_lines(analysis: Analysis) -> list[str]:
    """Return the verdict, what the flight was, the warnings and every conclusion."""
    return [
        *_opening(analysis),
        *(f"! {warning}" for warning in other_warnings(analysis)),
        *(f"- {line}" for line in conclusions_of(analysis) if line != analysis.verdict),
    ]


def summary_lines(analysis: Analysis) -> list[str]:
    """Return what a terminal shows: a table, or only sentences if a single stage ran."""
    if len(analysis.found) == 1:
        return sentence_lines(analysis)
    table = axis_table(analysis)
    warnings = [f"! {warning}" for warning in other_warnings(analysis)]
    lines = _opening(analysis)
    for block in (table_lines(table) if table else [], highlights_of(analysis), warnings):
        lines += ["", *block] if block else []
    return lines


# --------------------------------------------------------------------------------------------------
# The next step
# --------------------------------------------------------------------------------------------------

# Refusals that other settings of the controller remedy, and those that suggest a wrong mapping.
CONTROLLER_REFUSALS = (Reason.UNBOUNDED_LAW, Reason.LIPSCHITZ_TOO_HIGH)
MAPPING_REFUSALS = (
    Reason.OWN_RESPONSE,
    Reason.WRONG_HEADING,
    Reason.SIGN_OR_UNIT,
    Reason.NO_RESPONSE,
)
EXCITE = "lipflight fly --adapt none --task excite"


def _without_certificate(metadata: LogMetadata, reason: str) -> str:
    if metadata.source and reason in MAPPING_REFUSALS:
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
    """Return the command to suggest next. `log` is a path or a run id, and None for a pool."""
    reason = _verdict_reason(analysis)
    if reason == Reason.AUDIT_FAILED or (analysis.failure and not reason):
        return "Next, with a copy of the log as it flew: lipflight analyze LOG"
    if reason == Reason.TWIN or analysis.metadata.config.get("rehearsal") == "cleared":
        return "Next: lipflight compare"
    if reason and reason != CERTIFIED and reason not in CONTROLLER_REFUSALS:
        return _without_certificate(analysis.metadata, reason)
    if log is None:
        run = run_id or "RUN_ID"
        return f"Next, with your lab's config: lipflight fly --config FILE --gamma-run {run}"
    if reason is None:
        return f"Next: lipflight analyze {shlex.quote(log)}"
    if reason == CERTIFIED and analysis.metadata.controller.adapt != "none":
        return "Next: lipflight compare"
    return f"Next: lipflight rehearse {shlex.quote(log)} --task track {_suggested_flags(analysis)}"


def _suggested_flags(analysis: Analysis) -> str:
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


# --------------------------------------------------------------------------------------------------
# Several flights side by side
# --------------------------------------------------------------------------------------------------

# A terminal is narrow, so more flights than this get a row each.
MAX_COLUMNS = 6
PREDICTION_NOTE = (
    "whatif_ is a prediction. For an unadapted flight it is that of lipnet, or of --adapt."
)
ByFlight = Mapping[str, Mapping[str, float]]


def _rows(flights: ByFlight, keys: Sequence[str]) -> list[list[str]]:
    return [
        [key, *(f"{one[key]:.3g}" if key in one else "-" for one in flights.values())]
        for key in keys
        if any(key in one for one in flights.values())
    ]


def flight_rows(flights: ByFlight) -> list[str]:
    """Return a table with a row for each flight."""
    columns = [["flight", *map(printable, flights)], *_rows(flights, ROW_METRICS)]
    return table_lines(list(zip(*columns, strict=True)))


def side_by_side(flights: ByFlight) -> list[str]:
    """Return a table with a column for each flight, or with a row for each if they are many."""
    if len(flights) > MAX_COLUMNS:
        return flight_rows(flights)
    rows = _rows(flights, SIDE_BY_SIDE_METRICS)
    footnote = [PREDICTION_NOTE] if any(key.startswith(WHAT_IF_PREFIX) for key, *_ in rows) else []
    return [*table_lines([["metric", *flights], *rows]), *footnote]
