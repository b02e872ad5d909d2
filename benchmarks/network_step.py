"""Time one network step (forward, gradient, update) against deel-torchlip, on one thread.

Both networks are 3→20→20→1 with FullSort and no biases, and learn the same function from the same
samples. Exits 1 if the compiled kernel is less than 20 times faster.
"""

import platform
import statistics
import sys
import time

import numpy as np
import torch
from deel import torchlip

from flight.control import LipNet, draw_weights

LIPSCHITZ = LEARNING_RATE = 0.8
ROUNDS, STEPS_PER_ROUND = 9, 300
TARGET_RATIO = 20


def kernel_stepper(weights):
    network = LipNet(weights, LIPSCHITZ)

    def step(inputs, target):
        network.update(inputs, LEARNING_RATE * (target - network.evaluate(inputs)))

    return step


def torchlip_stepper(weights):
    layers = []
    for matrix in weights:
        layer = torchlip.SpectralLinear(matrix.shape[1], matrix.shape[0], bias=False)
        with torch.no_grad():
            layer.parametrizations.weight.original.copy_(torch.from_numpy(matrix))
        layers += [layer, torchlip.FullSort()]
    network = torch.nn.Sequential(*layers[:-1])
    parameters = list(network.parameters())

    def step(inputs, target):
        output = LIPSCHITZ * network(torch.from_numpy(inputs).float()[None])[0, 0]
        gradients = torch.autograd.grad(output, parameters)
        size = LEARNING_RATE * (target - output.item())
        with torch.no_grad():
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.add_(gradient, alpha=size)

    return step


def microseconds_per_step(step, samples):
    start = time.perf_counter()
    for inputs, target in samples:
        step(inputs, target)
    return 1e6 * (time.perf_counter() - start) / len(samples)


def main():
    torch.set_num_threads(1)
    rng = np.random.default_rng(0)
    weights = draw_weights(3, 20, 3, rng)
    steppers = {"lipflight": kernel_stepper(weights), "deel-torchlip": torchlip_stepper(weights)}
    times = {name: [] for name in steppers}
    for _ in range(ROUNDS + 1):
        # Noise keeps the weights moving: a converged network would flatter the warm start.
        inputs = rng.standard_normal((STEPS_PER_ROUND, 3))
        targets = inputs @ [-0.3, 0.2, 0.5] + 0.1 * rng.standard_normal(STEPS_PER_ROUND)
        samples = list(zip(inputs, targets.tolist(), strict=True))
        for name, step in steppers.items():
            times[name].append(microseconds_per_step(step, samples))
    # The first round pays for compilation.
    medians = {name: statistics.median(rounds[1:]) for name, rounds in times.items()}
    print(f"{platform.machine()}, Python {platform.python_version()}, torch {torch.__version__}")
    for name, median in medians.items():
        print(f"{name:14} {median:8.1f} µs a step")
    ratio = medians["deel-torchlip"] / medians["lipflight"]
    print(f"ratio          {ratio:8.1f}× (target: {TARGET_RATIO}×)")
    return int(ratio < TARGET_RATIO)


if __name__ == "__main__":
    sys.exit(main())
