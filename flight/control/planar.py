"""The controller of a quadrotor: one adaptive law for each horizontal axis, and the guard.

Accelerations are in m/s², in the heading frame (x forward, y left).
"""

import math
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from flight.control.baselines import DisturbanceObserver, LinearLaw, TanhNet
from flight.control.forward_model import ForwardModel
from flight.control.guard import Guard, GuardModel
from flight.control.hybrid import HybridLaw, cold_start_weights
from flight.control.lipnet import LipNet
from flight.control.mrac import FirstOrderReference, Mrac, Network, draw_weights
from flight.conventions import AXES, Floats, Planar, Stream, random_stream, to_samples
from flight.settings import ControllerSettings

# By axis, one matrix for each layer. The hybrid law's last is θ.
Weights = Mapping[str, Sequence[Floats]]
# ξ = (measured acceleration, the reference model's acceleration, u)
NETWORK_INPUTS = 3
# Enough for every kernel to run once. The hybrid's LipNet learns only after some excitation.
COMPILATION_SAMPLES = 25
# The engagement is the share of δu that an operator or a lab's own loop lets through. It takes this
# long to go between 0 and 1, a time that was chosen by judgement.
ENGAGEMENT_FADE_S = 0.5


class AxisLaw(Protocol):
    """An adaptive law: it makes one axis follow a[k+1] = β·a[k] + α·u[k], a delay later."""

    @property
    def weights(self) -> list[Floats]:
        """A copy of the present weights, if the law has any."""

    def adjust(self, measured_m_s2: float, command_m_s2: float) -> float:
        """Return δu for this sample."""

    def learn(self, sent_m_s2: float, frozen: bool = False) -> None:
        """Finish the sample, given what the vehicle was sent, and advance the reference model.

        If `frozen`, the law's filters go on, and no weight changes.
        """


class _NoAdaptation:
    """δu = 0. It only advances the reference model."""

    def __init__(self, reference: FirstOrderReference) -> None:
        self._reference, self._command = reference, 0.0

    @property
    def weights(self) -> list[Floats]:
        return []

    def adjust(self, measured_m_s2: float, command_m_s2: float) -> float:
        self._command = command_m_s2 if math.isfinite(command_m_s2) else 0.0
        return 0.0

    def learn(self, sent_m_s2: float, frozen: bool = False) -> None:
        self._reference.step(self._command)


class _MracLaw:
    """The paper's MRAC, around the LipNet or one of the networks that it is compared with."""

    def __init__(
        self,
        settings: ControllerSettings,
        reference: FirstOrderReference,
        weights: Sequence[Floats],
        delay_samples: int,
    ) -> None:
        self._network = _network(settings, weights)
        alpha, beta = reference.alpha, reference.beta
        # The prior mean is the reference model.
        forward_model = ForwardModel(
            1,
            delay_samples=delay_samples,
            window_samples=settings.window_samples,
            prior_mean=np.array([[beta, beta], [alpha, alpha], [0.0, 0.0]]),
        )
        self._mrac = Mrac(
            self._network,
            reference,
            settings.learning_rate,
            forward_model=forward_model if settings.forward_model == "blr" else None,
            estimate_input_gain=settings.input_gain == "estimated",
            delay_samples=delay_samples,
        )

    @property
    def weights(self) -> list[Floats]:
        return self._network.weights

    def adjust(self, measured_m_s2: float, command_m_s2: float) -> float:
        return self._mrac.adjust((measured_m_s2,), measured_m_s2, command_m_s2)

    def learn(self, sent_m_s2: float, frozen: bool = False) -> None:
        self._mrac.learn(sent_m_s2, frozen)


def _network(settings: ControllerSettings, weights: Sequence[Floats]) -> Network:
    if settings.adapt == "linear":
        return LinearLaw(weights)
    if settings.adapt == "nnet":
        return TanhNet(weights)
    fixed_norm = settings.weight_norm == "fixed"
    return LipNet(weights, settings.lipschitz, settings.group_size or None, fixed_norm=fixed_norm)


def axis_law(
    settings: ControllerSettings,
    reference: FirstOrderReference,
    weights: Sequence[Floats],
    delay_samples: int,
) -> AxisLaw:
    """Return the law that `settings.adapt` names."""
    if settings.adapt == "none":
        return _NoAdaptation(reference)
    if settings.adapt == "observer":
        return DisturbanceObserver(reference, settings.learning_rate, delay_samples)
    if settings.adapt == "hybrid":
        return HybridLaw(settings, reference, weights, delay_samples)
    return _MracLaw(settings, reference, weights, delay_samples)


def reference_coefficients(settings: ControllerSettings, axis: str) -> tuple[float, float]:
    """Return one axis's (α, β)."""
    first = 2 * AXES.index(axis)
    return settings.reference[first], settings.reference[first + 1]


def inverse_reference(settings: ControllerSettings, now: Planar, following: Planar) -> Planar:
    """Return the command that takes the reference model from one acceleration to the next."""
    alpha_x, beta_x, alpha_y, beta_y = settings.reference
    return complex(
        (following.real - beta_x * now.real) / alpha_x,
        (following.imag - beta_y * now.imag) / alpha_y,
    )


def reference_trajectory(settings: ControllerSettings, axis: str, command: Floats) -> Floats:
    """Return the reference model's output for a whole flight's commands; NaN counts as zero."""
    # scipy.signal takes a second to load, and a flight does not need it.
    from scipy.signal import lfilter

    alpha, beta = reference_coefficients(settings, axis)
    return np.asarray(lfilter([0.0, alpha], [1.0, -beta], np.nan_to_num(command)))


def seeded_weights(settings: ControllerSettings) -> Weights:
    """Return the weights that each axis starts from; none for a law that has none."""
    if settings.adapt in ("none", "observer"):
        return {}
    if settings.adapt == "linear":
        return {axis: [np.zeros((1, NETWORK_INPUTS))] for axis in AXES}
    rng = random_stream(settings.seed, Stream.WEIGHTS)
    bias = settings.adapt == "nnet"
    drawn = {
        axis: draw_weights(NETWORK_INPUTS, settings.width, settings.depth, rng, bias=bias)
        for axis in AXES
    }
    if settings.adapt == "hybrid":
        return {axis: cold_start_weights(layers) for axis, layers in drawn.items()}
    return drawn


class PlanarController:
    """Both axes, which the paper takes as decoupled. Flights and replays all step this class.

    Each sample, call `adjust`, send u + δu to the vehicle, and call `learn` with what was sent.

    Args:
        settings: The controller's settings.
        weights: The weights to start from.
        delay_samples: Delays by axis that replace the one in `settings`.

    Attributes:
        guard: It scales δu, and stops the learning once it has tripped. None if it is off.
    """

    def __init__(
        self,
        settings: ControllerSettings,
        weights: Weights,
        delay_samples: Mapping[str, int] | None = None,
    ) -> None:
        delays = dict.fromkeys(AXES, to_samples(settings.delay_s)) | dict(delay_samples or {})
        references = [FirstOrderReference(*reference_coefficients(settings, axis)) for axis in AXES]
        self._model_x, self._model_y = references
        self._x, self._y = (
            axis_law(settings, reference, weights.get(axis, ()), delays[axis])
            for axis, reference in zip(AXES, references, strict=True)
        )
        model = GuardModel(*settings.guard_model) if settings.guard_model else None
        self.guard = Guard(max(delays.values()), model) if settings.is_guarded else None
        self._command_m_s2 = 0j

    @property
    def model_m_s2(self) -> Planar:
        """The reference model's acceleration at this sample."""
        return complex(self._model_x.output, self._model_y.output)

    @property
    def weights(self) -> Weights:
        """A copy of the present weights."""
        axes = zip(AXES, (self._x.weights, self._y.weights), strict=True)
        return {axis: layers for axis, layers in axes if layers}

    def adjust(self, measured_m_s2: Planar, command_m_s2: Planar) -> Planar:
        """Return δu for this sample."""
        adjustment = complex(
            self._x.adjust(measured_m_s2.real, command_m_s2.real),
            self._y.adjust(measured_m_s2.imag, command_m_s2.imag),
        )
        if self.guard is None:
            return adjustment
        self._command_m_s2 = command_m_s2
        self.guard.monitor(measured_m_s2, self.model_m_s2)
        return self.guard.share * adjustment if self.guard.share else 0j

    def learn(self, sent_m_s2: Planar, frozen: bool = False) -> None:
        """Finish the sample, given what the vehicle was sent. If `frozen`, no weight changes."""
        if self.guard:
            self.guard.record_sent(self._command_m_s2, sent_m_s2)
            frozen = frozen or self.guard.has_tripped
        self._x.learn(sent_m_s2.real, frozen)
        self._y.learn(sent_m_s2.imag, frozen)


def compile_kernels(settings: ControllerSettings) -> None:
    """Step a spare controller, so that nothing is left to compile once the vehicle flies."""
    # A slow reference model would take longer to excite the hybrid's LipNet.
    quick = settings.model_copy(update={"reference": ControllerSettings().reference, "guard": None})
    spare = PlanarController(quick, seeded_weights(settings))
    for _ in range(to_samples(settings.delay_s) + COMPILATION_SAMPLES):
        spare.adjust(0j, 1 + 1j)
        spare.learn(1 + 1j)
