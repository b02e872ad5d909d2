"""The gains of a flight, and the small-gain certificate L·γ_upper < 1 [Khalil2002]."""

from dataclasses import dataclass, replace

from analysis.gain.peak import Geometry
from analysis.identification.model import Implausibility
from analysis.identification.nonlinearity import CommandNonlinearity
from analysis.identification.validation import ResidualAnalysis
from analysis.results import PerAxis, Reason, Refusal, first_refusal, lowered_lipschitz
from analysis.signals.spectra import Band, MeasuredResponse
from flight.conventions import Floats
from flight.settings import ControllerSettings

# With these refusals the bound is still true of the logged signals, so it is still reported.
REASONS_THAT_KEEP_BOUND = (Reason.WRONG_HEADING, Reason.SIGN_OR_UNIT)


@dataclass(frozen=True)
class AxisGain:
    """γ from one axis's command to its own response, at its worst time and amplitude."""

    gamma: float
    gamma_upper: float
    peak_hz: float
    band: Band
    frequencies_hz: Floats
    gain: Floats
    """The linear model's gain at each frequency, which is NaN where the model is not reliable."""
    gain_std: Floats
    measured: MeasuredResponse
    """A nonparametric estimate of the same response."""
    small_signal_factor: float
    """The factor by which γ exceeds the linear model's gain because the vehicle saturates."""
    plausible: bool
    """False if the response suggests a mistake of sign or unit."""
    shaping: CommandNonlinearity | None = None
    """The nonlinearity on the axis's command."""
    support: ResidualAnalysis | None = None
    """The analysis of the model's residuals."""
    doubts: tuple[Implausibility, ...] = ()


@dataclass(frozen=True)
class JointGain:
    """γ of all the excited axes together: the peak of the response's largest singular value."""

    gamma: float
    gamma_upper: float


@dataclass(frozen=True)
class GainResult:
    """γ by axis and of the axes together, and the certificate L·γ_upper < 1."""

    axes: PerAxis[AxisGain]
    settings: ControllerSettings
    of_twin: bool = False
    """Whether a twin flew. It only repeats its model, so it certifies nothing."""
    joint: JointGain | None = None
    """None if the flight supports no bound."""
    geometry: Geometry | None = None
    flight_refusal: Refusal | None = None
    """Why the flight certifies no controller at all."""
    worst_part_s: tuple[float, float] | None = None
    """The start and end of the part that γ comes from, if the vehicle's dynamics changed."""
    parts_refusals: tuple[Refusal, ...] = ()
    """The refusals of the flight's parts, each taken alone."""
    flights_differ: bool = False
    """Whether one flight of a pool has more gain than the pool. The bound is then that flight's."""

    def refused(self, *refusals: Refusal) -> "GainResult":
        """Return the result with these refusals added. Most of them also remove the joint bound."""
        known = [self.flight_refusal] if self.flight_refusal else []
        keeps_bound = all(one.reason in REASONS_THAT_KEEP_BOUND for one in refusals)
        joint = self.joint if keeps_bound else None
        return replace(self, joint=joint, flight_refusal=first_refusal([*known, *refusals]))

    @property
    def lipschitz_max(self) -> float | None:
        """The limit on L, which is 1 over the joint upper bound. None if there is no bound."""
        return 1 / self.joint.gamma_upper if self.joint else None

    @property
    def plausible(self) -> bool:
        """Whether no axis suggests a mistake of sign or unit."""
        mirrored = self.geometry is not None and self.geometry.is_mirrored
        return not mirrored and all(axis.plausible for axis in self.axes.found.values())

    @property
    def refusal(self) -> Refusal | None:
        """Why the configured controller has no certificate. None if it has one."""
        if self.flight_refusal or self.lipschitz_max is None:
            return self.flight_refusal
        limit, settings = self.lipschitz_max, self.settings
        if not settings.is_bounded:
            cause = f"Only lipnet and hybrid can be certified. They would need L below {limit:.3f}."
            return Refusal(Reason.UNBOUNDED_LAW, cause)
        if (lowered := lowered_lipschitz(settings.lipschitz, limit)) is not None:
            cause = f"L = {settings.lipschitz:g} is not certified: it must be below {limit:.3f}."
            cause += f" Choose --lipschitz {lowered:g}."
            return Refusal(Reason.LIPSCHITZ_TOO_HIGH, cause)
        return None

    @property
    def certified(self) -> bool | None:
        """Whether the controller is certified. None if the flight has no data to judge it by."""
        no_data = (Reason.NOT_EXCITED, Reason.NO_RESPONSE, Reason.NARROW_BAND)
        if not self.axes.found and self.refusal and self.refusal.reason in no_data:
            return None
        return self.joint is not None and self.refusal is None
