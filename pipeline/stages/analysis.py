"""What all the stages found of a flight. It holds no samples, and loads nothing heavy."""

import gc
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from flight.log.schema import LogMetadata
from flight.settings import ControllerSettings
from pipeline.stages.figures import drawn
from pipeline.stages.findings import Findings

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
