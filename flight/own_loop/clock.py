"""Turns a loop's stamps, whatever they do, into a time that starts at zero and never goes back."""

import math
from collections import Counter

from flight.conventions import PERIOD_S, RATE_HZ

# A longer silence is a pause. It also bounds the work that one call has to catch up on.
PAUSE_S = 0.21
# A longer pause is more likely a clock that was set, and counts as a short one.
LONGEST_PAUSE_S, SHORT_PAUSE_S = 60.0, 1.0
# Stamps in Unix time are rounded to 0.24 µs. Within this of a sample's time, they mean that time.
SNAP_S = 2e-6
AVERAGED_INTERVALS = 50


class LoopClock:
    """Call `tick` with each stamp. Where a stamp is of no use, the usual interval has passed.

    Attributes:
        now_s: The time since the first call.
        interval_s: The recent mean time from one stamp to the next.
        passed_s: What the last call took of the loop's own time, which leaves out a pause.
        paused: Whether the last call ended a pause.
        repeated: Whether the last call had the stamp of the one before.
        counts: How often each fault has come.
    """

    def __init__(self) -> None:
        self.now_s = self.passed_s = 0.0
        self.interval_s = PERIOD_S
        self.paused = self.repeated = False
        self.counts: Counter[str] = Counter()
        self._started = False
        self._stamp_s = self._origin_s = self._former_origin_s = math.nan
        # Stamps may be coarser than the calls, so a call's time is kept apart from the interval.
        self._call_s = PERIOD_S
        self._faults_in_a_row = self._repeats_in_a_row = 0
        self._intervals, self._sum_s, self._sum_of_squares_s2 = 0, 0.0, 0.0

    @property
    def lost(self) -> bool:
        """Whether the stamps have long been of no use: stuck, not finite, or far apart."""
        return self._faults_in_a_row * self._call_s > PAUSE_S

    @property
    def timing(self) -> dict[str, float]:
        """The stamps' mean rate and their intervals' standard deviation, without the faults."""
        if not self._intervals:
            return {}
        mean_s = self._sum_s / self._intervals
        variance_s2 = max(0.0, self._sum_of_squares_s2 / self._intervals - mean_s * mean_s)
        return {"rate_hz": 1 / mean_s, "jitter_ms": 1e3 * math.sqrt(variance_s2)}

    def tick(self, stamp_s: float) -> None:
        """Advance to a stamp, which is finite or NaN."""
        before_s, self.paused, self.repeated = self.now_s, False, stamp_s == self._stamp_s
        if not self._started:
            self._started, self._origin_s = True, stamp_s
            fault = "bad_stamps" if math.isnan(stamp_s) else None
        elif self.repeated:
            self._repeats_in_a_row += 1
            fault = "repeated_stamps"
        elif math.isnan(stamp_s):
            self.now_s += self._call_s
            fault = "bad_stamps"
        else:
            fault = self._follow(stamp_s)
        nearest_s = round(self.now_s * RATE_HZ) / RATE_HZ
        if abs(self.now_s - nearest_s) < SNAP_S:
            self.now_s = nearest_s
        self.passed_s = self.now_s - before_s
        if fault:
            self.counts[fault] += 1
            self._faults_in_a_row += 1
            if self.paused or self.lost:
                self.passed_s = self._call_s
        elif self.passed_s > SNAP_S:
            self._measure(self.passed_s, has_two_stamps=not math.isnan(self._stamp_s))
        self._stamp_s = stamp_s

    def _follow(self, stamp_s: float) -> str | None:
        """Move on to a new, finite stamp. Return its fault, if it has one."""
        # After one wild stamp, the next is on the clock of those before.
        if 0 < stamp_s - self._former_origin_s - self.now_s <= PAUSE_S:
            self._origin_s, self._stamp_s = self._former_origin_s, math.nan
        self._former_origin_s = math.nan
        elapsed_s, fault = stamp_s - self._origin_s - self.now_s, None
        if elapsed_s > PAUSE_S:
            self.paused, fault = True, "pauses"
        if 0 < elapsed_s <= LONGEST_PAUSE_S:
            self.now_s += elapsed_s
            return fault
        if self.paused:
            self.now_s += SHORT_PAUSE_S
        elif stamp_s < self._stamp_s or elapsed_s < -PAUSE_S:
            self.now_s += self.interval_s
            self._former_origin_s, fault = self._origin_s, "clock_steps"
        elif math.isnan(elapsed_s):
            self.now_s += self.interval_s
        self._origin_s = stamp_s - self.now_s
        return fault

    def _measure(self, interval_s: float, has_two_stamps: bool) -> None:
        if has_two_stamps:
            self._intervals += 1
            self._sum_s += interval_s
            self._sum_of_squares_s2 += interval_s * interval_s
            averaged = min(self._intervals, AVERAGED_INTERVALS)
            self.interval_s += (interval_s - self.interval_s) / averaged
            self._call_s = self.interval_s / (1 + self._repeats_in_a_row)
        self._faults_in_a_row = self._repeats_in_a_row = 0
