"""The Lipschitz network that flies."""

import math
from collections.abc import Sequence

import numpy as np

from flight.control import lipnet_kernel as kernel
from flight.control.lanes import LANES
from flight.control.network import checked_inputs, checked_weights
from flight.conventions import Floats

# Rounding in V builds up over warm starts; a cold start clears it.
UPDATES_PER_COLD_START = 500
UPDATES_PER_RESCALING = 25


class LipNet:
    """T(ξ) = L·Q_M·sort(… sort(Q_1·ξ)), where Q_l is the polar factor of the raw weights W_l.

    It has no biases, so |T(ξ)| ≤ L·‖ξ‖ whatever the weights are. Learning changes W and
    differentiates through the polar factor. `flight.control.lipnet_torch` defines the same
    function in torch.

    Args:
        weights: Raw matrices (outputs × inputs), first layer first; the last has one row.
        lipschitz: L.
        group_size: Units that GroupSort sorts together. None sorts a whole layer (FullSort).
        fixed_norm: Scale each W back to its first size from time to time. Every step is at right
            angles to W, so W grows and later steps turn Q less. Scaling W leaves Q as it is.

    Examples:
        >>> network = LipNet([np.array([[3.0, 4.0]])], lipschitz=0.5)
        >>> round(network.evaluate(np.array([0.6, 0.8])), 6)
        0.5
    """

    def __init__(
        self,
        weights: Sequence[Floats],
        lipschitz: float,
        group_size: int | None = None,
        *,
        fixed_norm: bool = False,
    ) -> None:
        matrices = checked_weights(weights, bias=False)
        widths = {len(matrix) for matrix in matrices[:-1]} or {group_size or 1}
        if len(widths) > 1:
            raise ValueError(f"hidden layers must have one width, not {sorted(widths)}")
        width = widths.pop()
        self._group_size = width if group_size is None else group_size
        if self._group_size < 1 or width % self._group_size:
            raise ValueError(f"group size {group_size} does not divide the width {width}")
        if not 0 < lipschitz < math.inf:
            raise ValueError(f"the Lipschitz constant must be positive, not {lipschitz}")
        self._lipschitz = lipschitz
        self._input_size = matrices[0].shape[1]
        self._shapes = np.array(
            [(min(m.shape), max(m.shape), m.shape[0] < m.shape[1]) for m in matrices], np.int64
        )
        depth, (short, long, _) = len(matrices), self._shapes.max(axis=0)
        long += -long % LANES
        self._columns = np.zeros((depth, short, long))
        for stored, matrix in zip(self._views(self._columns), matrices, strict=True):
            stored[:] = matrix
        self._gradients = np.zeros_like(self._columns)
        self._factors = np.zeros((depth, short, long + short + -short % LANES))
        self._singular = np.zeros((depth, short))
        self._activations = np.zeros((depth + 1, long))
        self._origins = np.zeros((depth, long), np.int64)
        self._scratch = np.zeros((kernel.SCRATCH_ROWS + short, long))
        self._updates = 0
        self._fixed_norms = self._norms() if fixed_norm else []
        self._decompose()

    def evaluate(self, inputs: Floats) -> float:
        """Return T(ξ)."""
        inputs = checked_inputs(inputs, self._input_size)
        return self._lipschitz * kernel.forward(
            self._shapes,
            self._factors,
            self._group_size,
            inputs,
            self._activations,
            self._origins,
            self._scratch,
        )

    def gradient(self, inputs: Floats) -> list[Floats]:
        """Return ∂T(ξ)/∂W for each layer."""
        self.evaluate(inputs)
        self._backward()
        return [self._lipschitz * view for view in self._views(self._gradients)]

    def update(self, inputs: Floats, step: float) -> None:
        """Add step·∂T(ξ)/∂W to the raw weights, unless that would leave one non-finite."""
        changed = kernel.update(
            self._shapes,
            self._factors,
            self._group_size,
            checked_inputs(inputs, self._input_size),
            self._activations,
            self._origins,
            self._scratch,
            self._columns,
            self._singular,
            self._gradients,
            step * self._lipschitz,
            (self._updates + 1) % UPDATES_PER_COLD_START != 0,
        )
        self._updates += changed
        if changed and self._fixed_norms and self._updates % UPDATES_PER_RESCALING == 0:
            sizes = zip(self._columns, self._fixed_norms, self._norms(), strict=True)
            for layer, wanted, norm in sizes:
                layer *= wanted / norm if norm else 1.0
            self._decompose()

    @property
    def weights(self) -> list[Floats]:
        """A copy of the raw weights."""
        return [view.copy() for view in self._views(self._columns)]

    def _norms(self) -> list[float]:
        return [math.hypot(*layer.ravel().tolist()) for layer in self._columns]

    def _backward(self) -> None:
        kernel.backward(
            self._shapes,
            self._factors,
            self._singular,
            self._activations,
            self._origins,
            self._gradients,
            self._scratch,
        )

    def _decompose(self) -> None:
        warm = self._updates % UPDATES_PER_COLD_START != 0
        kernel.decompose_layers(
            self._shapes, self._columns, self._factors, self._singular, warm, self._scratch
        )

    def _views(self, stored: Floats) -> list[Floats]:
        return [
            layer[:short, :long] if wide else layer[:short, :long].T
            for layer, (short, long, wide) in zip(stored, self._shapes, strict=True)
        ]
