"""Time the controller against the same built from other libraries, on one thread.

Every network is 3→20→20→1 with FullSort and no biases, and sees the same samples. Ours is in double
precision, and the peers are in single. A step is a forward pass, a gradient and an update. A tick
is the whole controller on both axes. The LipNet's tick is timed twice: once against the libraries,
and then in turns with the hybrid's. The second is a median over rounds, so quote that.

Exits 1 if a step is less than 50 times faster than in deel-torchlip, or if the hybrid's tick is
over twice lipnet's.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import time
from collections import deque

import numpy as np
import torch
from deel import torchlip
from sklearn.linear_model import BayesianRidge
from torch.nn.utils.parametrizations import orthogonal

from analysis.identification.model import identify_vehicle
from analysis.replay import Playback
from flight.control import LipNet, draw_weights
from flight.control.planar import PlanarController, seeded_weights
from flight.mission import fly
from flight.settings import CERTIFIED_LAWS, FlightSettings

LIPSCHITZ = LEARNING_RATE = 0.8
ROUNDS, STEPS_PER_ROUND, DELAY = 7, 200, 4
TARGET_RATIO, MAX_HYBRID_RATIO = 50, 2


def torchlip_layer(matrix):
    layer = torchlip.SpectralLinear(matrix.shape[1], matrix.shape[0], bias=False)
    layer.parametrizations.weight.original.data.copy_(torch.from_numpy(matrix))
    return layer


def orthogonal_layer(matrix):
    return orthogonal(torch.nn.Linear(matrix.shape[1], matrix.shape[0], bias=False))


class TorchNetwork:
    """`update` reuses the graph of `evaluate`, so a step has one forward pass."""

    def __init__(self, weights, make_layer):
        layers = [part for matrix in weights for part in (make_layer(matrix), torchlip.FullSort())]
        self.network = torch.nn.Sequential(*layers[:-1])
        self.parameters = list(self.network.parameters())

    def evaluate(self, inputs):
        self.output = LIPSCHITZ * self.network(torch.from_numpy(inputs).float()[None])[0, 0]
        return self.output.item()

    def update(self, inputs, step):
        gradients = torch.autograd.grad(self.output, self.parameters)
        for parameter, gradient in zip(self.parameters, gradients, strict=True):
            parameter.data.add_(gradient, alpha=step)


class LibraryAxis:
    """One axis of the controller, from deel-torchlip and BayesianRidge."""

    def __init__(self, weights):
        self.network, self.model = TorchNetwork(weights, torchlip_layer), 0.0
        self.sent = deque([0.0] * (DELAY + 1), DELAY + 1)
        self.window, self.last = deque(maxlen=100), 0.0

    def tick(self, measured, command):
        inputs = np.array([measured, self.model, command])
        adjustment = self.network.evaluate(inputs)
        self.window.append((self.last, self.sent[0], measured))
        self.sent.append(command + adjustment)
        self.last, self.model = measured, 0.65 * self.model + 0.35 * command
        rows = np.array(self.window)
        blr = BayesianRidge().fit(rows[:, :2], rows[:, 2])
        for queued in self.sent:
            measured = blr.coef_ @ (measured, queued) + blr.intercept_
        self.network.update(inputs, LEARNING_RATE * np.clip(self.model - measured, -5, 5))


def times_us(call, samples):
    stamps = [time.perf_counter()]
    for sample in samples:
        call(*sample)
        stamps.append(time.perf_counter())
    return 1e6 * np.diff(stamps)


def network_steps():
    rng = np.random.default_rng(0)
    weights = draw_weights(3, 20, 3, rng)
    networks = {
        "lipflight": LipNet(weights, LIPSCHITZ),
        "deel-torchlip": TorchNetwork(weights, torchlip_layer),
        "torch orthogonal": TorchNetwork(weights, orthogonal_layer),
    }
    rounds = {name: [] for name in networks}
    for _ in range(ROUNDS + 1):
        # Noise keeps the weights moving: a converged network would flatter the warm start.
        inputs = rng.standard_normal((STEPS_PER_ROUND, 3))
        targets = inputs @ [-0.3, 0.2, 0.5] + 0.1 * rng.standard_normal(STEPS_PER_ROUND)
        for name, network in networks.items():

            def step(xi, target, network=network):
                network.update(xi, LEARNING_RATE * (target - network.evaluate(xi)))

            rounds[name].append(times_us(step, zip(inputs, targets.tolist(), strict=True)).mean())
    # The first round pays for compilation.
    return {name: np.median(values[1:]) for name, values in rounds.items()}


def whole_ticks(log):
    weights, playback = seeded_weights(log.controller), Playback.of(log)
    ours, (x, y) = PlanarController(log.controller, weights), map(LibraryAxis, weights.values())
    ticks = {
        "lipflight": lambda a, u: ours.learn(u + ours.adjust(a, u)),
        "libraries": lambda a, u: (x.tick(a.real, u.real), y.tick(a.imag, u.imag)),
    }
    samples = list(zip(playback.responses.tolist(), playback.commands.tolist(), strict=True))
    return {
        name: np.quantile(times_us(tick, samples[:1200])[100:], [0.5, 0.99])
        for name, tick in ticks.items()
    }


def law_ticks(log):
    """Time the two certified laws in turns, so that the computer's moods hit both alike."""
    playback = Playback.of(log)
    samples = list(zip(playback.responses.tolist(), playback.commands.tolist(), strict=True))
    rounds = {adapt: [] for adapt in CERTIFIED_LAWS}
    for _ in range(ROUNDS):
        for adapt, times in rounds.items():
            settings = log.controller.model_copy(update={"adapt": adapt})
            law = PlanarController(settings, seeded_weights(settings))
            ticks = times_us(lambda a, u, law=law: law.learn(u + law.adjust(a, u)), samples)
            times.append(np.quantile(ticks[200:], [0.5, 0.99]))
    return {adapt: np.median(times, axis=0) for adapt, times in rounds.items()}


def replay_speed(log):
    fits = {axis: model.rows[0].mean for axis, model in identify_vehicle(log).found.items()}

    def replay():
        controller = PlanarController(log.controller, seeded_weights(log.controller))
        Playback.of(log).fly(fits, controller)

    return 60e6 / np.median(times_us(replay, [()] * ROUNDS))


torch.set_num_threads(1)
steps, flown = network_steps(), fly(FlightSettings(plant="bebop-paper"))
for name, step_us in steps.items():
    print(f"step  {name:17} {step_us:8.1f} µs, {step_us / steps['lipflight']:.0f} × ours")
ticks = whole_ticks(flown)
for name, (p50, p99) in ticks.items():
    ratios = "{:.0f} and {:.0f}".format(*ticks[name] / ticks["lipflight"])
    print(f"tick  {name:17} p50 {p50:.0f} µs, p99 {p99:.0f} µs; {ratios} × ours")
laws = law_ticks(fly(FlightSettings(plant="bebop-paper", adapt="hybrid")))
for name, (p50, p99) in laws.items():
    ratios = "{:.2f} and {:.2f}".format(*laws[name] / laws["lipnet"])
    print(f"tick  {name:17} p50 {p50:.0f} µs, p99 {p99:.0f} µs; {ratios} × lipnet")
print(f"what-if replay: {replay_speed(flown):.0f} × real time (target: 200)")
slow_step = steps["deel-torchlip"] < TARGET_RATIO * steps["lipflight"]
sys.exit(int(slow_step or laws["hybrid"][0] > MAX_HYBRID_RATIO * laws["lipnet"][0]))
