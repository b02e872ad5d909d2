"""Learns a LipNet's weights on the ground, through the forward model. Needs the extra `torch`."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import torch

from analysis.identification.model import Model, search_sample
from analysis.identification.regression import LEAD_IN_SAMPLES
from flight.control.lipnet_torch import TorchLipNet
from flight.control.planar import reference_trajectory
from flight.conventions import Floats, to_samples
from flight.settings import ControllerSettings

MEMORY_S = 10.0
# δu changes a, which changes δu. With L·γ < 1 that is a contraction; each step of the optimiser
# goes on from the last one's δu, and differentiates through this many rounds.
ROUNDS = 2
STEP_SIZE = 0.15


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

    network = TorchLipNet(start, settings.lipschitz, settings.group_size or None)
    optimiser = torch.optim.Adam(network.parameters(), STEP_SIZE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    adjustment, history = torch.zeros_like(command), []
    for _ in range(steps):
        adjustment = adjustment.detach()
        for _ in range(ROUNDS):
            adjustment = network(torch.stack([respond(adjustment), reference, command], dim=-1))
        error = (respond(adjustment) - reference.roll(delay))[counted].square().mean().sqrt()
        optimiser.zero_grad()
        error.backward()  # type: ignore[no-untyped-call]
        optimiser.step()
        schedule.step()
        history.append(error.item())
        on_step()
    # The size of raw weights leaves the function alone, but sets how fast it learns in flight.
    learned = [weight.detach().numpy() for weight in network.weights]
    pairs = zip(learned, start, strict=True)
    return [new * np.linalg.norm(old) / np.linalg.norm(new) for new, old in pairs], np.array(
        history
    )
