"""Writes one MLflow run: its parameters, metrics, tags, files and input logs.

Values that would break the store or its pages are left out, shortened or escaped.
"""

import hashlib
import json
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, InputTag, LoggedModelInput, Metric, Param, RunTag
from mlflow.exceptions import MlflowException

from flight.conventions import Floats
from flight.log.schema import LogMetadata
from pipeline.reports.tables import as_text, markdown_text
from pipeline.stages.findings import Findings
from pipeline.system.log_file import LogFile

MAX_PARAMETER_LENGTH = 6000
MAX_DIGEST_LENGTH, MAX_NOTE_LENGTH = 32, 5000
LOG_FOLDER, PARAMETERS_FILE = "log", "parameters.json"
SHA256_TAG, POOLED_TAG = "lipflight.log_sha256", "lipflight.pooled_sha256"
NOTE_TAG = "mlflow.note.content"

Curves = Mapping[str, tuple[Floats, Floats]]


def parameter_text(value: object) -> str:
    """Return a value as a parameter holds it."""
    text = as_text(value)
    if len(text) <= MAX_PARAMETER_LENGTH:
        return text
    # MLflow would cut it silently, and two different values could then look the same.
    digest = hashlib.sha256(text.encode()).hexdigest()
    return f"{text[:200]}... (whole in parameters.json; SHA-256 {digest})"


def parameter_texts(parameters: Mapping[str, object]) -> dict[str, str]:
    """Return the parameters that are not empty, as the text that a run stores."""
    return {k: parameter_text(v) for k, v in parameters.items() if v not in (None, "", (), [])}


class Run:
    """A run that is open for writing. Set `failed` to end it as FAILED.

    Each call of MLflow is a transaction, so values wait here until `flush` sends them together.
    """

    def __init__(self, client: MlflowClient, stored: Any) -> None:
        self._client = client
        self.id: str = stored.info.run_id
        self.experiment_id: str = stored.info.experiment_id
        self.artifact_uri: str = stored.info.artifact_uri
        self.failed = False
        self._logged_keys = set(stored.data.params)
        self._metrics: dict[str, float] = {}
        self._new_points: list[Any] = []
        self._new_parameters: list[Any] = []
        self._new_tags: dict[str, str] = {}

    def flush(self) -> None:
        """Send the metrics, parameters and tags that are waiting."""
        tags = [RunTag(*tag) for tag in self._new_tags.items()]
        points, parameters = self._new_points, self._new_parameters
        self._new_points, self._new_parameters, self._new_tags = [], [], {}
        self._client.log_batch(self.id, points, parameters, tags)

    @property
    def metrics(self) -> dict[str, float]:
        """The metrics that were logged; of a curve, as in MLflow, the last point."""
        return dict(sorted(self._metrics.items()))

    def log_parameters(self, parameters: Mapping[str, object]) -> None:
        """Log the parameters, once for each run, and keep them whole in parameters.json.

        What `mlflow run` logged stays as it was typed: a parameter cannot be logged twice.
        """
        texts = parameter_texts(parameters)
        self._new_parameters += [
            Param(key, texts[key]) for key in texts if key not in self._logged_keys
        ]
        self.log_files({PARAMETERS_FILE: json.dumps(parameters, indent=2).encode()})

    def log_metrics(self, metrics: Mapping[str, float], curves: Curves | None = None) -> None:
        """Log the finite values among metrics and curves. A curve's step is the time in s."""
        points = [(key, 0.0, value) for key, value in metrics.items()]
        for key, (times_s, values) in (curves or {}).items():
            points += [(key, *point) for point in zip(times_s, values, strict=True)]
        now_ms = int(1000 * time.time())
        finite = [Metric(k, float(v), now_ms, round(t)) for k, t, v in points if math.isfinite(v)]
        self._new_points += finite
        self._metrics |= {metric.key: metric.value for metric in finite}

    def set_tags(self, tags: Mapping[str, str]) -> None:
        """Set tags."""
        self._new_tags |= tags

    def log_files(self, files: Mapping[str, bytes]) -> None:
        """Store artifacts by name."""
        with TemporaryDirectory() as folder:
            for name, content in files.items():
                (Path(folder) / name).write_bytes(content)
            self._client.log_artifacts(self.id, folder)

    def log_findings(self, findings: Findings) -> None:
        """Log a stage's metrics, curves, tags and files."""
        self.set_tags(findings.tags)
        self.log_metrics(findings.metrics, findings.curves)
        self.log_files(findings.files)
        self.failed |= findings.failure is not None

    def describe(self, lines: Sequence[str]) -> None:
        """Set the description that the UI shows."""
        texts = [markdown_text(line.removeprefix("- ")) for line in lines if line]
        self.set_tags({NOTE_TAG: "\n\n".join(texts)[:MAX_NOTE_LENGTH]})

    def log_dataset(self, file: LogFile, rows: int) -> None:
        """Record a log as an input."""
        path, digest = file.path, file.sha256
        dataset = Dataset(
            name=path.stem,
            digest=digest[:MAX_DIGEST_LENGTH],
            source_type="local",
            source=json.dumps({"uri": str(path)}),
            profile=json.dumps({"num_rows": rows, "sha256": digest}),
        )
        tags = [InputTag("mlflow.data.context", "flight"), InputTag("sha256", digest)]
        self._client.log_inputs(self.id, [DatasetInput(dataset, tags)])

    def log_flight(self, file: LogFile, metadata: LogMetadata, rows: int) -> None:
        """Store a copy of the log, list it as an input, and tag the run with its metadata."""
        self.log_dataset(file, rows)
        config = metadata.config
        tags = {
            SHA256_TAG: file.sha256,
            "lipflight.origin": metadata.origin,
            "lipflight.abort_reason": metadata.abort_reason,
            "lipflight.incomplete": "true" if metadata.incomplete else None,
        } | {f"lipflight.{key}": config.get(key) for key in ("task", "adapt", "weights")}
        with file.on_disk() as path:
            self._client.log_artifact(self.id, str(path), LOG_FOLDER)
        self.set_tags({key: text for key, text in tags.items() if text})
        if model_id := config.get("weights_model_id"):
            # The model may be in another store.
            with suppress(MlflowException):
                self._client.log_inputs(self.id, models=[LoggedModelInput(model_id)])
