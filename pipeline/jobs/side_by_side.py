"""Several analysed flights, side by side."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from pipeline.jobs.outcome import Outcome
from pipeline.reports.tables import table_lines

if TYPE_CHECKING:
    from pipeline.tracking.run import Run

HEADLINE_METRICS = (
    *("rms_model_x", "rms_model_y", "nugap_x", "nugap_y", "gamma_upper_x", "gamma_upper_y"),
    *("lipschitz_max", "lipschitz_checked", "certified"),
    *("forward_gain_x", "forward_tau_s_x", "forward_delay_s_x"),
    *("forward_fit_x", "whatif_rms_model_x", "replay_max_diff"),
)


def record_comparison(run: "Run", outcomes: Mapping[str, Outcome]) -> Outcome:
    """Record the headline metrics of each flight, under its label, on the job's own run."""
    rows = [["metric", *outcomes]]
    for key in HEADLINE_METRICS:
        values = {label: one.metrics[key] for label, one in outcomes.items() if key in one.metrics}
        if values:
            rows.append(
                [key, *(f"{values[label]:.3g}" if label in values else "-" for label in outcomes)]
            )
            run.log_metrics({f"{label}/{key}": value for label, value in values.items()})
    lines = table_lines(rows)
    run.set_tags({f"lipflight.run_id.{label}": str(one.run_id) for label, one in outcomes.items()})
    run.log_files({"comparison.txt": "\n".join([*lines, ""]).encode()})
    failure = next((one.failure for one in outcomes.values() if one.failure), None)
    run.failed = failure is not None
    return Outcome(run.id, None, run.metrics(), [*lines, ""], failure, list(outcomes.values()))
