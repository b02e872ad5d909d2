"""Learns a controller's weights on the ground, through the forward model. Needs `torch`."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import torch

from analysis.identification.model import Model
from analysis.identification.output_error import LEAD_IN_SAMPLES
from analysis.identification.structure import search_sample
from flight.control.hybrid import OFFSET, ROUGHNESS_COST
from flight.control.lipnet_torch import TorchHybrid, TorchLipNet, command_features
from flight.control.planar import reference_coefficients, reference_trajectory
from flight.conventions import Floats, to_samples
from flight.settings import ControllerSettings

MEMORY_S = 10.0
# δu changes a, which changes δu. With L·γ < 1 that is a contraction; each step of the optimiser
# goes on from the last one's δu, and differentiates through this many rounds.
ROUNDS = 2
STEP_SIZE = 0.15
# The cost of the hybrid's T², so that θ takes all that is linear and the two do not cancel.
NETWORK_COST = 0.01


def _rescaled(learned: Sequence[torch.Tensor], start: Sequence[Floats]) -> list[Floats]:
    """The size of raw weights leaves the function alone, but sets how fast it learns in flight."""
    pairs = zip((weight.detach().numpy() for weight in learned), start, strict=True)
    return [new * np.linalg.norm(old) / np.linalg.norm(new) for new, old in pairs]


class _LipNetTrainee:
    def __init__(
        self, settings: ControllerSettings, start: Sequence[Floats], command: torch.Tensor
    ) -> None:
        self.module = TorchLipNet(start, settings.lipschitz, settings.group_size or None)
        self._start, self._command = start, command

    def adjust(self, response: torch.Tensor, model: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """Return δu, and what it costs beside the squared error."""
        adjustment = self.module(torch.stack([response, model, self._command], dim=-1))
        return adjustment, adjustment.new_zeros(())

    def constrain(self) -> None:
        """Do nothing: any raw weights keep the bound."""

    def weights(self) -> list[Floats]:
        return _rescaled(list(self.module.weights), self._start)


class _HybridTrainee:
    def __init__(
        self, settings: ControllerSettings, start: Sequence[Floats], features: torch.Tensor
    ) -> None:
        self.module = TorchHybrid(start, settings.lipschitz, settings.group_size or None)
        self._start, self._features = start, features

    def adjust(self, response: torch.Tensor, model: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """Return δu, and what it costs beside the squared error."""
        linear, network = self.module(response, model, self._features)
        adjustment = linear + network
        cost = ROUGHNESS_COST * adjustment.diff().square().mean()
        return adjustment, cost + NETWORK_COST * network.square().mean()

    def constrain(self) -> None:
        """Keep θ in its box."""
        self.module.project()

    def weights(self) -> list[Floats]:
        gains = self.module.gains.detach().numpy().copy()
        # The offset answers the wind and the trim of the logged day.
        gains[OFFSET] = 0.0
        return [*_rescaled(list(self.module.network.weights), self._start[:-1]), gains[None]]


def train_axis(
    model: Model,
    outer_command: Floats,
    settings: ControllerSettings,
    axis: str,
    start: Sequence[Floats],
    steps: int,
    on_step: Callable[[], None],
) -> tuple[list[Floats], Floats]:
    """Return raw weights that minimise the error in closed loop, and its RMS at each step.

    The weights are held constant in that loop. A long log gives its liveliest three minutes.
    """
    signals, delay = search_sample(model.signals), to_samples(settings.delay_s)
    rows = np.concatenate([np.arange(part.start, part.stop) for part in signals.segments])
    edge = LEAD_IN_SAMPLES + delay
    counted = torch.from_numpy(
        np.concatenate([np.arange(p.stop - p.start) >= edge for p in signals.segments])
    )
    wanted = reference_trajectory(settings, axis, outer_command)
    command, flown, logged, reference = (
        torch.from_numpy(values[rows])
        for values in (outer_command, signals.command, signals.response, wanted)
    )
    impulse = model.best.mean.simulate(np.eye(1, to_samples(MEMORY_S))[0])
    size = 1 << (len(rows) + len(impulse)).bit_length()
    vehicle = torch.fft.rfft(torch.from_numpy(impulse), size)

    def respond(adjustment: torch.Tensor) -> torch.Tensor:
        change = torch.fft.rfft(command + adjustment - flown, size)
        return logged + cast(torch.Tensor, torch.fft.irfft(vehicle * change, size))[: len(rows)]

    trainee: _LipNetTrainee | _HybridTrainee
    if settings.adapt == "hybrid":
        _, beta = reference_coefficients(settings, axis)
        features = command_features(np.nan_to_num(outer_command), beta)
        trainee = _HybridTrainee(settings, start, features[rows])
    else:
        trainee = _LipNetTrainee(settings, start, command)
    optimiser = torch.optim.Adam(trainee.module.parameters(), STEP_SIZE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    adjustment, history = torch.zeros_like(command), []
    for _ in range(steps):
        adjustment = adjustment.detach()
        for _ in range(ROUNDS):
            adjustment, cost = trainee.adjust(respond(adjustment), reference)
        squared_error = (respond(adjustment) - reference.roll(delay))[counted].square().mean()
        optimiser.zero_grad()
        (squared_error + cost).sqrt().backward()  # type: ignore[no-untyped-call]
        optimiser.step()
        schedule.step()
        trainee.constrain()
        history.append(squared_error.sqrt().item())
        on_step()
    return trainee.weights(), np.array(history)
