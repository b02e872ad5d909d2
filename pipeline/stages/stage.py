"""What a stage is given, and what several stages say alike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from io import BytesIO

from matplotlib.figure import Figure

from analysis.identification.instrument import MIN_SHARE
from analysis.identification.model import Model, identify_vehicle
from analysis.plausibility import doubts_about
from analysis.replay import Audit, audit_replay
from analysis.results import PerAxis
from flight.conventions import PERIOD_S, to_samples
from flight.errors import InputError
from flight.log import FlightLog
from flight.settings import CERTIFIED_LAWS, ControllerSettings
from pipeline.stages import ORIGIN_LABELS
from pipeline.stages.findings import Findings

HEAVY_SATURATION_SHARE = 0.05


@dataclass(frozen=True)
class Subject:
    """A flight, and the settings that the user chose over the flight's own."""

    log: FlightLog
    settings: ControllerSettings
    chosen: frozenset[str] = frozenset()
    pooled: Sequence[FlightLog] = ()
    """The flights that `log` joins, if it does."""
    wants_figures: bool = True
    digests: Sequence[str] = ()
    """The SHA-256 of each flight's file, which a certificate names."""

    @cached_property
    def audits(self) -> list[Audit]:
        """One for each flight that a controller of ours flew."""
        return list(filter(None, map(audit_replay, self.pooled or [self.log])))

    @property
    def checks_another_controller(self) -> bool:
        """Whether the verdict is for another law or L than that of the flight."""
        flown, settings = self.log.controller, self.settings
        return (flown.adapt, flown.lipschitz) != (settings.adapt, settings.lipschitz)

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

    def starting_settings(self) -> ControllerSettings:
        """Return the flight's settings with the vehicle's delay, and a certified law, to tune."""
        if not self.models.found:
            raise InputError(
                f"The flight gives no model ({self.models.reasons}); fly the task excite."
            )
        flown = self.log.controller
        delay = max(model.summary.delay_samples for model in self.models.found.values())
        # τ and the delay trade off, so one sample is no reason to change what flew.
        close = not self.log.metadata.source and abs(delay - to_samples(flown.delay_s)) <= 1
        delay_s = flown.delay_s if close else round(delay * PERIOD_S, 6)
        adapt = flown.adapt if flown.adapt in CERTIFIED_LAWS else "lipnet"
        return flown.model_copy(update={"adapt": adapt, "delay_s": delay_s})

    def illustrate(self, findings: Findings, name: str, draw: Callable[[], Figure]) -> None:
        """Add a figure, if figures are wanted."""
        if self.wants_figures:
            findings.files[f"{name}.png"] = labelled_png(draw(), self.log)

    def with_settings(self, settings: ControllerSettings) -> "Subject":
        """Return the subject with other settings, and the same models."""
        other = replace(self, settings=settings)
        vars(other)["models"] = self.models
        return other


def qualify(findings: Findings, models: PerAxis[Model]) -> None:
    """Say what could make the models wrong."""
    exposed = []
    for axis, model in models.found.items():
        findings.warnings += [f"The {axis} axis {doubt.text}." for doubt in doubts_about(model)]
        findings.add({"instrument_share": model.instrument_share}, axis)
        if (model.instrument_share or 0.0) < MIN_SHARE:
            exposed.append(axis)
    if exposed:
        findings.warnings.append(
            f"There is no instrument for {' and '.join(exposed)}: no logged excitation or target "
            "explains a fifth of the command. If it was flown under feedback, the estimates may be "
            "biased."
        )


def warn_of_saturation(findings: Findings, axis: str, share: float | None) -> None:
    """Say if a command was often at its limit."""
    if (share or 0) > HEAVY_SATURATION_SHARE:
        findings.warnings.append(
            f"The {axis} command was at the tilt limit in {share:.0%} of the samples."
        )


def png(figure: Figure, origin: str = "") -> bytes:
    """Return a figure as a PNG file. Figures travel alone, so it says where its data came from."""
    if origin:
        figure.suptitle(origin, x=0.985, ha="right", color="0.4", size=9)
    image = BytesIO()
    figure.savefig(image, format="png", dpi=110, pil_kwargs={"compress_level": 3})
    return image.getvalue()


def labelled_png(figure: Figure, log: FlightLog) -> bytes:
    """Return the figure of one flight as a PNG file."""
    return png(figure, ORIGIN_LABELS[log.metadata.origin])
