"""Records trained weights as a run's model."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from pipeline.stages.figures import drawn
from pipeline.stages.findings import Findings
from pipeline.tracking.models import log_model
from pipeline.tracking.run import Run
from pipeline.tracking.store import Store
from pipeline.weights.model import save_model
from pipeline.weights.stored import FILE_NAME
from pipeline.weights.training import Trained


def record_training(
    store: Store, run: Run, trained: Trained, origin: str, register_as: str | None
) -> str:
    """Record the verdict, the figures and the model. Return the model's URI."""
    findings = Findings(tags={"lipflight.origin": origin})
    findings.files[FILE_NAME] = trained.stored.model_dump_json().encode()
    for axis, history in trained.histories.items():
        findings.curves[f"curve_train_rms_{axis}"] = np.arange(len(history), dtype=float), history
        errors = {
            "whatif_rms_first_5s_cold": trained.first_errors.cold.get(axis),
            "whatif_rms_first_5s_warm": trained.first_errors.warm.get(axis),
        }
        findings.add(errors, axis)
    run.log_findings(drawn(trained.gain, origin))
    run.log_findings(findings)
    with TemporaryDirectory() as folder:
        return log_model(store, run, save_model(trained.stored, Path(folder)), register_as)
