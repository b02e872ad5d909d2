"""The results of one stage (`Findings`) and of all stages (`Analysis`), and their figures.

They hold no samples, and this module imports nothing heavy. So a worker can pickle them for another
process to record, once their figures have been drawn or dropped.
"""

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

SIGNALS_CHART = "signals"
# The chart of the signals already shows all that these figures do.
FIGURES_WITHOUT_CHART = ("quality", "path")
ORIGIN_LABELS = {
    "simulated": "Simulated flight",
    "emulated": "Simulated flight (emulator)",
    "hardware": "Real flight",
    "imported": "Imported flight",
    "own-loop": "Own-loop flight",
}

# Marks the parameter that keeps the flown value of a setting which the user gave anew.
FLOWN_PREFIX = "flown_"


class _LazyPlots:
    """Stands in for `analysis.plots`, and imports it on first use, since matplotlib is slow."""

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("analysis.plots"), name)


if TYPE_CHECKING:
    import analysis.plots

    plots = analysis.plots
else:
    plots = _LazyPlots()


@dataclass
class Findings:
    """A stage's output.

    `curves` holds (times in s, values) by key. `parameters`, `tags` and `files` go into the MLflow
    run. `conclusions` are sentences, and `warnings` are those that a reader must not miss.
    """

    metrics: dict[str, float] = field(default_factory=dict)
    curves: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    conclusions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    highlights: list[str] = field(default_factory=list)
    """The few sentences that the summary of a whole analysis shows beside its table."""
    verdict: str | None = None
    """The conclusion or the warning that says whether the controller is certified."""
    files: dict[str, bytes] = field(default_factory=dict)
    figures: dict[str, Callable[[], "Figure"]] = field(default_factory=dict)
    """Functions that draw the figures. They are called only if a figure is needed."""
    failure: str | None = None
    """Why the command must fail, such as a failed audit."""
    signals: Callable[[], Chart] | None = None
    """A function that makes the chart of the logged signals."""
    left_out: Mapping[str, Sequence[tuple[float, float]]] = field(default_factory=dict)
    """By cause, the (start, end) in s of the stretches that the analysis leaves out."""
    charts: dict[str, Chart] = field(default_factory=dict)
    """The figures as a report shows them. `draw_figures` fills this in."""

    def add(self, values: Mapping[str, float | None], axis: str = "") -> None:
        """Add the metrics that are not None, with the axis as their suffix."""
        suffix = f"_{axis}" if axis else ""
        self.metrics |= {key + suffix: float(v) for key, v in values.items() if v is not None}

    def explain_skipped(self, results: PerAxis[Any]) -> None:
        """Add a warning with the reason for each axis that has no result."""
        self.warnings += [f"The {axis} axis {why}." for axis, why in results.skipped.items()]


def labelled(figure: "Figure", label: str) -> "Figure":
    """Write a label into a figure's corner, so that a copy still says where its data is from."""
    if label:
        figure.suptitle(label, x=0.985, ha="right", color="0.4", size=9)
    return figure


def png(figure: "Figure", label: str = "") -> bytes:
    """Return a labelled figure as the content of a PNG file."""
    image = BytesIO()
    labelled(figure, label).savefig(image, format="png", dpi=110, pil_kwargs={"compress_level": 3})
    return image.getvalue()


def draw_figures(findings: Findings, origin: str) -> Findings:
    """Return the findings with their figures drawn, as PNG files and as charts."""
    files = dict(findings.files)
    charts = findings.charts | ({SIGNALS_CHART: findings.signals()} if findings.signals else {})
    for name, draw in findings.figures.items():
        figure = draw()
        files[f"{name}.png"] = png(figure, ORIGIN_LABELS[origin])
        if name not in FIGURES_WITHOUT_CHART:
            charts[name] = chart_of(figure)
    return replace(findings, files=files, charts=charts, figures={}, signals=None)


@dataclass(frozen=True)
class Analysis:
    """The findings of all stages that ran on a flight, or on a pool of flights."""

    metadata: LogMetadata
    rows: int
    digests: Sequence[str]
    """The SHA-256 of the log, or of each log of a pool."""
    settings: ControllerSettings
    """The controller to certify and to replay."""
    given_keys: frozenset[str]
    """The keys of `settings` that the user gave in place of the flight's."""
    found: Mapping[str, Findings]
    """The findings, by the name of their stage."""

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
        """The parameters of the run: the flight's config, and those of the stages.

        If the verdict is for another L or kind of law than the one that flew, that replaces the
        flight's, so that a verdict never stands beside a controller that it is not for.
        """
        config, flown, settings = self.metadata.config, self.metadata.controller, self.settings
        # Under `mlflow run` an option's key holds what was typed, so keep the flight's apart.
        parameters = config | {
            FLOWN_PREFIX + key: config.get(key) for key in sorted(self.given_keys)
        }
        if "gamma" in self.found:
            if settings.lipschitz != flown.lipschitz:
                parameters["lipschitz"] = settings.lipschitz
            if settings.is_bounded != flown.is_bounded:
                parameters["adapt"] = settings.adapt
        for findings in self.found.values():
            parameters |= findings.parameters
        return parameters

    def without_figures(self) -> "Analysis":
        """Return the analysis without its undrawn figures, which cannot be pickled."""
        found = {name: replace(one, figures={}, signals=None) for name, one in self.found.items()}
        return replace(self, found=found)

    def with_figures_drawn(self) -> "Analysis":
        """Return the analysis with its figures drawn. It can then be pickled."""
        origin = self.metadata.origin
        found = {name: draw_figures(one, origin) for name, one in self.found.items()}
        if any(one.figures for one in self.found.values()):
            # A figure is a reference cycle of megabytes, and our garbage collector seldom runs.
            gc.collect(generation=1)
        return replace(self, found=found)
