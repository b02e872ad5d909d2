"""The laws to compare with: an ordinary network, linear MRAC and a disturbance observer."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from flight.control.compiled import compiled
from flight.control.lipnet import add_if_finite
from flight.control.mrac import FirstOrderReference, checked_inputs, checked_weights
from flight.conventions import PERIOD_S, Floats, Integers

# --------------------------------------------------------------------------------------------------
# The paper's baseline: an ordinary network, with no bound on its gain.
# --------------------------------------------------------------------------------------------------


@compiled
def _forward(shapes: Integers, weights: Floats, inputs: Floats, activations: Floats) -> float:
    for k in range(len(inputs)):
        activations[0, k] = inputs[k]
    depth = len(shapes)
    for layer in range(depth):
        bias = shapes[layer, 1] - 1
        for unit in range(shapes[layer, 0]):
            total = weights[layer, unit, bias]
            for k in range(bias):
                total += weights[layer, unit, k] * activations[layer, k]
            activations[layer + 1, unit] = math.tanh(total) if layer < depth - 1 else total
    return float(activations[depth, 0])


@compiled
def _backward(shapes: Integers, weights: Floats, activations: Floats, gradients: Floats) -> None:
    # A bias's gradient is the gradient at its unit, so the bias column carries the recursion.
    depth = len(shapes)
    for layer in range(depth - 1, -1, -1):
        bias = shapes[layer, 1] - 1
        for unit in range(shapes[layer, 0]):
            slope = 1.0
            if layer < depth - 1:
                slope = 0.0
                for above in range(shapes[layer + 1, 0]):
                    slope_above = gradients[layer + 1, above, shapes[layer, 0]]
                    slope += weights[layer + 1, above, unit] * slope_above
                slope *= 1.0 - activations[layer + 1, unit] ** 2
            gradients[layer, unit, bias] = slope
            for k in range(bias):
                gradients[layer, unit, k] = slope * activations[layer, k]


class TanhNet:
    """Linear layers with tanh between them. No certificate covers it.

    Args:
        weights: One matrix a layer (outputs × (inputs + 1)), whose last column is the bias.

    Examples:
        >>> TanhNet([np.array([[2.0, 1.0]])]).evaluate(np.array([3.0]))
        7.0
    """

    def __init__(self, weights: Sequence[Floats]) -> None:
        matrices = checked_weights(weights, bias=True)
        self._shapes = np.array([matrix.shape for matrix in matrices], np.int64)
        self._input_size = matrices[0].shape[1] - 1
        self._weights = np.zeros((len(matrices), *self._shapes.max(axis=0)))
        for stored, matrix in zip(self._views(self._weights), matrices, strict=True):
            stored[:] = matrix
        self._gradients = np.zeros_like(self._weights)
        self._activations = np.zeros((len(matrices) + 1, self._shapes.max()))

    def evaluate(self, inputs: Floats) -> float:
        """Return T(ξ)."""
        inputs = checked_inputs(inputs, self._input_size)
        return _forward(self._shapes, self._weights, inputs, self._activations)

    def update(self, inputs: Floats, step: float) -> None:
        """Add step·∇_θ T(ξ) to the weights, unless that would leave one non-finite."""
        self.evaluate(inputs)
        _backward(self._shapes, self._weights, self._activations, self._gradients)
        add_if_finite(self._weights.reshape(-1), self._gradients.reshape(-1), float(step))

    @property
    def weights(self) -> list[Floats]:
        """A copy of the weights."""
        return [view.copy() for view in self._views(self._weights)]

    def _views(self, stored: Floats) -> list[Floats]:
        return [
            layer[:rows, :columns]
            for layer, (rows, columns) in zip(stored, self._shapes, strict=True)
        ]


# --------------------------------------------------------------------------------------------------
# Classical linear MRAC, as a baseline.
# --------------------------------------------------------------------------------------------------


class LinearLaw:
    """δu = θᵀξ, learned by the normalised gradient rule Δθ = step·ξ/(1 + ξᵀξ).

    Nothing bounds θ, so no certificate covers it.
    """

    def __init__(self, weights: Sequence[Floats]) -> None:
        (row,) = checked_weights(weights, bias=False)
        self._gains: list[float] = row[0].tolist()

    def evaluate(self, inputs: Floats) -> float:
        """Return θᵀξ."""
        total = 0.0
        for gain, value in zip(self._gains, inputs.tolist(), strict=True):
            total += gain * value
        return total

    def update(self, inputs: Floats, step: float) -> None:
        """Take one step, unless that would leave a gain non-finite."""
        values = checked_inputs(inputs, len(self._gains)).tolist()
        size = math.hypot(1.0, *values)
        step /= size * size
        gains = [gain + step * value for gain, value in zip(self._gains, values, strict=True)]
        if all(map(math.isfinite, gains)):
            self._gains = gains

    @property
    def weights(self) -> list[Floats]:
        """θ, as one layer."""
        return [np.array([self._gains])]


# --------------------------------------------------------------------------------------------------
# A disturbance observer, or incremental inversion, as a baseline.
# --------------------------------------------------------------------------------------------------

# For each unit of λ. The default λ gives 50 rad/s: less does worse, and 200 can be unstable.
BANDWIDTH_RAD_S = 62.5


class DisturbanceObserver:
    """Takes the vehicle to be the reference model plus a disturbance, and cancels that.

    The model's inverse gives the command that would explain the measured acceleration. δu is what
    was really sent less that, through a low-pass filter. The filter is in a loop with the vehicle,
    so no certificate covers it. A lost measurement leaves δu as it is.
    """

    def __init__(
        self, reference: FirstOrderReference, learning_rate: float, delay_samples: int
    ) -> None:
        self._reference = reference
        step = BANDWIDTH_RAD_S * learning_rate * PERIOD_S
        self._renewal = step / (1 + step)
        self._sent = deque([0.0] * (delay_samples + 1), maxlen=delay_samples + 1)
        self._measured_before = math.nan
        self._adjustment = self._command = 0.0

    @property
    def weights(self) -> list[Floats]:
        """None: it keeps nothing from one flight to the next."""
        return []

    def adjust(self, measured_m_s2: float, command_m_s2: float) -> float:
        """Return δu for this sample."""
        alpha, beta = self._reference.alpha, self._reference.beta
        missing = self._sent[0] - (measured_m_s2 - beta * self._measured_before) / alpha
        self._measured_before = measured_m_s2
        if math.isfinite(missing):
            self._adjustment += self._renewal * (missing - self._adjustment)
        self._command = command_m_s2 if math.isfinite(command_m_s2) else 0.0
        return self._adjustment if math.isfinite(command_m_s2) else 0.0

    def learn(self, sent_m_s2: float, frozen: bool = False) -> None:
        """Finish the sample, given what the vehicle was sent, and advance the reference model."""
        self._sent.append(sent_m_s2)
        self._reference.step(self._command)
