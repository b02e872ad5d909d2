"""The controller of a quadrotor: one MRAC for each horizontal axis."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from flight.control.forward_model import ForwardModel
from flight.control.linear_law import LinearLaw
from flight.control.lipnet import LipNet
from flight.control.mrac import Mrac
from flight.control.network import Network, draw_weights
from flight.control.reference import FirstOrderReference
from flight.control.tanh_net import TanhNet
from flight.conventions import AXES, Floats, Planar, to_samples
from flight.seeds import Stream, random_stream
from flight.settings import ControllerSettings

Weights = Mapping[str, Sequence[Floats]]
# ξ = (measured acceleration, the reference model's acceleration, u)
NETWORK_INPUTS = 3


def reference_coefficients(settings: ControllerSettings, axis: str) -> tuple[float, float]:
    """Return one axis's (α, β)."""
    first = 2 * AXES.index(axis)
    return settings.reference[first], settings.reference[first + 1]


def reference_trajectory(settings: ControllerSettings, axis: str, command: Floats) -> Floats:
    """Return the reference model's output for a whole flight's commands; NaN counts as zero."""
    reference = FirstOrderReference(*reference_coefficients(settings, axis))
    return np.array([0.0, *map(reference.step, np.nan_to_num(command).tolist())])[:-1]


def seeded_weights(settings: ControllerSettings) -> Weights:
    """Return the weights that each axis starts from; none without adaptation."""
    if settings.adapt == "none":
        return {}
    if settings.adapt == "linear":
        return {axis: [np.zeros((1, NETWORK_INPUTS))] for axis in AXES}
    rng = random_stream(settings.seed, Stream.WEIGHTS)
    bias = settings.adapt == "nnet"
    return {
        axis: draw_weights(NETWORK_INPUTS, settings.width, settings.depth, rng, bias=bias)
        for axis in AXES
    }


class AxisController:
    """Makes one axis's acceleration follow a[k+1] = β·a[k] + α·u[k], a delay later."""

    def __init__(
        self, settings: ControllerSettings, axis: str, weights: Weights, delay_samples: int
    ) -> None:
        alpha, beta = reference_coefficients(settings, axis)
        self.reference = FirstOrderReference(alpha, beta)
        self.network: Network | None = None
        self._mrac: Mrac | None = None
        self._command = 0.0
        if settings.adapt == "none":
            return
        if settings.adapt == "lipnet":
            self.network = LipNet(
                weights[axis],
                settings.lipschitz,
                settings.group_size or None,
                fixed_norm=settings.weight_norm == "fixed",
            )
        elif settings.adapt == "linear":
            self.network = LinearLaw(weights[axis])
        else:
            self.network = TanhNet(weights[axis])
        forward_model = ForwardModel(
            1,
            delay_samples=delay_samples,
            window_samples=settings.window_samples,
            prior_mean=np.array([[beta, beta], [alpha, alpha], [0.0, 0.0]]),
        )
        self._mrac = Mrac(
            self.network,
            self.reference,
            settings.learning_rate,
            forward_model=forward_model if settings.forward_model == "blr" else None,
            estimate_input_gain=settings.input_gain == "estimated",
            delay_samples=delay_samples,
        )

    def adjust(self, measured_m_s2: float, command_m_s2: float) -> float:
        """Return δu for this sample."""
        self._command = command_m_s2
        if self._mrac is None:
            return 0.0
        return self._mrac.adjust((measured_m_s2,), measured_m_s2, command_m_s2)

    def learn(self, sent_m_s2: float) -> None:
        """Finish the sample, given what the vehicle was sent."""
        if self._mrac is None:
            self.reference.step(self._command if math.isfinite(self._command) else 0.0)
        else:
            self._mrac.learn(sent_m_s2)


class PlanarController:
    """Both axes, which the paper takes as decoupled. Flights and replays all step this class.

    Args:
        settings: The controller's settings.
        weights: The weights to start from.
        delay_samples: Delays by axis that replace the one in `settings`.
    """

    def __init__(
        self,
        settings: ControllerSettings,
        weights: Weights,
        delay_samples: Mapping[str, int] | None = None,
    ) -> None:
        delays = dict.fromkeys(AXES, to_samples(settings.delay_s)) | dict(delay_samples or {})
        self._x, self._y = (AxisController(settings, axis, weights, delays[axis]) for axis in AXES)

    @property
    def model_m_s2(self) -> Planar:
        """The reference model's acceleration at this sample."""
        return complex(self._x.reference.output, self._y.reference.output)

    @property
    def weights(self) -> Weights:
        """A copy of the present weights."""
        axes = zip(AXES, (self._x, self._y), strict=True)
        return {name: axis.network.weights for name, axis in axes if axis.network is not None}

    def adjust(self, measured_m_s2: Planar, command_m_s2: Planar) -> Planar:
        """Return δu for this sample."""
        return complex(
            self._x.adjust(measured_m_s2.real, command_m_s2.real),
            self._y.adjust(measured_m_s2.imag, command_m_s2.imag),
        )

    def learn(self, sent_m_s2: Planar) -> None:
        """Finish the sample, given what the vehicle was sent."""
        self._x.learn(sent_m_s2.real)
        self._y.learn(sent_m_s2.imag)


def compile_kernels(settings: ControllerSettings) -> None:
    """Step a spare controller, so that nothing is left to compile once the vehicle flies."""
    spare = PlanarController(settings, seeded_weights(settings))
    for _ in range(to_samples(settings.delay_s) + 2):
        spare.adjust(0j, 0j)
        spare.learn(0j)
