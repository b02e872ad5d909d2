"""The task `excite`: a multisine on each axis, to identify the vehicle.

A multisine is a periodic sum of sines [Pintelon2012]; each of its frequencies is a *line*. Here it
is the wanted acceleration. The vehicle follows its double integral, around the point where the task
began.
"""

import cmath

import numpy as np

from flight.conventions import PERIOD_S, Floats, Planar, Stream, random_stream
from flight.errors import InputError
from flight.estimator import Estimate
from flight.settings import FlightSettings
from flight.tasks.task import Demand, smooth_step

# These constants were chosen by judgement.

# The multisine's period. Its lines are harmonics of that.
MULTISINE_PERIOD_S = 20.0
# A line's travel grows as 1/f², so lower ones would need too much room.
LOWEST_HZ = 0.25
# Above the corner, amplitudes fall as 1/f³, down to this share of the largest. A vehicle cannot
# follow those lines, but they are enough to show its roll-off.
CORNER_HZ = 0.6
MIN_LINE_AMPLITUDE = 0.15
FADE_S = 3.0
# Of this many sets of random phases, the one with the lowest crest factor is flown.
PHASE_DRAWS = 30
# Weak PD feedback, so that the command stays close to the multisine.
POSITION_GAIN_PER_S2, VELOCITY_GAIN_PER_S = 0.5, 1.0
# The multisine is refused if it would use more than this share of the room's radius.
USABLE_ROOM_SHARE = 0.6


def _axis_path(harmonics: Floats, rms_m_s2: float, rng: np.random.Generator) -> Floats:
    """Return one period of an axis's position in m, for an acceleration of this RMS."""
    frequency_hz = harmonics / MULTISINE_PERIOD_S
    omega = 2 * np.pi * frequency_hz
    amplitude = np.clip((CORNER_HZ / frequency_hz) ** 3, MIN_LINE_AMPLITUDE, 1)
    amplitude *= rms_m_s2 / np.sqrt(np.sum(amplitude**2) / 2)
    waves = np.exp(1j * np.outer(np.arange(0, MULTISINE_PERIOD_S, PERIOD_S), omega))
    draws = amplitude[:, None] * np.exp(2j * np.pi * rng.random((len(omega), PHASE_DRAWS)))
    best = draws[:, np.abs((waves @ draws).real).max(axis=0).argmin()]
    return np.asarray((waves @ (-best / omega**2)).real)


def multisine_path(settings: FlightSettings) -> list[Planar]:
    """Return one period of the path, in m.

    The axes use alternate harmonics, so one axis's motion is not mistaken for the other's response.
    """
    rng = random_stream(settings.seed, Stream.EXCITATION)
    harmonics = np.arange(
        LOWEST_HZ * MULTISINE_PERIOD_S, settings.excite_max_hz * MULTISINE_PERIOD_S + 0.5
    )
    x, y = (_axis_path(harmonics[i::2], settings.excite_rms_m_s2, rng) for i in (0, 1))
    reach_m = np.hypot(x, y).max()
    if reach_m > USABLE_ROOM_SHARE * settings.room_radius_m:
        raise InputError(
            f"The multisine reaches {reach_m:.2f} m from the start, over "
            f"{USABLE_ROOM_SHARE:.0%} of the room's radius of {settings.room_radius_m:g} m; "
            "lower --excite-rms-m-s2."
        )
    return list(map(complex, x, y))


class Excite:
    """Follows a periodic path that fades in and out, with weak feedback to stay on it."""

    def __init__(self, path_m: list[Planar], duration_s: float) -> None:
        self._path = path_m
        self._duration_s = duration_s
        self._home: tuple[Planar, Planar] | None = None

    def step(self, time_s: float, estimate: Estimate) -> Demand | None:
        """Return this sample's demand, or None once the time is up."""
        if time_s > self._duration_s - PERIOD_S / 2:
            return None
        if self._home is None:
            self._home = estimate.pose.position_m, cmath.rect(1, estimate.pose.yaw_rad)
        home_m, heading = self._home
        before, now, after = (self._offset_m(time_s + shift) for shift in (-PERIOD_S, 0, PERIOD_S))
        feedforward = (after - 2 * now + before) / PERIOD_S**2
        target_m = home_m + heading * now
        target_m_s = heading * (after - before) / (2 * PERIOD_S)
        feedback = POSITION_GAIN_PER_S2 * (target_m - estimate.pose.position_m)
        feedback += VELOCITY_GAIN_PER_S * (target_m_s - estimate.velocity_m_s)
        command = feedforward + estimate.to_heading_frame(feedback)
        return Demand(command, feedforward, target_m, "excite")

    def _offset_m(self, time_s: float) -> Planar:
        fade = smooth_step(min(time_s, self._duration_s - time_s) / FADE_S)
        return fade * self._path[round(time_s / PERIOD_S) % len(self._path)]
