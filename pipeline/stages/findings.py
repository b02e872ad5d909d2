"""What the stages hand back. It loads nothing heavy, so another process can record it."""

import gc
import importlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from io import BytesIO
from typing import TYPE_CHECKING, Any

from analysis.results import PerAxis
from flight.conventions import Floats
from flight.log.schema import LogMetadata
from flight.settings import ControllerSettings
from pipeline.stages.charts import Chart, chart_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# --------------------------------------------------------------------------------------------------
# What a stage hands back. It loads nothing heavy, so another process can record it.
# --------------------------------------------------------------------------------------------------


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


# --------------------------------------------------------------------------------------------------
# Figures as files. They travel alone, so each says where its data came from.
# --------------------------------------------------------------------------------------------------

SIGNALS = "signals"
# That chart shows all that these figures do.
AMONG_THE_SIGNALS = ("quality", "path")
ORIGIN_LABELS = {
    "simulated": "Simulated flight",
    "emulated": "Simulated flight (emulator)",
    "hardware": "Real flight",
    "imported": "Imported flight",
    "own-loop": "Own-loop flight",
}


def labelled(figure: "Figure", label: str) -> "Figure":
    """Write the label into a figure's corner."""
    if label:
        figure.suptitle(label, x=0.985, ha="right", color="0.4", size=9)
    return figure


def png(figure: "Figure", label: str = "") -> bytes:
    """Return a figure as a PNG file."""
    image = BytesIO()
    labelled(figure, label).savefig(image, format="png", dpi=110, pil_kwargs={"compress_level": 3})
    return image.getvalue()


def drawn(findings: Findings, origin: str) -> Findings:
    """Return the findings with their figures as files and as charts. They can then be pickled."""
    files = dict(findings.files)
    charts = findings.charts | ({SIGNALS: findings.signals()} if findings.signals else {})
    for name, draw in findings.figures.items():
        figure = draw()
        files[f"{name}.png"] = png(figure, ORIGIN_LABELS[origin])
        if name not in AMONG_THE_SIGNALS:
            charts[name] = chart_of(figure)
    return replace(findings, files=files, charts=charts, figures={}, signals=None)


# --------------------------------------------------------------------------------------------------
# What all the stages found of a flight. It holds no samples, and loads nothing heavy.
# --------------------------------------------------------------------------------------------------

FLOWN = "flown_"


@dataclass(frozen=True)
class Analysis:
    """`chosen` names the settings that the user gave in place of the flight's."""

    metadata: LogMetadata
    rows: int
    digests: Sequence[str]
    """The SHA-256 of the log, or of each log of a pool."""
    settings: ControllerSettings
    chosen: frozenset[str]
    found: Mapping[str, Findings]
    """By stage."""

    @property
    def metrics(self) -> dict[str, float]:
        """The finite metrics of all stages."""
        pairs = (pair for findings in self.found.values() for pair in findings.metrics.items())
        return {key: value for key, value in pairs if math.isfinite(value)}

    @property
    def verdict(self) -> str | None:
        """Whether the controller is certified, as a sentence, if the stage `gamma` ran."""
        return next((one.verdict for one in self.found.values() if one.verdict), None)

    @property
    def failure(self) -> str | None:
        """What makes the command fail, if anything does."""
        return next((one.failure for one in self.found.values() if one.failure), None)

    @property
    def overrides(self) -> dict[str, Any]:
        """The settings that differ from those that flew."""
        flown = self.metadata.controller.model_dump(mode="json")
        given = self.settings.model_dump(mode="json")
        return {key: value for key, value in given.items() if value != flown.get(key)}

    @property
    def parameters(self) -> dict[str, Any]:
        """The flight's settings, but beside a verdict never those of another controller."""
        config, flown, settings = self.metadata.config, self.metadata.controller, self.settings
        # Under `mlflow run` an option's key holds what was typed, so keep the flight's apart.
        parameters = config | {FLOWN + key: config.get(key) for key in sorted(self.chosen)}
        if "gamma" in self.found:
            if settings.lipschitz != flown.lipschitz:
                parameters["lipschitz"] = settings.lipschitz
            if settings.is_bounded != flown.is_bounded:
                parameters["adapt"] = settings.adapt
        for findings in self.found.values():
            parameters |= findings.parameters
        return parameters

    def without_figures(self) -> "Analysis":
        """Return the analysis without the figures that are still to draw. It can be pickled."""
        found = {name: replace(one, figures={}, signals=None) for name, one in self.found.items()}
        return replace(self, found=found)

    def drawn(self) -> "Analysis":
        """Return the analysis with its figures as files. It can then be pickled."""
        origin = self.metadata.origin
        found = {name: drawn(one, origin) for name, one in self.found.items()}
        if any(one.figures for one in self.found.values()):
            # A figure is a cycle that holds megabytes, and a worker collects seldom by itself.
            gc.collect(generation=1)
        return replace(self, found=found)
