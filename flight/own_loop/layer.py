"""Steps the 50 Hz law from a loop of any rate. docs/own-loop.md says how it behaves.

The resampling was tuned on three simulated vehicles, the weak, the second-order and the quick one
of tests/own_loops.py. The limits on bad numbers were chosen by judgement.
"""

import cmath
import math
from typing import NamedTuple, Protocol

from flight.control.planar import ENGAGEMENT_FADE_S, PlanarController, Weights
from flight.conventions import GRAVITY_M_S2, PERIOD_S, RATE_HZ, UNKNOWN, Planar, to_samples
from flight.own_loop.frames import LoopClock, within
from flight.settings import ControllerSettings

# --------------------------------------------------------------------------------------------------
# Resampling
# --------------------------------------------------------------------------------------------------

# A value is not used further from its time than this: one period of the slowest loop, at 20 Hz.
MAX_AGE_S = 0.051
# A parabola through points whose spacings differ by more than this factor would magnify noise.
EVEN_SPACING_RATIO = 2.5
# A slope that is this many times its neighbour's is a step, and is not extrapolated in full.
JUMP_RATIO = 3.0


class Interpolator:
    """Interpolates values that come at uneven times, with no delay.

    It uses the parabola through the last three points or, if `linear`, the line through the last
    two. It extrapolates by at most one spacing, and the parabola's slope is limited after a step.
    At a point's own time, it gives exactly that point.
    """

    def __init__(self, linear: bool = False) -> None:
        self._linear = linear
        self.clear()

    def clear(self) -> None:
        """Forget all points."""
        self._time_s = -math.inf
        self._value, self._slope, self._slope_before = UNKNOWN, 0j, 0j
        self._spacing_s = self._spacing_before_s = math.inf

    def add(self, time_s: float, value: Planar) -> None:
        """Take a point, unless it is unknown or no later than the last."""
        spacing_s = time_s - self._time_s
        if cmath.isnan(value) or spacing_s <= 0:
            return
        self._spacing_before_s, self._slope_before = self._spacing_s, self._slope
        self._slope = (value - self._value) / spacing_s if spacing_s < math.inf else 0j
        self._spacing_s, self._time_s, self._value = spacing_s, time_s, value

    def at(self, time_s: float) -> Planar:
        """Return the value at a time after the second last point."""
        spacing_s = self._spacing_s
        if spacing_s == math.inf:
            return self._value
        ahead_s = min(time_s - self._time_s, spacing_s)
        slope = self._slope
        if self._linear or self._spacing_before_s == math.inf:
            return self._value + ahead_s * slope
        if 1 / EVEN_SPACING_RATIO < self._spacing_before_s / spacing_s < EVEN_SPACING_RATIO:
            curvature = (slope - self._slope_before) / (spacing_s + self._spacing_before_s)
            slope += (ahead_s + spacing_s) * curvature
        steepest = JUMP_RATIO * min(abs(self._slope), abs(self._slope_before))
        if ahead_s > 0 and abs(slope) > steepest:
            slope *= steepest / abs(slope)
        return self._value + ahead_s * slope

    def near(self, time_s: float) -> Planar:
        """Return the value at a time, or `UNKNOWN` if no point is near."""
        ahead_s = time_s - self._time_s
        is_near = abs(ahead_s) < MAX_AGE_S or abs(ahead_s + self._spacing_s) < MAX_AGE_S
        return self.at(time_s) if is_near else UNKNOWN


class Decimator:
    """Downsamples a quick loop's measurements to 50 Hz, with an anti-aliasing filter.

    It averages the values of each period, and follows the line through the last two means. To pick
    one value in ten would alias a vibration at 50 or 100 Hz to 0 Hz, where the law would learn from
    it. The mean has its zeros at just those frequencies, and the line cancels the mean's delay of
    half a period. With one value a period or fewer, this is linear interpolation.
    """

    def __init__(self) -> None:
        self._means = Interpolator(linear=True)
        self.clear()

    def clear(self) -> None:
        """Forget all values."""
        self._means.clear()
        self._count, self._sum_s, self._sum = 0, 0.0, 0j

    def add(self, time_s: float, value: Planar) -> None:
        """Take a known value."""
        self._count += 1
        self._sum_s += time_s
        self._sum += value

    def near(self, time_s: float) -> Planar:
        """End the period, and return the value at a time, or `UNKNOWN` if none is near."""
        if self._count:
            self._means.add(self._sum_s / self._count, self._sum / self._count)
            self._count, self._sum_s, self._sum = 0, 0.0, 0j
        return self._means.near(time_s)


# --------------------------------------------------------------------------------------------------
# The adaptive layer
# --------------------------------------------------------------------------------------------------

FAULTS = (
    *("missing_measurements", "bad_commands", "bad_adjustments"),
    *("pauses", "clock_steps", "repeated_stamps", "bad_stamps"),
)
# Five times gravity, which no multirotor reaches sideways. A larger measurement counts as missing,
# and a larger command is scaled down.
MAX_ACCELERATION_M_S2 = 50.0
# A command beyond this is a bad number. Below, it may come from a PD tracker far from its target.
MAX_COMMAND_M_S2 = 1e3
# The last good command stands in for bad ones this long, and then the vehicle is levelled.
COMMAND_HOLD_S = 0.1
# After a pause, the law's delay lines hold old samples. It learns again after its delay plus this.
SETTLING_S = 0.3
SLOWEST_INTERVAL_S = 0.05
# The law learns only from the last samples of a call. More of them, between the same two
# measurements, would only cost time.
LEARNING_SAMPLES_PER_CALL = 2
# A loop with a shorter interval is quick. It holds δu for one period of the law, with no
# extrapolation. A call without a measurement then only means that the sensor is slower.
QUICK_INTERVAL_S = 0.015


class LawSample(NamedTuple):
    """One sample of the law."""

    sample: int
    wanted_m_s2: Planar
    measured_m_s2: Planar
    model_m_s2: Planar
    adjustment_m_s2: Planar
    """The law's δu times the engagement."""
    engagement: float
    learning: bool
    guard_columns: dict[str, float]


class SampleListener(Protocol):
    """Is told of each sample of the law, and must not block."""

    def begin(self, step: LawSample) -> None:
        """Take a sample whose δu has just been computed."""

    def end(self, step: LawSample, sent_m_s2: Planar) -> None:
        """Take a finished sample, and what was sent: its u + δu, less what a limit clipped."""


def _clipped(value: float, limit: float) -> float:
    return min(limit, max(-limit, value))


class AdaptiveLayer:
    """Resamples u and a onto the law's grid, and its δu back onto the loop's ticks.

    The call nearest to a sample's time steps the law, so a loop near 50 Hz has one step a call.

    The law is told that u + δu on its own grid was sent. So it treats the loop's zero-order hold as
    part of the vehicle, and learns to make up for that delay. If it were told the held command, the
    hybrid law would take the difference for saturation and not correct it. That triples its error
    at 30 Hz.

    Args:
        settings: The law.
        weights: Those to start from.
        max_tilt_deg: The limit on roll and on pitch, if there is one.
        engaged: Whether δu is applied from the first call on.
    """

    def __init__(
        self,
        settings: ControllerSettings,
        weights: Weights,
        max_tilt_deg: float | None,
        engaged: bool,
    ) -> None:
        self.law, self.clock = PlanarController(settings, weights), LoopClock()
        self.engaged, self.engagement = engaged, float(engaged)
        self._adapts = settings.adapt != "none"
        self.listener: SampleListener | None = None
        self._tan_max_tilt = math.tan(math.radians(max_tilt_deg)) if max_tilt_deg else math.inf
        self._settling_samples = to_samples(settings.delay_s + SETTLING_S)
        self._wanted, self._measured = Interpolator(), Decimator()
        self._next_sample = self._learns_from_sample = 0
        self._pending: LawSample | None = None
        self._adjustment = self._adjustment_change = 0j
        self._wanted_change = self._last_good_wanted = 0j
        self._without_wanted_s = 0.0
        self._returned = self._clipping = self._clipping_sum = 0j
        self._clipping_count = 0

    @property
    def counts(self) -> dict[str, int]:
        """How often each of `FAULTS` has occurred."""
        return {fault: self.clock.counts[fault] for fault in FAULTS}

    def step(self, wanted_m_s2: Planar, measured_m_s2: Planar) -> Planar:
        """Return the finite command for the time that `clock` has just ticked to."""
        clock, now_s = self.clock, self.clock.now_s
        wanted = self._usable_wanted(wanted_m_s2)
        measured = within(measured_m_s2, MAX_ACCELERATION_M_S2)
        is_missing = cmath.isnan(measured)
        clock.counts["missing_measurements"] += is_missing
        direction = 1 if self.engaged and not clock.lost else -1
        self.engagement = min(
            1.0, max(0.0, self.engagement + direction * clock.passed_s / ENGAGEMENT_FADE_S)
        )
        if not clock.repeated:
            self._clipping_sum += self._clipping
            self._clipping_count += 1
            due = int((now_s + min(clock.interval_s, PERIOD_S) / 2) * RATE_HZ)
            if clock.paused:
                self._resume_at(due)
            self._wanted.add(now_s, wanted)
            if not is_missing:
                self._measured.add(now_s, measured)
            is_unmeasured = is_missing and clock.interval_s > QUICK_INTERVAL_S
            while self._next_sample <= due:
                self._step_law(
                    is_unmeasured, may_learn=due - self._next_sample < LEARNING_SAMPLES_PER_CALL
                )
        self._clipping = 0j
        self._returned = self._limited(wanted + self.engagement * self._adjustment_now())
        return self._returned

    def report_sent(self, sent_m_s2: Planar) -> None:
        """Take what the vehicle was sent in place of the last command."""
        if cmath.isnan(within(sent_m_s2, MAX_ACCELERATION_M_S2)):
            self.clock.counts["bad_commands"] += 1
        else:
            self._clipping = sent_m_s2 - self._returned

    def _limited(self, command_m_s2: Planar) -> Planar:
        """Return a command with its pitch, and then its roll, clipped to the tilt limit."""
        forward = _clipped(
            command_m_s2.real, min(MAX_ACCELERATION_M_S2, self._tan_max_tilt * GRAVITY_M_S2)
        )
        max_left = self._tan_max_tilt * math.hypot(forward, GRAVITY_M_S2)
        return complex(forward, _clipped(command_m_s2.imag, min(MAX_ACCELERATION_M_S2, max_left)))

    def finish(self) -> None:
        """End the last sample."""
        self._clipping_sum += self._clipping
        self._clipping_count += 1
        self._end_sample()

    def _usable_wanted(self, wanted_m_s2: Planar) -> Planar:
        if cmath.isnan(within(wanted_m_s2, MAX_COMMAND_M_S2)):
            self.clock.counts["bad_commands"] += 1
            self._without_wanted_s += self.clock.passed_s
            return self._last_good_wanted if self._without_wanted_s <= COMMAND_HOLD_S else 0j
        size = abs(wanted_m_s2)
        self._last_good_wanted = (
            wanted_m_s2
            if size <= MAX_ACCELERATION_M_S2
            else wanted_m_s2 * (MAX_ACCELERATION_M_S2 / size)
        )
        self._without_wanted_s = 0.0
        return self._last_good_wanted

    def _resume_at(self, sample: int) -> None:
        """Skip the samples of a pause. What the vehicle did in it is not known."""
        self._end_sample()
        self._wanted.clear()
        self._measured.clear()
        self._next_sample, self._learns_from_sample = sample, sample + self._settling_samples

    def _step_law(self, is_unmeasured: bool, may_learn: bool) -> None:
        before = self._pending
        self._end_sample()
        sample, time_s = self._next_sample, self._next_sample / RATE_HZ
        self._next_sample += 1
        wanted, measured = self._wanted.at(time_s), self._measured.near(time_s)
        measured = UNKNOWN if is_unmeasured else measured
        model, engagement = self.law.model_m_s2, self.engagement
        adjustment = within(self.law.adjust(measured, wanted), MAX_COMMAND_M_S2)
        if cmath.isnan(adjustment):
            # The law has diverged, which only one without a certificate can.
            self.clock.counts["bad_adjustments"] += 1
            adjustment, engagement, before = 0j, 0.0, None
        self._adjustment_change = adjustment - self._adjustment if before else 0j
        self._wanted_change = wanted - before.wanted_m_s2 if before and self._adapts else 0j
        self._adjustment = adjustment
        learning = may_learn and engagement == 1 and sample >= self._learns_from_sample
        guard = self.law.guard
        self._pending = LawSample(
            sample,
            wanted,
            measured,
            model,
            engagement * adjustment,
            engagement,
            learning,
            guard.columns if guard else {},
        )
        if self.listener:
            self.listener.begin(self._pending)

    def _end_sample(self) -> None:
        """Learn from the pending sample. Until now, the loop could still report clipping."""
        step, self._pending = self._pending, None
        clipping = (
            self._clipping_sum / self._clipping_count if self._clipping_count else self._clipping
        )
        self._clipping_sum, self._clipping_count = 0j, 0
        if step is None:
            return
        sent = self._limited(step.wanted_m_s2 + step.adjustment_m_s2) + clipping
        if self.listener:
            self.listener.end(step, sent)
        self.law.learn(sent, frozen=not step.learning)

    def _adjustment_now(self) -> Planar:
        """Return δu, extrapolated to the middle of the time for which the loop will hold it.

        The law's own δu is for the middle of a 20 ms period. A longer hold also delays u, and δu
        makes up for that too.
        """
        if self.clock.interval_s <= QUICK_INTERVAL_S:
            return self._adjustment
        hold_s = min(self.clock.interval_s, SLOWEST_INTERVAL_S)
        age_s = self.clock.now_s - (self._next_sample - 1) / RATE_HZ
        lead_s = (hold_s - PERIOD_S) / 2
        change = (age_s + lead_s) * self._adjustment_change + max(0.0, lead_s) * self._wanted_change
        return self._adjustment + change / PERIOD_S
