"""Notices in flight that adaptation does harm, and takes it out. docs/rehearsal.md explains it.

An unstable law can upset a vehicle within half a second, which leaves no time to be sure. So the
guard first holds δu back for a moment, and trips for good only if it has to do so again and again.
"""

import cmath
import math
from collections import deque
from typing import NamedTuple

from flight.conventions import PERIOD_S, Planar, to_samples

# All of these were tuned on random simulated vehicles, and then measured on others.
# A signal's quick part is what a lag of the first time leaves. Powers are means over the second.
QUICK_S, POWER_S = 0.15, 0.06
# A swing is the geometric mean of the acceleration's RMS and of the quick error's.
MAX_SWING_M_S2, MAX_FORESEEN_SWING_M_S2 = 1.6, 1.7
# The limit rises with the quick δu of the last seconds, since what has lasted is no runaway.
USUAL_ACTIVITY_M_S2, USUAL_S = 0.5, 1.5
# A swing is adaptation's doing only if the quick δu is above the first, and the error's power is
# above this share of what it would have been without δu.
MIN_ACTIVITY_M_S2, MIN_HARM_RATIO = 0.2, 0.5
# With a model, an error that stays this many times that without δu, and above the floor, trips too.
LASTING_HARM_RATIO, LASTING_FLOOR_M_S2, LASTING_S = 3.0, 1.0, 4.0
FADE_OUT_S, HOLD_S, FADE_IN_S = 0.06, 0.5, 1.0
# Each hold is a strike, which is forgotten over this time. Beyond the first figure, δu comes back
# only in part. Beyond the second, which three holds close together reach, the guard trips.
STRIKE_MEMORY_S, FREE_STRIKES, MAX_STRIKES = 10.0, 0.5, 2.5
# No vehicle does this. Its square could overflow.
ABSURD_M_S2 = 1e6


class GuardModel(NamedTuple):
    """A vehicle as a second-order system behind a delay."""

    gain: float
    rad_s: float
    damping: float
    delay_s: float

    @property
    def coefficients(self) -> tuple[float, float, float]:
        """(b, c₁, c₂) of a[k] = b·u[k−d−1] + c₁·a[k−1] + c₂·a[k−2]."""
        root = cmath.sqrt(self.damping**2 - 1)
        one, other = (
            cmath.exp(PERIOD_S * self.rad_s * (sign * root - self.damping)) for sign in (1, -1)
        )
        first, second = (one + other).real, -(one * other).real
        return self.gain * (1 - first - second), first, second


# A lag of 0.1 s, behind the delay that the law was given.
ROUGH_MODEL = GuardModel(gain=1.0, rad_s=24.0, damping=1.2, delay_s=0.0)


def _history(samples: int) -> deque[Planar]:
    return deque([0j] * (samples + 1), maxlen=samples + 1)


class _Response:
    """The model's response to a command. `coming[0]` is at this sample; the rest is to come."""

    def __init__(self, model: GuardModel) -> None:
        self._input, self._first, self._second = model.coefficients
        self.coming, self._before = _history(to_samples(model.delay_s)), 0j

    def step(self, command_m_s2: Planar) -> None:
        last = self.coming[-1]
        known = command_m_s2 if abs(command_m_s2) < ABSURD_M_S2 else 0j
        self.coming.append(self._input * known + self._first * last + self._second * self._before)
        self._before = last


class _Power:
    """A running mean square; if `quick`, of the signal's quick part."""

    def __init__(self, time_s: float = POWER_S, quick: bool = True) -> None:
        self._renewal = -math.expm1(-PERIOD_S / time_s)
        self._slow_renewal = -math.expm1(-PERIOD_S / QUICK_S) if quick else 0.0
        self._slow, self._power = 0j, 0.0

    def add(self, value: Planar) -> float:
        self._slow += self._slow_renewal * (value - self._slow)
        self._power += self._renewal * (abs(value - self._slow) ** 2 - self._power)
        return self._power


class Guard:
    """Call `watch` before each sample's δu, and `note` with what was then sent.

    It compares the error e = x_m − a with e + P·δu, the error that no adaptation would have left.
    Given a model P, it also looks one delay ahead, at what the commands on their way will do.

    Attributes:
        share: The share of δu to apply, from 0 to 1.
        has_tripped: Whether it has switched adaptation off for the rest of the flight.
    """

    def __init__(self, delay_samples: int, model: GuardModel | None = None) -> None:
        self.share, self.has_tripped = 1.0, False
        self._has_model = model is not None
        model = model or ROUGH_MODEL._replace(delay_s=delay_samples * PERIOD_S)
        self._to_sent, self._to_added = _Response(model), _Response(model)
        self._ahead = min(delay_samples, to_samples(model.delay_s)) if self._has_model else 0
        self._wanted, self._added = _history(delay_samples), 0j
        self._size, self._activity, self._usual = _Power(quick=False), _Power(), _Power(USUAL_S)
        self._error, self._error_without = _Power(), _Power()
        self._lasting, self._lasting_without = _Power(LASTING_S), _Power(LASTING_S)
        self._held_samples, self._strikes = 0, 0.0

    @property
    def columns(self) -> dict[str, float]:
        """What a log keeps of this sample."""
        return {"guard_share": self.share, "guard_tripped": self.has_tripped}

    def watch(self, measured_m_s2: Planar, model_m_s2: Planar) -> None:
        """Judge this sample, and set `share`. A lost measurement says nothing."""
        self._wanted.append(model_m_s2)
        if abs(self._wanted[self._ahead] - measured_m_s2) < ABSURD_M_S2 and not self.has_tripped:
            self._judge(measured_m_s2)
        self._strikes *= 1 - PERIOD_S / STRIKE_MEMORY_S
        if self.has_tripped or self._held_samples:
            self._held_samples = max(0, self._held_samples - 1)
            self.share = max(0.0, self.share - PERIOD_S / FADE_OUT_S)
        else:
            most = 1 / (1 + max(0.0, self._strikes - FREE_STRIKES))
            self.share = min(most, self.share + PERIOD_S / FADE_IN_S)

    def note(self, command_m_s2: Planar, sent_m_s2: Planar) -> None:
        """Finish the sample, given the outer loop's command and what the vehicle was sent."""
        added = sent_m_s2 - command_m_s2
        self._added = added if abs(added) < ABSURD_M_S2 else 0j
        self._to_added.step(self._added)
        if self._has_model:
            self._to_sent.step(sent_m_s2)

    def _judge(self, measured_m_s2: Planar) -> None:
        ahead, coming = self._ahead, self._to_sent.coming
        acceleration = measured_m_s2 + coming[ahead] - coming[0]
        error = self._wanted[ahead] - acceleration
        without = error + self._to_added.coming[ahead]
        power, power_without = self._error.add(error), self._error_without.add(without)
        activity, usual = self._activity.add(self._added), self._usual.add(self._added)
        limit_m_s2 = MAX_FORESEEN_SWING_M_S2 if ahead else MAX_SWING_M_S2
        allowed = limit_m_s2**4 * (1 + usual / USUAL_ACTIVITY_M_S2**2)
        swings = power * self._size.add(acceleration) > allowed
        is_to_blame = activity > MIN_ACTIVITY_M_S2**2 and power > MIN_HARM_RATIO * power_without
        if swings and is_to_blame and not self._held_samples:
            self._held_samples = to_samples(HOLD_S)
            self._strikes += 1
            self.has_tripped = self._strikes > MAX_STRIKES
        if self._has_model:
            bearable = LASTING_HARM_RATIO**2 * self._lasting_without.add(without)
            self.has_tripped |= self._lasting.add(error) > max(bearable, LASTING_FLOOR_M_S2**2)
