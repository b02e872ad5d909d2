"""Makes the log's rows for a lab's own loop, from the law's samples and the loop's positions."""

import cmath
import math
from collections.abc import Callable

from flight.conventions import RATE_HZ, Planar
from flight.log.files import MAX_ROWS
from flight.log.journal import Sample
from flight.log.schema import OWN_LOOP_PHASE
from flight.own_loop.frames import within
from flight.own_loop.layer import MAX_COMMAND_M_S2, Interpolator, LawSample

# A command that changed by more than this was clipped, and not just rounded. Chosen by judgement.
SATURATED_M_S2 = 0.05


class RowBuilder:
    """The `SampleListener` that builds the rows. Call `note` before each step of the layer.

    Args:
        add: Gets each row, and must not block.
        reach_m: A position further from the origin may be a global coordinate, and is left out.

    Attributes:
        is_full: Whether the flight has outlasted the longest log.
        was_given_positions: Whether the loop ever gave a position or a target.
    """

    def __init__(self, add: Callable[[Sample], None], reach_m: float) -> None:
        self._add, self._reach_m = add, reach_m
        self._position, self._height, self._heading = Interpolator(), Interpolator(), Interpolator()
        self._target, self._feedforward = Interpolator(), Interpolator()
        self._values: dict[str, float] = {}
        self.is_full = self.was_given_positions = False

    def note(
        self,
        time_s: float,
        position_m: list[float],
        target_m: list[float],
        yaw_rad: float,
        feedforward_m_s2: Planar,
    ) -> None:
        """Take one call's arguments for the log. The points are (x, y, z), with NaN if unknown."""
        for interpolator, (x, y, _) in ((self._position, position_m), (self._target, target_m)):
            if not math.isnan(x):
                self.was_given_positions = True
                interpolator.add(time_s, within(complex(x, y), self._reach_m))
        self._height.add(time_s, within(complex(position_m[2]), self._reach_m))
        # It is interpolated as a unit vector, since the angle may wrap around.
        self._heading.add(time_s, cmath.rect(1, yaw_rad))
        self._feedforward.add(time_s, within(feedforward_m_s2, MAX_COMMAND_M_S2))

    def begin(self, step: LawSample) -> None:
        """Start a row with what is known at its time."""
        time_s = step.sample / RATE_HZ
        position, target = self._position.near(time_s), self._target.near(time_s)
        feedforward = self._feedforward.near(time_s)
        self._values = {
            "t": time_s,
            "u_x": step.wanted_m_s2.real,
            "u_y": step.wanted_m_s2.imag,
            "du_x": step.adjustment_m_s2.real,
            "du_y": step.adjustment_m_s2.imag,
            "ax": step.measured_m_s2.real,
            "ay": step.measured_m_s2.imag,
            "model_ax": step.model_m_s2.real,
            "model_ay": step.model_m_s2.imag,
            "x": position.real,
            "y": position.imag,
            "z": self._height.near(time_s).real,
            "yaw": cmath.phase(self._heading.near(time_s)),
            "target_x": target.real,
            "target_y": target.imag,
            "feedforward_x": feedforward.real,
            "feedforward_y": feedforward.imag,
            "engagement": step.engagement,
            "learning": step.learning,
            "valid": not cmath.isnan(step.measured_m_s2),
            **step.guard_columns,
        }

    def end(self, step: LawSample, sent_m_s2: Planar) -> None:
        """Finish the row, once its period is over."""
        values, self._values = self._values, {}
        self.is_full = step.sample >= MAX_ROWS
        # Ctrl-C may have come before the row began.
        if self.is_full or not values:
            return
        clipping = sent_m_s2 - step.wanted_m_s2 - step.adjustment_m_s2
        values["cmd_ax"], values["cmd_ay"] = sent_m_s2.real, sent_m_s2.imag
        values["saturated_x"] = abs(clipping.real) > SATURATED_M_S2
        values["saturated_y"] = abs(clipping.imag) > SATURATED_M_S2
        self._add(Sample(OWN_LOOP_PHASE, values))
