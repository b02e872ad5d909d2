"""Offline training of a controller's weights, in closed loop with the identified model.

The response to an adjustment δu is the logged response plus the model's response to the change of
command. Adam minimises the RMS model-following error of that loop. This module needs `torch`.
"""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import torch

from analysis.identification.model import Model
from analysis.identification.output_error import LEAD_IN_SAMPLES
from analysis.identification.structure import search_subset
from flight.control.hybrid import OFFSET, ROUGHNESS_COST
from flight.control.lipnet_torch import TorchHybrid, TorchLipNet, command_features
from flight.control.planar import reference_coefficients, reference_trajectory
from flight.conventions import Floats, to_samples
from flight.settings import ControllerSettings

# The constants in this module were chosen by judgement. benchmarks/tuning.py measures the result.
# The model's impulse response is cut off after this time.
IMPULSE_RESPONSE_S = 10.0
# δu changes a, which changes δu. With L·γ < 1 this is a contraction, solved by fixed-point
# iteration. Each step of the optimiser starts from the previous δu, and differentiates through this
# many iterations.
FIXED_POINT_ITERATIONS = 2
# Adam's first step size, which then falls to zero along a cosine.
STEP_SIZE = 0.15
# The penalty on the square of the hybrid's network output. It leaves all that is linear to the
# gains θ, so that the two parts do not cancel each other.
NETWORK_PENALTY = 0.01


def _rescaled(learned: Sequence[torch.Tensor], start: Sequence[Floats]) -> list[Floats]:
    """Scale each learned layer to the norm that it started with.

    The norm of raw weights does not change the network's function, but it does set how fast the
    network learns in flight.
    """
    pairs = zip((weight.detach().numpy() for weight in learned), start, strict=True)
    return [new * np.linalg.norm(old) / np.linalg.norm(new) for new, old in pairs]


class _TrainableLipNet:
    def __init__(
        self, settings: ControllerSettings, start: Sequence[Floats], command: torch.Tensor
    ) -> None:
        self.module = TorchLipNet(start, settings.lipschitz, settings.group_size or None)
        self._start, self._command = start, command

    def adjust(self, response: torch.Tensor, model: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """Return δu, and the penalty that is added to the squared error."""
        adjustment = self.module(torch.stack([response, model, self._command], dim=-1))
        return adjustment, adjustment.new_zeros(())

    def constrain(self) -> None:
        """Do nothing: any raw weights keep the bound."""

    def weights(self) -> list[Floats]:
        return _rescaled(list(self.module.weights), self._start)


class _TrainableHybrid:
    def __init__(
        self, settings: ControllerSettings, start: Sequence[Floats], features: torch.Tensor
    ) -> None:
        self.module = TorchHybrid(start, settings.lipschitz, settings.group_size or None)
        self._start, self._features = start, features

    def adjust(self, response: torch.Tensor, model: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """Return δu, and the penalty that is added to the squared error."""
        linear, network = self.module(response, model, self._features)
        adjustment = linear + network
        penalty = ROUGHNESS_COST * adjustment.diff().square().mean()
        return adjustment, penalty + NETWORK_PENALTY * network.square().mean()

    def constrain(self) -> None:
        """Project θ onto its bounds."""
        self.module.project()

    def weights(self) -> list[Floats]:
        gains = self.module.gains.detach().numpy().copy()
        # The offset compensates the wind and trim of the logged flight, which will not recur.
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

    The weights do not adapt within that loop. Of a long log, three well-excited minutes are used.
    """
    signals, delay = search_subset(model.signals), to_samples(settings.delay_s)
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
    impulse = model.best.mean.simulate(np.eye(1, to_samples(IMPULSE_RESPONSE_S))[0])
    size = 1 << (len(rows) + len(impulse)).bit_length()
    vehicle = torch.fft.rfft(torch.from_numpy(impulse), size)

    def respond(adjustment: torch.Tensor) -> torch.Tensor:
        change = torch.fft.rfft(command + adjustment - flown, size)
        return logged + cast(torch.Tensor, torch.fft.irfft(vehicle * change, size))[: len(rows)]

    law: _TrainableLipNet | _TrainableHybrid
    if settings.adapt == "hybrid":
        _, beta = reference_coefficients(settings, axis)
        features = command_features(np.nan_to_num(outer_command), beta)
        law = _TrainableHybrid(settings, start, features[rows])
    else:
        law = _TrainableLipNet(settings, start, command)
    optimiser = torch.optim.Adam(law.module.parameters(), STEP_SIZE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    adjustment, history = torch.zeros_like(command), []
    for _ in range(steps):
        adjustment = adjustment.detach()
        for _ in range(FIXED_POINT_ITERATIONS):
            adjustment, penalty = law.adjust(respond(adjustment), reference)
        squared_error = (respond(adjustment) - reference.roll(delay))[counted].square().mean()
        optimiser.zero_grad()
        (squared_error + penalty).sqrt().backward()  # type: ignore[no-untyped-call]
        optimiser.step()
        schedule.step()
        law.constrain()
        history.append(squared_error.sqrt().item())
        on_step()
    return law.weights(), np.array(history)
