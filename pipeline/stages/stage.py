"""What a stage is given, and what it hands back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from io import BytesIO
from typing import Any

from matplotlib.figure import Figure

from analysis.identification.instrument import MIN_SHARE
from analysis.identification.model import Model, identify_vehicle
from analysis.plausibility import doubts_about
from analysis.results import PerAxis
from flight.conventions import Floats
from flight.log import FlightLog
from flight.settings import ControllerSettings

ORIGIN_LABELS = {
    "simulated": "Simulated flight",
    "emulated": "Simulated flight (emulator)",
    "hardware": "Real flight",
    "imported": "Imported flight",
}


@dataclass(frozen=True)
class Subject:
    """A flight, and the settings that the user chose over the flight's own."""

    log: FlightLog
    settings: ControllerSettings
    chosen: frozenset[str] = frozenset()
    pooled: Sequence[FlightLog] = ()
    """The flights that `log` joins, if it does."""

    @cached_property
    def models(self) -> PerAxis[Model]:
        """The vehicle's models, which all stages share."""
        return identify_vehicle(self.log)

    @property
    def what_if(self) -> ControllerSettings:
        """The settings to replay. An unadapted flight tries the LipNet."""
        if self.settings.adapt == "none" and "adapt" not in self.chosen:
            return self.settings.model_copy(update={"adapt": "lipnet"})
        return self.settings


@dataclass
class Findings:
    """A stage's output. `warnings` are the conclusions that a reader must not miss."""

    metrics: dict[str, float] = field(default_factory=dict)
    curves: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)
    conclusions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    files: dict[str, bytes] = field(default_factory=dict)
    failure: str | None = None

    def add(self, values: Mapping[str, float | None], axis: str = "") -> None:
        """Add the metrics that exist, with the axis as their suffix."""
        suffix = f"_{axis}" if axis else ""
        self.metrics |= {key + suffix: float(v) for key, v in values.items() if v is not None}

    def explain_skipped(self, results: PerAxis[Any]) -> None:
        """Say why an axis has no result."""
        self.warnings += [f"The {axis} axis {why}." for axis, why in results.skipped.items()]

    def qualify(self, models: PerAxis[Model]) -> None:
        """Say what could make the models wrong."""
        exposed = []
        for axis, model in models.found.items():
            self.warnings += [f"The {axis} axis {doubt.text}." for doubt in doubts_about(model)]
            self.add({"instrument_share": model.instrument_share}, axis)
            if (model.instrument_share or 0.0) < MIN_SHARE:
                exposed.append(axis)
        if exposed:
            self.warnings.append(
                f"There is no instrument for {' and '.join(exposed)}: no logged excitation or "
                "target explains a fifth of the command. If it was flown under feedback, the "
                "estimates may be biased."
            )

    def add_figure(self, name: str, figure: Figure, log: FlightLog) -> None:
        """Add a figure that says where its data came from, since figures travel alone."""
        figure.suptitle(
            ORIGIN_LABELS[log.metadata.origin], x=0.985, ha="right", color="0.4", size=9
        )
        self.files[f"{name}.png"] = png(figure)


def png(figure: Figure) -> bytes:
    """Return a figure as a PNG file."""
    image = BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()


Stage = Callable[[Subject], Findings]
