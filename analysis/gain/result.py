"""What a flight says of γ, and whether that certifies a controller."""

from dataclasses import dataclass, replace

from analysis.gain.peak import Geometry
from analysis.identification.model import Doubt
from analysis.identification.nonlinearity import Shaping
from analysis.identification.validation import Support
from analysis.results import PerAxis, Reason, Refusal, certified_lipschitz, first_of
from analysis.signals.spectra import Band, MeasuredResponse
from flight.conventions import Floats
from flight.settings import ControllerSettings

# These leave the bound true of the log as it stands, though not fit to fly on.
BOUND_STANDS = (Reason.WRONG_HEADING, Reason.SIGN_OR_UNIT)


@dataclass(frozen=True)
class AxisGain:
    """γ from one axis's command to its own response, at its worst time and amplitude."""

    gamma: float
    gamma_upper: float
    peak_hz: float
    band: Band
    frequencies_hz: Floats
    gain: Floats
    """Of the linear model, which is the average over the flight."""
    gain_std: Floats
    measured: MeasuredResponse
    small_signal_factor: float
    """What γ was raised by, because the vehicle saturates."""
    plausible: bool
    shaping: Shaping | None = None
    support: Support | None = None
    doubts: tuple[Doubt, ...] = ()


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
    """A twin only repeats its model, without that model's uncertainty, so it certifies nothing."""
    joint: JointGain | None = None
    """None if the flight supports no bound."""
    geometry: Geometry | None = None
    flight_refusal: Refusal | None = None
    """Why the flight certifies no controller at all."""
    worst_part_s: tuple[float, float] | None = None
    """The part of the flight that γ is of, if the vehicle's dynamics changed."""
    parts_refusals: tuple[Refusal, ...] = ()
    """Why a part of the flight, taken alone, is not fit to fly on."""
    flights_differ: bool = False
    """One flight of a pool has more gain than the pool, and the bound is that flight's."""

    def refused(self, *refusals: Refusal) -> "GainResult":
        """Return the result with further causes to refuse a certificate."""
        known = [self.flight_refusal] if self.flight_refusal else []
        stands = all(one.reason in BOUND_STANDS for one in refusals)
        joint = self.joint if stands else None
        return replace(self, joint=joint, flight_refusal=first_of([*known, *refusals]))

    @property
    def lipschitz_max(self) -> float | None:
        """1 / the joint upper bound, if there is one."""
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
        if not settings.lipschitz < limit:
            cause = f"L = {settings.lipschitz:g} is not certified: it must be below {limit:.3f}."
            cause += f" Choose --lipschitz {certified_lipschitz(limit):g}."
            return Refusal(Reason.LIPSCHITZ_TOO_HIGH, cause)
        return None

    @property
    def certified(self) -> bool | None:
        """Whether the configured controller is certified. None if there was nothing to judge by."""
        nothing = (Reason.NOT_EXCITED, Reason.NO_RESPONSE, Reason.NARROW_BAND)
        if not self.axes.found and self.refusal and self.refusal.reason in nothing:
            return None
        return self.joint is not None and self.refusal is None
