"""The LipNet's definition, in torch. Needs the extra `torch`."""

from collections.abc import Sequence

import torch

from flight.control.network import checked_weights
from flight.conventions import Floats

__all__ = ["TorchLipNet"]

MAX_BJORCK_ITERATIONS = 100


def orthonormalise(weight: torch.Tensor) -> torch.Tensor:
    """Return the polar factor by Björck's iteration, Q ← 1.5·Q − 0.5·Q·Qᵀ·Q.

    Unlike an SVD, it has a gradient where singular values coincide.
    """
    factor = weight / weight.detach().square().sum().sqrt().clamp_min(1e-300)
    for _ in range(MAX_BJORCK_ITERATIONS):
        previous, factor = factor, 1.5 * factor - 0.5 * factor @ factor.T @ factor
        if (factor - previous).abs().max() < 1e-13:
            break
    return factor


class TorchLipNet(torch.nn.Module):
    """The function of `flight.control.LipNet`, with the same arguments, in double precision.

    Examples:
        >>> import numpy as np
        >>> network = TorchLipNet([np.array([[3.0, 4.0]])], lipschitz=0.5)
        >>> round(network(torch.tensor([0.6, 0.8], dtype=torch.float64)).item(), 6)
        0.5
    """

    def __init__(
        self, weights: Sequence[Floats], lipschitz: float, group_size: int | None = None
    ) -> None:
        super().__init__()
        self.weights = torch.nn.ParameterList(
            torch.from_numpy(matrix) for matrix in checked_weights(weights, bias=False)
        )
        self.lipschitz = lipschitz
        self.group_size = group_size

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        """Map inputs of shape (..., n) to outputs of shape (...)."""
        *hidden, last = self.weights
        for weight in hidden:
            units = inputs @ orthonormalise(weight).T
            groups = units.reshape(*units.shape[:-1], -1, self.group_size or len(weight))
            inputs = groups.sort(dim=-1).values.flatten(-2)
        return self.lipschitz * (inputs @ orthonormalise(last).T).squeeze(-1)
