"""Identify one axis of 60 s. The peer is one output-error fit in SIPPY.

SIPPY is told the true orders and the true delay, and ours searches for them. Each fit is that of a
free simulation of new commands against the true plant. The figures are medians of 5 seeds. Needs
`pip install sippy-unipi`; the manual's figures are from its version 1.0.1.
"""

import time

import numpy as np
from scipy import signal
from sippy_unipi import system_identification

from analysis.identification.model import fit_model
from analysis.signals.segments import excited_signals
from analysis.threads import one_thread

SEEDS, SAMPLES, NOISE_M_S2, DELAY_SAMPLES = 5, 3000, 0.1, 4
PLANTS = {
    "first order": ([0.156], [1, -0.834]),
    "resonant": ([0.0165, 0.0157], [1, -1.828, 0.860]),
    "lag and drag": ([0.15, -0.15], [1, -1.828, 0.829]),
}


def command_of(rng):
    return np.repeat(rng.choice([-1.0, 1.0], SAMPLES // 10), 10)


def ours(command, response, plant):
    with one_thread:
        return fit_model(excited_signals(command, response)).best.mean.simulate


def sippy(command, response, plant):
    orders = [len(plant[0]), len(plant[1]) - 1, DELAY_SAMPLES]
    found = system_identification(response, command, "OE", OE_orders=orders, tsample=0.02).G
    numerator, denominator = found.num[0][0], found.den[0][0]
    padded = np.pad(numerator, (len(denominator) - len(numerator), 0))
    return lambda values: signal.lfilter(padded, denominator, values)


def trial(identify, plant, seed):
    """Return the seconds, and the fit in %."""
    rng = np.random.default_rng(seed)
    command, fresh = command_of(rng), command_of(rng)
    delayed = np.pad(plant[0], (DELAY_SAMPLES + 1, 0))
    response = signal.lfilter(delayed, plant[1], command) + NOISE_M_S2 * rng.normal(size=SAMPLES)
    started_s = time.perf_counter()
    simulate = identify(command, response, plant)
    time_s = time.perf_counter() - started_s
    true = signal.lfilter(delayed, plant[1], fresh)
    return time_s, 100 * (1 - np.linalg.norm(true - simulate(fresh)) / np.linalg.norm(true))


for name, plant in PLANTS.items():
    trials = [[trial(one, plant, seed) for one in (ours, sippy)] for seed in range(SEEDS)]
    (our_s, our_fit), (peer_s, peer_fit) = np.median(trials, axis=0)
    print(
        f"{name}: {our_s:.3f} s and {our_fit:.2f} %; SIPPY {peer_s:.2f} s and {peer_fit:.2f} %; "
        f"{peer_s / our_s:.0f} × faster"
    )
