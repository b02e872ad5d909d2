"""The hybrid law's adjustment, defined in torch. Needs the extra `torch`."""

from collections.abc import Sequence

import torch

from flight.control.feedforward import HIGHEST, LOWEST, Features, emphasised_command
from flight.control.lipnet_torch import TorchLipNet
from flight.conventions import Floats


def command_features(command_m_s2: Floats, beta: float) -> torch.Tensor:
    """Return a row for each of a flight's commands: φ, and then the LipNet's last input."""
    rows = map(Features(beta).step, command_m_s2.tolist())
    return torch.tensor([(*row, emphasised_command(row)) for row in rows], dtype=torch.float64)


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
        """Put θ back into its box."""
        with torch.no_grad():
            self.gains.clamp_(self.gains.new_tensor(LOWEST), self.gains.new_tensor(HIGHEST))
