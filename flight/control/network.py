"""What the adaptive law asks of a network, and the weights that a network starts from."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Protocol

import numpy as np

from flight.conventions import Floats


class Network(Protocol):
    """A scalar function T_θ(ξ) that learns online."""

    def evaluate(self, inputs: Floats) -> float:
        """Return T_θ(ξ)."""

    def update(self, inputs: Floats, step: float) -> None:
        """Add step·∇_θ T_θ(ξ) to θ, unless that would leave a weight non-finite."""

    @property
    def weights(self) -> list[Floats]:
        """A copy of θ, one matrix a layer."""


def draw_weights(
    input_size: int, width: int, depth: int, rng: np.random.Generator, *, bias: bool = False
) -> list[Floats]:
    """Draw `depth` matrices (outputs × inputs) from the standard normal, as the paper does.

    With `bias`, each has one more column, which holds the layer's bias.

    Examples:
        >>> [one.shape for one in draw_weights(3, 20, 3, np.random.default_rng(0))]
        [(20, 3), (20, 20), (1, 20)]
    """
    sizes = [input_size, *[width] * (depth - 1), 1]
    return [rng.standard_normal((outputs, inputs + bias)) for inputs, outputs in pairwise(sizes)]


def checked_weights(weights: Sequence[Floats], *, bias: bool) -> list[Floats]:
    """Return the weights as float matrices, having checked that they chain to one output."""
    matrices: list[Floats] = [np.array(matrix, dtype=np.float64) for matrix in weights]
    shapes = [matrix.shape for matrix in matrices]
    chained = (
        shapes
        and all(len(shape) == 2 and min(shape) > 0 for shape in shapes)
        and all(before[0] + bias == after[1] for before, after in pairwise(shapes))
        and shapes[-1][0] == 1
    )
    if not chained:
        raise ValueError(f"weights of shapes {shapes} do not chain to one output")
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise ValueError("weights must be finite")
    return matrices


def checked_inputs(inputs: Floats, size: int) -> Floats:
    """Return ξ as the kernels need it; they check no bounds themselves."""
    vector = np.ascontiguousarray(inputs, dtype=np.float64)
    if vector.shape != (size,):
        raise ValueError(f"the network takes {size} inputs, not an array of shape {vector.shape}")
    return vector
