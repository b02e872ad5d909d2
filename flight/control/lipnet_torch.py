"""The LipNet and the hybrid law's adjustment, defined in torch. Needs the extra `torch`.

Flights use the compiled kernels of `lipnet` and `hybrid`. These definitions serve offline
training, and the tests hold the kernels to their values and gradients.
"""

from collections.abc import Sequence

import torch

from flight.control.hybrid import LOWER_BOUNDS, UPPER_BOUNDS, Features, scaled_command
from flight.control.mrac import checked_weights
from flight.conventions import Floats

__all__ = ["TorchLipNet"]


MAX_BJORCK_ITERATIONS = 100


def orthonormalise(weight: torch.Tensor) -> torch.Tensor:
    """Return the polar factor by Björck's iteration, Q ← 1.5·Q − 0.5·Q·Qᵀ·Q [Bjorck1971].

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


def command_features(command_m_s2: Floats, beta: float) -> torch.Tensor:
    """Return a row for each of a flight's commands: φ, and then the LipNet's last input."""
    rows = map(Features(beta).step, command_m_s2.tolist())
    return torch.tensor([(*row, scaled_command(row)) for row in rows], dtype=torch.float64)


class TorchHybrid(torch.nn.Module):
    """The δu of `HybridLaw` with its weights held constant, in double precision."""

    def __init__(self, weights: Sequence[Floats], lipschitz: float, group_size: int | None) -> None:
        super().__init__()
        self.network = TorchLipNet(weights[:-1], lipschitz, group_size)
        self.gains = torch.nn.Parameter(torch.tensor(weights[-1][0]))

    def forward(
        self, measured: torch.Tensor, model: torch.Tensor, features: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Return θᵀφ and T, whose sum is δu. `features` are rows of `command_features`."""
        inputs = torch.stack([measured, model, features[..., -1]], dim=-1)
        return features[..., :-1] @ self.gains, self.network(inputs)

    def project(self) -> None:
        """Project θ into its box."""
        with torch.no_grad():
            self.gains.clamp_(
                self.gains.new_tensor(LOWER_BOUNDS), self.gains.new_tensor(UPPER_BOUNDS)
            )
