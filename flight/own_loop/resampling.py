"""From values at uneven times to the value at a sample's time, with no delay."""

import cmath
import math

from flight.conventions import UNKNOWN, Planar

# A value says nothing of a time further from it than one period of the slowest loop.
REACH_S = 0.051
# A parabola through points whose spacings differ by more than this factor would magnify noise.
EVEN_SPACING_RATIO = 2.5
# A slope that is this many times its neighbour's is a jump, and no trend.
JUMP_RATIO = 3.0


class Interpolator:
    """The parabola through the last three points or, if `linear`, the line through the last two.

    Beyond the last point it goes on for at most one spacing, and the parabola does not carry a
    jump on. At a point's own time, it gives exactly that point.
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
        """Return the value at a time after the last point but one."""
        spacing_s = self._spacing_s
        if spacing_s == math.inf:
            return self._value
        ahead_s = min(time_s - self._time_s, spacing_s)
        slope = self._slope
        if self._linear or self._spacing_before_s == math.inf:
            return self._value + ahead_s * slope
        if 1 / EVEN_SPACING_RATIO < self._spacing_before_s / spacing_s < EVEN_SPACING_RATIO:
            bend = (slope - self._slope_before) / (spacing_s + self._spacing_before_s)
            slope += (ahead_s + spacing_s) * bend
        steepest = JUMP_RATIO * min(abs(self._slope), abs(self._slope_before))
        if ahead_s > 0 and abs(slope) > steepest:
            slope *= steepest / abs(slope)
        return self._value + ahead_s * slope

    def near(self, time_s: float) -> Planar:
        """Return the value at a time, or `UNKNOWN` if no point is near."""
        ahead_s = time_s - self._time_s
        is_near = abs(ahead_s) < REACH_S or abs(ahead_s + self._spacing_s) < REACH_S
        return self.at(time_s) if is_near else UNKNOWN


class Decimator:
    """Averages the values of each period, and follows the line through the last two means.

    Picking one value in ten would fold a vibration at 50 or 100 Hz down to 0 Hz, where the law
    would learn from it. The mean has its zeros just there, and the line takes out the mean's delay
    of half a period. With one value a period or fewer, this is plain interpolation.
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
