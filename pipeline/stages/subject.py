"""The input of every stage, and the warnings that several stages share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from analysis.gain import GainResult, estimate_gain
from analysis.gain.changes import with_worst_flight
from analysis.identification.instrumental_variables import MIN_INSTRUMENT_SHARE
from analysis.identification.model import Model, VehicleModel, check_plausibility, identify_vehicle
from analysis.pooling import pool_logs
from analysis.replay import Audit, audit_replay
from analysis.results import PerAxis, Reason, Refusal
from flight.conventions import PERIOD_S, to_samples
from flight.errors import InputError
from flight.log import FlightLog
from flight.settings import CERTIFIED_LAWS, GUARD_KEYS, ControllerSettings
from pipeline.stages.findings import Findings
from pipeline.system.log_file import LogFile

# A command that is saturated more often gets a warning. Chosen by judgement.
HEAVY_SATURATION_SHARE = 0.05


@dataclass(frozen=True)
class Subject:
    """The flight or pool of flights to analyse, and the controller to certify and to replay.

    The audits, the model and the gain are computed on first use, and all stages share them.
    """

    log: FlightLog
    settings: ControllerSettings
    given_keys: frozenset[str] = frozenset()
    """The keys of `settings` that the user gave in place of the flight's."""
    pooled: Sequence[FlightLog] = ()
    """The flights that are joined in `log`; empty for a single flight."""
    digests: Sequence[str] = ()
    """The SHA-256 of each flight's file, which a certificate names."""
    names: Sequence[str] = ()
    """The name of each of those files."""
    known_models: VehicleModel | None = None
    """Models that were identified already, and so need not be again."""

    @classmethod
    def of(cls, files: Sequence[LogFile]) -> "Subject":
        """Return a flight, or the pool of several, with its own settings."""
        logs = [file.read() for file in files]
        log, pooled = (logs[0], []) if len(logs) == 1 else (pool_logs(logs), logs)
        digests, names = [file.sha256 for file in files], [file.path.name for file in files]
        return cls(log, log.controller, pooled=pooled, digests=digests, names=names)

    @cached_property
    def audits(self) -> list[Audit]:
        """The audit of each flight that a controller of ours flew."""
        return list(filter(None, map(audit_replay, self.pooled or [self.log])))

    @property
    def checks_another_controller(self) -> bool:
        """Whether the verdict is for another law or L than that of the flight."""
        flown, settings = self.log.controller, self.settings
        return (flown.adapt, flown.lipschitz) != (settings.adapt, settings.lipschitz)

    @cached_property
    def models(self) -> VehicleModel:
        """The vehicle's model, which all stages share."""
        return self.known_models or identify_vehicle(self.log)

    @cached_property
    def gain(self) -> GainResult:
        """The gain of the flight or of the pool. A log that fails its audit certifies nothing."""
        result = estimate_gain(self.log, self.settings, models=self.models)
        if self.pooled:
            result = with_worst_flight(result, [estimate_gain(log) for log in self.pooled])
        if not all(audit.passed for audit in self.audits):
            cause = "The log failed its audit: it is not what its controller would have done."
            result = result.refused(Refusal(Reason.AUDIT_FAILED, cause))
        return result

    @property
    def recommended_delay_s(self) -> float:
        """The model's pure delay, for --delay-s.

        Raises:
            InputError: The flight gives no model.
        """
        if not self.models.found:
            raise InputError(
                f"The flight gives no model ({self.models.reasons}); fly the task excite."
            )
        delays = [model.dead_time_samples for model in self.models.found.values()]
        return round(PERIOD_S * (sum(delays) // len(delays)), 6)

    @property
    def has_right_delay(self) -> bool:
        """Whether the controller that flew assumed the identified delay, to within one sample.

        A fit can trade lag against delay by about a sample, hence that tolerance.
        """
        flown, found = map(to_samples, (self.log.controller.delay_s, self.recommended_delay_s))
        return not self.log.metadata.source and abs(flown - found) <= 1

    @property
    def what_if_settings(self) -> ControllerSettings:
        """The settings to replay. For an unadapted flight, the law defaults to the LipNet."""
        if self.settings.adapt == "none" and "adapt" not in self.given_keys:
            return self.settings.model_copy(update={"adapt": "lipnet"})
        return self.settings

    def starting_settings(self) -> ControllerSettings:
        """Return the settings from which a sweep or a training starts.

        They are the flight's, with the vehicle's delay, a law that can be certified, and no guard.
        """
        flown = self.log.controller
        delay_s = flown.delay_s if self.has_right_delay else self.recommended_delay_s
        adapt = flown.adapt if flown.adapt in CERTIFIED_LAWS else "lipnet"
        return flown.model_copy(
            update={"adapt": adapt, "delay_s": delay_s, **dict.fromkeys(GUARD_KEYS)}
        )

    def with_settings(self, settings: ControllerSettings) -> "Subject":
        """Return the subject with other settings, and the same models."""
        return replace(self, settings=settings, known_models=self.models)


def warn_of_model_doubts(findings: Findings, models: PerAxis[Model]) -> None:
    """Warn of what could make the models wrong, such as bias from closed-loop data."""
    # The axes without a usable instrumental variable, whose fit may be biased by feedback.
    at_risk = []
    for axis, model in models.found.items():
        findings.warnings += [
            f"The {axis} axis {doubt.text}." for doubt in check_plausibility(model)
        ]
        findings.add({"instrument_share": model.direct.instrument_share}, axis)
        if (model.direct.instrument_share or 0.0) < MIN_INSTRUMENT_SHARE:
            at_risk.append(axis)
    if at_risk:
        findings.warnings.append(
            f"On {' and '.join(at_risk)}, the log cannot tell a command that moved the vehicle "
            "from one that only answered a gust: no logged test signal or moving target explains "
            "a fifth of the command. If a pilot or a controller held the position in wind, the "
            "gain and the lag may be off. To rule that out, fly in calm air, or log a flight "
            "that follows a moving position target or an autopilot's frequency sweep."
        )


def warn_of_saturation(findings: Findings, axis: str, share: float | None) -> None:
    """Warn if a command was often at the tilt limit."""
    if (share or 0) > HEAVY_SATURATION_SHARE:
        findings.warnings.append(
            f"The {axis} command was at the tilt limit in {share:.0%} of the samples. There the "
            "controller cannot add to it; fly more gently, or allow more tilt."
        )
