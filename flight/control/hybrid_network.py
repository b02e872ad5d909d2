"""The LipNet as the hybrid law uses it: silent at first, and moved along a filtered gradient."""

import math
from collections.abc import Sequence

import numpy as np

from flight.control.compiled import compiled
from flight.control.lipnet import LipNet
from flight.conventions import Floats

# Larger raw weights turn more slowly. The first layer mostly learns what θ learns better.
FIRST_LAYER_SCALE = 3.0


def silenced(drawn: Sequence[Floats]) -> list[Floats]:
    """Return weights near the drawn ones for which T is zero everywhere, but its gradient is not.

    The first layer's units sum to zero, sorting and the hidden layers keep that sum, and the last
    layer returns it. A network with no hidden layer, or no more units than inputs, has no such
    weights, and stays as it was drawn.
    """
    first, *later = drawn
    width, inputs = first.shape
    if not later or width <= inputs:
        return list(drawn)

    def centred(matrix: Floats, axis: int) -> Floats:
        return np.asarray(matrix - matrix.mean(axis=axis, keepdims=True))

    hidden = [centred(centred(matrix, 0), 1) + 1 / math.sqrt(width) for matrix in later[:-1]]
    return [FIRST_LAYER_SCALE * centred(first, 0), *hidden, np.ones((1, width))]


@compiled
def _move(weights: Floats, direction: Floats, step: float, start: Floats, leak: float) -> None:
    for k in range(len(weights)):
        weights[k] += step * direction[k] + leak * (start[k] - weights[k])


class HybridNetwork(LipNet):
    """A `LipNet` whose weights and gradient are also flat vectors, in the kernel's layout."""

    def __init__(self, weights: Sequence[Floats], lipschitz: float, group_size: int | None) -> None:
        super().__init__(weights, lipschitz, group_size)
        self.flat_weights = self._columns.reshape(-1)
        self._flat_gradient = self._gradients.reshape(-1)
        self._start = self.flat_weights.copy()

    def last_gradient(self) -> Floats:
        """Return ∂T/∂W over L at the input that was evaluated last. The array is reused."""
        self._backward()
        return self._flat_gradient

    def move(self, direction: Floats, step: float, leak: float) -> None:
        """Add step·direction to the weights, and go a share `leak` of the way back to the first."""
        _move(self.flat_weights, direction, step, self._start, leak)
        self._updates += 1
        self._decompose()
