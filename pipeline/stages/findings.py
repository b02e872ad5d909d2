"""What a stage hands back. It loads nothing heavy, so another process can record it."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from analysis.results import PerAxis
from flight.conventions import Floats
from pipeline.stages.charts import Chart

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def deferred(module: str, function: str, *arguments: Any) -> Callable[[], Any]:
    """Return a call that loads its module only when it is made: no verdict waits for matplotlib."""
    return lambda: getattr(importlib.import_module(module), function)(*arguments)


@dataclass
class Findings:
    """A stage's output. `warnings` are the conclusions that a reader must not miss."""

    metrics: dict[str, float] = field(default_factory=dict)
    curves: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    conclusions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    highlights: list[str] = field(default_factory=list)
    """What the summary of a whole analysis says beside its table."""
    verdict: str | None = None
    """The conclusion or the warning that says whether the controller is certified."""
    files: dict[str, bytes] = field(default_factory=dict)
    figures: dict[str, Callable[[], "Figure"]] = field(default_factory=dict)
    """Each is drawn only if it is wanted."""
    failure: str | None = None
    signals: Callable[[], Chart] | None = None
    """Likewise, the chart of the log's own samples."""
    left_out: Mapping[str, Sequence[tuple[float, float]]] = field(default_factory=dict)
    charts: dict[str, Chart] = field(default_factory=dict)
    """What a page shows, once the figures are drawn."""

    def add(self, values: Mapping[str, float | None], axis: str = "") -> None:
        """Add the metrics that exist, with the axis as their suffix."""
        suffix = f"_{axis}" if axis else ""
        self.metrics |= {key + suffix: float(v) for key, v in values.items() if v is not None}

    def explain_skipped(self, results: PerAxis[Any]) -> None:
        """Say why an axis has no result."""
        self.warnings += [f"The {axis} axis {why}." for axis, why in results.skipped.items()]
