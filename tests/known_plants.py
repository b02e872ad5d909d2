"""Random plants of one axis with known parameters, for checking the stated uncertainty."""

import math

import numpy as np
from scipy import signal

from analysis.forward import fit_forward_model
from analysis.gain import estimate_gain
from analysis.identification.model import identify_vehicle
from analysis.nugap import estimate_nu_gap
from tests.support import log_of, resonant, sampled

KINDS = ("first order", "resonant", "delayed", "saturating")
LOOPS = ("open", "feedback", "open", "feedback", "feedback, no instrument")
DURATIONS_S = (60, 10, 60, 30, 60, 180, 60, 20, 60, 600, 60)


def draw_plant(kind, rng):
    """Return (b, a), the input limit, and K and the delay if the plant is of first order."""
    gain, lag_s = rng.uniform(0.5, 1.5), rng.uniform(0.05, 0.3)
    delay = int(rng.integers(8, 20) if kind == "delayed" else rng.integers(0, 6))
    if kind == "resonant":
        b, a = resonant(rng.uniform(0.7, 3), rng.uniform(0.12, 0.5), delay)
        return (gain * b, a), math.inf, None
    limit = rng.uniform(0.8, 1.8) if kind == "saturating" else math.inf
    return sampled([gain], [lag_s, 1], delay), limit, None if limit < math.inf else (gain, delay)


def draw_excitation(count, rng):
    """Return noise, a multisine or random steps, up to about 4 Hz and of unit RMS."""
    shape = rng.integers(3)
    if shape == 0:
        values = signal.lfilter(*signal.butter(2, 3, fs=50), rng.normal(size=count))
    elif shape == 1:
        lines_hz = np.arange(0.1, 4.05, 0.1)
        phases = np.outer(np.arange(count) / 50, lines_hz) + rng.random(len(lines_hz))
        values = np.sin(2 * np.pi * phases) @ (1 / np.hypot(1, lines_hz))
    else:
        values = np.repeat(rng.normal(size=count), rng.integers(4, 20, size=count))[:count]
    return values / values.std()


def fly_plant(plant, limit, excitation, noise, stiffness):
    """Return the command and the response. A PD loop of `stiffness` rad/s holds the position.

    The loop acts on the noisy response. With a stiffness of zero, the flight is in open loop.
    """
    b, a = (np.asarray(part) for part in plant)
    if not stiffness:
        return excitation, signal.lfilter(b, a, np.clip(excitation, -limit, limit)) + noise
    command, response = np.zeros((2, len(excitation)))
    sent, true = np.zeros((2, len(excitation) + len(b) + len(a)))
    position = velocity = 0.0
    for k, at in enumerate(range(len(b) + len(a), len(sent))):
        true[at] = b[:0:-1] @ sent[at - len(b) + 1 : at] - a[:0:-1] @ true[at - len(a) + 1 : at]
        response[k] = true[at] + noise[k]
        velocity += 0.02 * response[k]
        position += 0.02 * velocity
        command[k] = excitation[k] - stiffness**2 * position - 1.6 * stiffness * velocity
        sent[at] = min(limit, max(-limit, command[k]))
    return command, response


def stable_stiffness(plant):
    """Return half the first rate in rad/s, from 4 down, at which the position loop is stable."""
    b, a = plant
    for rate in 4 * 0.8 ** np.arange(20):
        feedback = np.convolve(b, [0.0004 * rate**2 + 0.032 * rate, -0.032 * rate])
        loop = np.polynomial.polynomial.polyadd(np.convolve(a, [1, -2, 1]), feedback)
        if np.abs(np.roots(loop)).max() < 1:
            return rate / 2
    raise ValueError("no stable loop")


def flown_plant(number, duration_s):
    """Return the log of a case, its plant, its K and delay if it has them, and its labels."""
    rng = np.random.default_rng([2024, number])
    kind, loop = KINDS[number % len(KINDS)], LOOPS[number % len(LOOPS)]
    plant, limit, first_order = draw_plant(kind, rng)
    excitation = draw_excitation(50 * duration_s, rng)
    noise_rms, memory = rng.choice([0.05, 0.1, 0.2, 0.4]), rng.choice([0, 0.8, 0.95])
    noise = signal.lfilter(
        [math.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=len(excitation))
    )
    stiffness = 0 if loop == "open" else stable_stiffness(plant)
    log = log_of(*fly_plant(plant, limit, excitation, noise_rms * noise, stiffness))
    if loop == "feedback":
        log.samples["feedforward_x"] = excitation
    facts = {"number": number, "kind": kind, "loop": loop, "duration_s": duration_s}
    facts["well_excited"] = bool(duration_s == 60 and noise_rms <= 0.2)
    return log, plant, first_order, facts


def study(number, longest_s=600):
    """Return how the estimates of one case compare with the truth."""
    duration_s = min(longest_s, DURATIONS_S[number % len(DURATIONS_S)])
    log, plant, first_order, row = flown_plant(number, duration_s)
    models = identify_vehicle(log)
    true_gain = np.abs(signal.freqz(*plant, 8192)[1]).max()
    if gain := estimate_gain(log, models=models).axes.found.get("x"):
        row |= {"gamma": gain.gamma / true_gain, "upper": gain.gamma_upper / true_gain}
    gap = estimate_nu_gap(log, models=models).found.get("x")
    if gap and row["kind"] != "saturating":
        first, second = (
            signal.freqz(*system, gap.band.frequencies_hz, fs=50)[1]
            for system in (plant, ([0] * (gap.delay_samples + 1) + [0.35], [1, -0.65]))
        )
        exact = np.max(abs(first - second) / np.hypot(1, abs(first)) / np.hypot(1, abs(second)))
        row["gap_covered"] = float(gap.aligned.bounds[0] <= exact <= gap.aligned.bounds[1])
    forward = fit_forward_model(log, models=models).found.get("x")
    if forward and forward.validation:
        row["predictive"] = forward.validation.coverage
    if forward and forward.summary and first_order:
        row["gain_error"] = forward.summary.gain / first_order[0] - 1
        row["delay_error"] = forward.summary.delay_samples - first_order[1]
    return row
