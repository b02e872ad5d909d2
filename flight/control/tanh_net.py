"""The paper's baseline: an ordinary network, with no bound on its gain."""

import math
from collections.abc import Sequence

import numpy as np

from flight.control.compiled import compiled
from flight.control.lipnet_kernel import add_if_finite
from flight.control.network import checked_inputs, checked_weights
from flight.conventions import Floats, Integers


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
