"""The baseline laws: a tanh network, linear MRAC and a disturbance observer.

The Lipschitz constant L bounds none of them, so no certificate covers them.
"""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from flight.control.compiled import compiled
from flight.control.lipnet import add_if_finite
from flight.control.mrac import FirstOrderReference, checked_inputs, checked_weights
from flight.conventions import PERIOD_S, Floats, Integers

# The observer's bandwidth for each unit of λ, so 50 rad/s at the default λ. It was tuned on the
# built-in plants: lower values did worse, and at 200 rad/s RotorPy's Hummingbird is unstable.
BANDWIDTH_RAD_S = 62.5


@compiled
def _forward(shapes: Integers, weights: Floats, inputs: Floats, activations: Floats) -> float:
    """Return the network's output, and keep each layer's input in `activations`."""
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
    """Fill `gradients` by backpropagation, for the input that `_forward` saw last."""
    # A bias's gradient equals that of its unit's input sum, so the next layer down reads it there.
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
    """The paper's baseline network: linear layers with tanh between them [Zhou2022, eq. 5].

    Its gain has no bound, so no certificate covers it.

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


class LinearLaw:
    """Linear MRAC: δu = θᵀξ, learned by the normalised gradient rule [Ioannou1996].

    It takes the network's place in `Mrac`, and its update is Δθ = step·ξ/(1 + ξᵀξ).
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


class DisturbanceObserver:
    """A disturbance observer [Chen2016], also known as incremental inversion.

    It treats the vehicle as the reference model with a disturbance at its input, and cancels that:

        δu = Q·(sent[k−d−1] − (a[k] − β·a[k−1])/α)

    The second term is the command under which the model would give the measured acceleration. Q is
    a first-order low-pass filter. Like the other laws, the observer is given no identified model.
    A lost measurement leaves δu as it is.
    """

    def __init__(
        self, reference: FirstOrderReference, learning_rate: float, delay_samples: int
    ) -> None:
        self._reference = reference
        step = BANDWIDTH_RAD_S * learning_rate * PERIOD_S
        self._filter_weight = step / (1 + step)
        self._sent = deque([0.0] * (delay_samples + 1), maxlen=delay_samples + 1)
        self._last_measured = math.nan
        self._adjustment = self._command = 0.0

    @property
    def weights(self) -> list[Floats]:
        """An empty list: the observer keeps nothing from one flight to the next."""
        return []

    def adjust(self, measured_m_s2: float, command_m_s2: float) -> float:
        """Return δu for this sample."""
        alpha, beta = self._reference.alpha, self._reference.beta
        correction = self._sent[0] - (measured_m_s2 - beta * self._last_measured) / alpha
        self._last_measured = measured_m_s2
        if math.isfinite(correction):
            self._adjustment += self._filter_weight * (correction - self._adjustment)
        self._command = command_m_s2 if math.isfinite(command_m_s2) else 0.0
        return self._adjustment if math.isfinite(command_m_s2) else 0.0

    def learn(self, sent_m_s2: float, frozen: bool = False) -> None:
        """Finish the sample, given what the vehicle was sent, and advance the reference model."""
        self._sent.append(sent_m_s2)
        self._reference.step(self._command)
