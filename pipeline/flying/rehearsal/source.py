"""What a logged flight gives a rehearsal: twins, and reasons to doubt them."""

from dataclasses import dataclass, replace
from functools import cached_property

from analysis.guard_model import fit_guard_model
from analysis.refusals import Reason
from analysis.twin import MIN_FIT_PERCENT, IdentifiedTwin, identify_twin
from flight.log.schema import REAL_ORIGINS
from pipeline.options import FlyOptions
from pipeline.stages import gamma
from pipeline.stages.findings import Findings
from pipeline.stages.subject import Subject
from pipeline.stages.vehicle_kind import has_onboard_command

# These say that the model is not the vehicle's. The other refusals only withhold a bound on γ.
WRONG_MODEL = (
    *(Reason.AUDIT_FAILED, Reason.OWN_RESPONSE, Reason.POOR_FIT, Reason.UNSEEN_MISFIT),
    *(Reason.WRONG_HEADING, Reason.SIGN_OR_UNIT, Reason.STRETCH_EXCEEDS),
    *(Reason.CHANGING_DYNAMICS, Reason.TOO_SHORT, Reason.SLOW_LOG),
)
# A flight that gives no bound may hide a resonance, which only a clean one shows all the same.
# This was tuned on the benchmark's vehicles.
MIN_UNBOUNDED_FIT_PERCENT = 60.0
# On PX4's own simulator, what lipflight sent acted 0.06 s later than the attitude target did.
MAX_LINK_DELAY_S = 0.1
ONBOARD = (
    "The log's command was timed on board the vehicle, so it lacks the link's delay. The "
    f"twins get up to {MAX_LINK_DELAY_S:g} s more; a flight of the task excite would measure it."
)
SHAPED = (
    "The log's command is the autopilot's own smoothed target, so the twin lacks a part of the "
    "vehicle's lag. Fly `lipflight fly --vehicle mavlink --adapt none`, and rehearse on that log."
)


@dataclass(frozen=True)
class TwinSource:
    """A flight, or a pool of them, as the source of twins."""

    subject: Subject

    @cached_property
    def twins(self) -> IdentifiedTwin:
        """Raises `InputError` if the flight shows no vehicle at all."""
        twins = identify_twin(self.subject.models, even_if_poor=True)
        if not has_onboard_command(self.subject.log.metadata):
            return twins
        return replace(twins, unseen_delay_s=MAX_LINK_DELAY_S, caveats=[*twins.caveats, ONBOARD])

    @cached_property
    def gain(self) -> Findings:
        """What the flight shows of γ, with its certificate."""
        return gamma.describe_vehicle(self.subject.gain, self.subject)

    @cached_property
    def guard_model(self) -> tuple[float, ...]:
        """The vehicle, as the option `guard_model` takes it."""
        return tuple(fit_guard_model(self.twins))

    @property
    def lipschitz_max(self) -> float | None:
        """The limit on L, if the flight gives a certificate."""
        return None if self.subject.gain.flight_refusal else self.subject.gain.lipschitz_max

    @property
    def distrust(self) -> str | None:
        """Why these twins can clear nothing, and what to do."""
        refusal, source = self.subject.gain.flight_refusal, self.subject.log.metadata.source
        if refusal and refusal.reason in WRONG_MODEL:
            return str(refusal)
        if source and source.mapping.get("command", {}).get("shaped"):
            return SHAPED
        is_unbounded = refusal is not None and refusal.reason is not Reason.TWIN
        if is_unbounded and self.twins.fit_percent < MIN_UNBOUNDED_FIT_PERCENT:
            return f"The model fits only {self.twins.fit_percent:.0f} % of the flight. {refusal}"
        if self.twins.fit_percent < MIN_FIT_PERCENT:
            return (
                f"The model fits only {self.twins.fit_percent:.0f} % of the flight. Run `lipflight "
                "fly --adapt none --task excite` in calm air, and rehearse on that log."
            )
        return None

    @property
    def warnings(self) -> list[str]:
        """All that limits the twins."""
        source = self.subject.log.metadata.source
        return [*self.twins.caveats, *(source.doubts if source else []), *self.gain.warnings]

    def as_it_will_fly(self, options: FlyOptions) -> FlyOptions:
        """Return the options with the guard that the real flight will have."""
        is_real = self.subject.log.metadata.origin in (*REAL_ORIGINS, "emulated")
        if options.guard is None and is_real:
            options = options.model_copy(update={"guard": True})
        # Only the gate of a real vehicle hands the guard a model by itself.
        gets_model = options.is_guarded and options.vehicle != "sim" and not options.guard_model
        if gets_model and not self.distrust:
            return options.model_copy(update={"guard_model": self.guard_model})
        return options
