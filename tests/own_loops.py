"""A lab's own loop, around vehicles that move in continuous time. No part of it is lipflight's."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import signal

TONES_HZ = np.array([0.25, 0.4, 0.65, 0.9, 1.3, 1.9])
TONES_M_S2 = np.array([0.9, 0.9, 0.8, 0.55, 0.3, 0.2])
NOISE_M_S2 = 0.04


class Linear:
    """Tilt follows the command by a lag or a second-order system; drag slows the vehicle."""

    step_s = 0.001

    def __init__(self, gain, delay_s, drag_per_s, lag_s=None, rad_s=None, damping=None):
        self.gain, self.delay_s, self.drag_per_s = gain, delay_s, drag_per_s
        self.lag_s, self.rad_s, self.damping = lag_s, rad_s, damping
        self.thrust = self.jerk = self.acceleration = self.velocity = self.position = 0j

    def advance(self, command):
        error = self.gain * command - self.thrust
        if self.lag_s:
            self.thrust -= error * math.expm1(-self.step_s / self.lag_s)
        else:
            self.jerk += (
                self.step_s * self.rad_s * (self.rad_s * error - 2 * self.damping * self.jerk)
            )
            self.thrust += self.step_s * self.jerk
        self.acceleration = self.thrust - self.drag_per_s * self.velocity
        self.velocity += self.step_s * self.acceleration
        self.position += self.step_s * self.velocity


class Hummingbird:
    """RotorPy's quadrotor under its own attitude loop, with the thrust that holds its height."""

    step_s, delay_s = 0.002, 0.04

    def __init__(self):
        from rotorpy.vehicles.hummingbird_params import quad_params
        from rotorpy.vehicles.multirotor import Multirotor

        self.mass_kg = quad_params["mass"]
        hover_rad_s = math.sqrt(self.mass_kg * 9.81 / (4 * quad_params["k_eta"]))
        self.state = {name: np.zeros(3) for name in ("x", "v", "w", "wind")}
        self.state |= {"q": np.array([0, 0, 0, 1.0]), "rotor_speeds": np.full(4, hover_rad_s)}
        self.model = Multirotor(
            quad_params | {"motor_noise_std": 0.0},
            self.state,
            control_abstraction="cmd_acc",
            integrator_kwargs={"method": "RK23", "first_step": self.step_s, "rtol": 1, "atol": 1},
        )
        self.acceleration = self.velocity = self.position = 0j

    def advance(self, command):
        lift = 9.81 - 8 * self.state["x"][2] - 5 * self.state["v"][2]
        control = {"cmd_acc": np.array([command.real, command.imag, lift])}
        self.state = self.model.step(self.state, control, self.step_s)
        velocity, self.position = (complex(*self.state[name][:2]) for name in "vx")
        self.acceleration, self.velocity = (velocity - self.velocity) / self.step_s, velocity


VEHICLES = {
    "weak": lambda: Linear(0.68, 0.08, 0.3, lag_s=0.11),
    "second-order": lambda: Linear(1.1, 0.04, 0.2, rad_s=14, damping=0.6),
    "quick": lambda: Linear(0.9, 0.04, 0.1, lag_s=0.06),
    "hummingbird": Hummingbird,
}


class Flown(NamedTuple):
    """The truth every 20 ms, as x + iy."""

    wanted: np.ndarray
    sent: np.ndarray
    acceleration: np.ndarray
    position_error: np.ndarray
    delay_s: float

    def rms_model(self, start_s=8):
        delay, model = round(50 * self.delay_s), signal.lfilter([0, 0.35], [1, -0.65], self.wanted)
        return rms((self.acceleration[delay:] - model[:-delay])[50 * start_s :])

    def rms_position(self, start_s=8):
        return rms(self.position_error[50 * start_s :])


def rms(values):
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def pair(vector):
    return vector.real, vector.imag


def multisine(times_s, seed=0):
    phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, (2, 1, len(TONES_HZ)))
    x, y = np.sin(2 * np.pi * TONES_HZ * np.asarray(times_s)[:, None] + phases) @ TONES_M_S2
    return x + 1j * y


def eight(times_s):
    fade = np.clip(times_s / 4, 0, 1)
    return (
        fade**2 * (3 - 2 * fade) * (0.75 * np.sin(1.25 * times_s) + 0.375j * np.sin(2.5 * times_s))
    )


def fly_loop(step, vehicle, rate_hz, jitter=0.0, duration_s=24, track=False, seed=0):
    """Fly a multisine, or a PD tracker on an eight. Intervals are off by up to `jitter`."""
    rng, step_s = np.random.default_rng([seed, 1]), vehicle.step_s
    times_s = step_s * np.arange(round(duration_s / step_s))
    intervals_s = (1 + jitter * rng.uniform(-1, 1, 2 * round(duration_s * rate_hz))) / rate_hz
    ticks = {0, *np.round(np.cumsum(intervals_s) / step_s).astype(int).tolist()}
    noises = NOISE_M_S2 * rng.normal(size=(len(times_s), 2)) @ [1, 1j]
    targets = eight(times_s) * track
    speeds = np.gradient(targets, step_s)
    pushes = np.gradient(speeds, step_s) if track else multisine(times_s, seed)
    queued, sent, rows = deque([0j] * round(vehicle.delay_s / step_s)), 0j, []
    columns = (column.tolist() for column in (times_s, noises, targets, speeds, pushes))
    for index, (time_s, noise, target, speed, push) in enumerate(zip(*columns, strict=True)):
        error = target - vehicle.position
        wanted = push + track * (4 * error + 3 * (speed - vehicle.velocity))
        if index in ticks:
            places = (
                {"position_m": pair(vehicle.position), "target_m": pair(target)} if track else {}
            )
            sent = complex(
                *step(time_s, pair(wanted), pair(vehicle.acceleration + noise), **places)
            )
        if index % round(0.02 / step_s) == 0:
            rows.append((wanted, sent, vehicle.acceleration, error))
        queued.append(sent)
        vehicle.advance(queued.popleft())
    return Flown(*np.array(rows).T, vehicle.delay_s)
