"""Vehicles of two axes with a known gain, which break a linear model's assumptions.

A command passes a static curve, a gain that varies in time, a rate limit, a mix of the axes, the
dynamics and limits on the output, in that order. The bound on γ was tuned on these families, and
benchmarks/certificate.py measures it on other draws of them.
"""

import math
from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import signal

from analysis.gain import estimate_gain
from flight.settings import FlightSettings
from flight.tasks.excite import multisine_path
from tests.known_plants import draw_excitation, stable_stiffness
from tests.support import planar_log, resonant, sampled

BEBOP_LAG = sampled([1.0], [0.11, 1], 4)


@dataclass(frozen=True)
class Vehicle:
    dynamics: tuple = BEBOP_LAG
    gain: float = 0.94
    mix: np.ndarray = field(default_factory=lambda: np.eye(2))
    cross_path: tuple | None = None
    """(b, a) from the y command to the x response, beside the mix."""
    later_dynamics: tuple | None = None
    """(share of the flight, (b, a)): what takes over from `dynamics`, and when."""
    profile: tuple = ((0.0, 1.0), (1.0, 1.0))
    """(share of the flight, factor on the gain), joined by straight lines."""
    varying_axes: tuple = (True, True)
    slopes: tuple = (1.0, 1.0)
    """For positive and for negative commands."""
    dead_zone: float = 0.0
    input_limit: float = math.inf
    output_limit: float = math.inf
    rate_limit_per_s: float = math.inf
    output_rate_limit_per_s: float = math.inf

    def curve(self, command):
        size = np.minimum(np.maximum(np.abs(command) - self.dead_zone, 0), self.input_limit)
        return size * np.where(command > 0, self.slopes[0], -self.slopes[1])

    def factors(self, count):
        factor = np.interp(np.linspace(0, 1, count), *zip(*self.profile, strict=True))
        return self.gain * np.where(self.varying_axes, factor[:, None], 1.0)

    def true_gain(self, command):
        """The largest singular value, at the worst time and the worst command that was sent."""
        sectors = []
        for column in command.T:
            levels = np.linspace(column.min(), column.max(), 400)
            sectors.append(np.max(self.curve(levels) / levels))
        later = self.later_dynamics[1] if self.later_dynamics else self.dynamics
        paths = np.concatenate([signal.freqz(*one, 4096)[1] for one in (self.dynamics, later)])
        response = paths[:, None, None] * self.mix
        if self.cross_path:
            response[:, 0, 1] += np.tile(signal.freqz(*self.cross_path, 4096)[1], 2)
        worst = self.factors(len(command)).max(axis=0) * sectors
        return float(np.linalg.norm(response * worst, 2, axis=(1, 2)).max())


class Filter:
    """The filter b/a, stepped one sample at a time. b must start with zero."""

    def __init__(self, b, a, max_step=math.inf):
        self.max_step = max_step
        self.b, self.a = list(b[1:]), list(a[1:])
        self.inputs = deque([0.0] * len(self.b), len(self.b))
        self.outputs = deque([0.0] * len(self.a), len(self.a))

    def output(self):
        value = sum(w * x for w, x in zip(self.b, self.inputs, strict=True))
        value -= sum(w * y for w, y in zip(self.a, self.outputs, strict=True))
        if self.max_step < math.inf:
            value = self.outputs[0] + min(
                self.max_step, max(-self.max_step, value - self.outputs[0])
            )
        self.outputs.appendleft(value)
        return value


def fly_vehicle(vehicle, excitation, disturbance, stiffness=0.0):
    """Return the commands and the responses. A loop of `stiffness` rad/s holds the position."""
    command, response = np.zeros((2, *excitation.shape))
    filters = [Filter(*vehicle.dynamics, 0.02 * vehicle.output_rate_limit_per_s) for _ in "xy"]
    change_at, later = vehicle.later_dynamics or (1.0, ([0.0], [1.0]))
    filters += [Filter(*later) for _ in "xy"]
    cross = Filter(*(vehicle.cross_path or ([0.0], [1.0])))
    position, velocity, limited = np.zeros((3, 2))
    step = 0.02 * vehicle.rate_limit_per_s
    for k, factors in enumerate(vehicle.factors(len(excitation))):
        early, late = np.reshape([one.output() for one in filters], (2, 2))
        true = (early if k < change_at * len(excitation) else late) + np.array([cross.output(), 0])
        response[k] = np.clip(true, -vehicle.output_limit, vehicle.output_limit) + disturbance[k]
        velocity += 0.02 * response[k]
        position += 0.02 * velocity
        command[k] = excitation[k] - stiffness**2 * position - 1.6 * stiffness * velocity
        limited += np.clip(factors * vehicle.curve(command[k]) - limited, -step, step)
        for one, value in zip(filters, np.tile(vehicle.mix @ limited, 2), strict=True):
            one.inputs.appendleft(value)
        cross.inputs.appendleft(limited[1])
    return command, response


def multisine(count=3000, seed=0):
    """Return the acceleration along the path of the task `excite`."""
    path = np.array(multisine_path(FlightSettings(seed=seed)))
    repeat = (np.roll(path, 1) - 2 * path + np.roll(path, -1)) * 50**2
    return np.resize(np.column_stack([repeat.real, repeat.imag]), (count, 2))


def open_loop_log(vehicle, command=None, noise=0.06, seed=0):
    command = multisine(seed=seed) if command is None else command
    noise = noise * np.random.default_rng([seed, 2]).normal(size=command.shape)
    return planar_log(*fly_vehicle(vehicle, command, noise))


def turned(degrees):
    cosine, sine = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return np.array([[cosine, -sine], [sine, cosine]])


def coloured(rng, shape, memory):
    """Return noise of unit RMS, with a pole at `memory`."""
    white = rng.normal(size=shape)
    return signal.lfilter([math.sqrt(1 - memory**2)], [1, -memory], white, axis=0)


@dataclass(frozen=True)
class Flight:
    vehicle: Vehicle
    excitation: np.ndarray
    disturbance: np.ndarray
    feedback: float = 0.0
    """The position loop's stiffness, as a share of that at which it turns unstable."""
    logs_excitation: bool = False
    outliers: np.ndarray | float = 0.0

    def with_vehicle(self, **changes):
        return replace(self, vehicle=replace(self.vehicle, **changes))


def plain(flight, rng):
    return flight


def coupled(flight, rng):
    xy, yx = rng.uniform(0.1, 0.4) * rng.choice([-1, 1]) * np.array([1, rng.choice([0, 0.5, 1])])
    return flight.with_vehicle(mix=flight.vehicle.mix @ np.array([[1, xy], [yx, 1]]))


def coupled_with_own_dynamics(flight, rng):
    b, a = resonant(rng.uniform(0.6, 1.5), rng.uniform(0.2, 0.7), int(rng.integers(0, 10)))
    return flight.with_vehicle(cross_path=(rng.uniform(-0.3, 0.3) * b, a))


def wrong_heading(flight, rng):
    return flight.with_vehicle(mix=turned(rng.uniform(-50, 50)) @ flight.vehicle.mix)


def correlated_commands(flight, rng):
    share = rng.uniform(0.5, 0.95) * rng.choice([-1, 1])
    excitation = flight.excitation @ np.array([[1, share], [0, math.sqrt(1 - share**2)]])
    return coupled(replace(flight, excitation=excitation), rng)


def _varying(flight, rng, profile):
    axes = [(True, True), (True, True), (True, False), (False, True)][rng.integers(4)]
    return flight.with_vehicle(profile=profile, varying_axes=axes)


def _change(rng):
    return rng.uniform(1.1, 1.6) ** rng.choice([-1, 1])


def step(flight, rng):
    at = rng.uniform(0.15, 0.85)
    return _varying(flight, rng, ((at, 1.0), (at + 1e-4, _change(rng))))


def sag(flight, rng):
    return _varying(flight, rng, ((0.0, 1.0), (1.0, _change(rng))))


def burst(flight, rng):
    start, length, factor = rng.uniform(0.1, 0.7), rng.uniform(0.08, 0.2), rng.uniform(1.15, 1.6)
    times = (start, start + 0.01, start + length, start + length + 0.01)
    return _varying(flight, rng, tuple(zip(times, (1.0, factor, factor, 1.0), strict=True)))


def resonance_appears(flight, rng):
    later = resonant(rng.uniform(0.7, 1.6), rng.uniform(0.15, 0.5), int(rng.integers(0, 6)))
    return flight.with_vehicle(later_dynamics=(rng.uniform(0.4, 0.7), later))


def lopsided(flight, rng):
    difference = rng.uniform(0.05, 0.3) * rng.choice([-1, 1])
    return flight.with_vehicle(slopes=(1 + difference, 1 - difference))


def dead_zone(flight, rng):
    return flight.with_vehicle(dead_zone=rng.uniform(0.1, 0.5))


def saturating(flight, rng):
    if rng.random() < 0.5:
        return flight.with_vehicle(input_limit=rng.uniform(0.8, 2.0))
    return flight.with_vehicle(output_limit=flight.vehicle.gain * rng.uniform(0.8, 1.6))


def rate_limit(flight, rng):
    """Limit the rate of the command, or of a lag's output, to about its RMS rate."""
    b, a = flight.vehicle.dynamics
    if len(a) == 2 and rng.random() < 0.7:
        response = flight.vehicle.gain * signal.lfilter(b, a, flight.excitation, axis=0)
        rms_per_s = 50 * np.diff(response, axis=0).std()
        return flight.with_vehicle(output_rate_limit_per_s=rms_per_s * rng.uniform(0.6, 1.5))
    rates = (flight.excitation[5:] - flight.excitation[:-5]) / 0.1
    return flight.with_vehicle(rate_limit_per_s=rates.std() * rng.uniform(0.4, 1.2))


def _gusts(flight, rng, rms, memories):
    gusts = rms * coloured(rng, flight.excitation.shape, rng.choice(memories))
    return replace(flight, disturbance=flight.disturbance + gusts)


def strong_feedback(flight, rng):
    flight = _gusts(flight, rng, rng.uniform(0.1, 0.4), [0.95, 0.98])
    return replace(flight, feedback=rng.uniform(0.6, 0.8), logs_excitation=rng.random() < 0.5)


def wind(flight, rng):
    flight = _gusts(flight, rng, rng.uniform(0.3, 1.0), [0.99, 0.997])
    return replace(
        flight,
        disturbance=flight.disturbance + rng.uniform(-0.8, 0.8, 2),
        feedback=max(flight.feedback, rng.choice([0, 0.3, 0.3])),
        logs_excitation=rng.random() < 0.5,
    )


def outliers(flight, rng):
    shape = flight.excitation.shape
    hit = rng.random(shape) < rng.uniform(0.002, 0.02)
    return replace(flight, outliers=hit * rng.normal(0, rng.uniform(2, 10), shape))


GROUPS = (
    (coupled, coupled_with_own_dynamics, wrong_heading, correlated_commands),
    (step, sag, burst),
    (lopsided, dead_zone, saturating),
    (rate_limit,),
    (strong_feedback, wind),
    (outliers,),
)


def mixed(flight, rng):
    """Apply one family from each of two to four groups."""
    for index in sorted(rng.choice(len(GROUPS), rng.integers(2, 5), replace=False)):
        flight = GROUPS[index][rng.integers(len(GROUPS[index]))](flight, rng)
    return flight


FAMILIES = (
    plain,
    *(family for group in GROUPS for family in group),
    resonance_appears,
    mixed,
    mixed,
    mixed,
)
# (seconds, RMS of the noise). The first two count as well excited.
CONDITIONS = ((60, 0.06), (60, 0.15), (20, 0.15), (60, 0.06), (30, 0.3), (60, 0.15), (180, 0.3))


def _draw_dynamics(rng):
    delay, lag_s, kind = int(rng.integers(0, 10)), rng.uniform(0.05, 0.25), rng.integers(4)
    if kind == 0:
        return resonant(rng.uniform(0.7, 1.6), rng.uniform(0.2, 0.6), delay)
    if kind == 1:
        return sampled([1, 0], np.polymul([1, rng.uniform(0.1, 0.4)], [lag_s, 1]), delay)
    return sampled([1], [lag_s, 1], delay)


def _draw_flight(number, rng):
    duration_s, noise = CONDITIONS[number % len(CONDITIONS)]
    count = 50 * duration_s
    if rng.random() < 0.5:
        excitation = multisine(count, number)
    else:
        excitation = 1.2 * np.column_stack([draw_excitation(count, rng) for _ in "xy"])
    disturbance = noise * coloured(rng, (count, 2), rng.choice([0, 0, 0.8]))
    vehicle = Vehicle(_draw_dynamics(rng), rng.uniform(0.5, 1.3))
    return FAMILIES[number % len(FAMILIES)](Flight(vehicle, excitation, disturbance), rng)


def _stiffness(flight):
    """Return the position loop's stiffness in rad/s.

    Drag leaves a pole at 0 Hz that no position loop moves, so stability is judged without it.
    """
    b, a = flight.vehicle.dynamics
    if abs(sum(b)) < 1e-9:
        b, a = np.polydiv(b[::-1], [-1, 1])[0][::-1], np.poly([np.roots(a).real.min()])
    peak = flight.vehicle.true_gain(flight.excitation) / np.abs(signal.freqz(b, a)[1]).max()
    return 2 * flight.feedback * stable_stiffness((peak * b, a))


def flown_case(number):
    """Return the log of a case, its true gain, and what kind of case it is."""
    flight = _draw_flight(number, np.random.default_rng([2026, number]))
    stiffness = _stiffness(flight) if flight.feedback else 0.0
    while True:
        command, response = fly_vehicle(
            flight.vehicle, flight.excitation, flight.disturbance, stiffness
        )
        # A limit or a wrong heading can make the loop unstable, which would end a real flight.
        if np.abs(command - flight.excitation).max() < 10:
            break
        stiffness *= 0.7
    log = planar_log(command, response + flight.outliers)
    if flight.logs_excitation:
        log.samples[["feedforward_x", "feedforward_y"]] = flight.excitation
    duration_s, noise = CONDITIONS[number % len(CONDITIONS)]
    facts = {
        "number": number,
        "family": FAMILIES[number % len(FAMILIES)].__name__.replace("_", " "),
        "well_excited": (duration_s, noise) in CONDITIONS[:2],
    }
    return log, flight.vehicle.true_gain(command), facts


def judged(log, true_gain):
    """Return the certified bound over the truth, or why there is no certificate."""
    result = estimate_gain(log)
    if result.flight_refusal:
        return {"upper": math.nan, "refusal": result.flight_refusal.reason.value}
    return {"upper": 1 / result.lipschitz_max / true_gain, "refusal": None}
