"""How a Parrot drone flies on the commands that it gets."""

import cmath
import math
from collections import deque
from typing import Any

from flight.attitude import tilt_for
from flight.conventions import GRAVITY_M_S2, Planar
from flight.vehicles.airframe import Airframe
from flight.vehicles.parrot.protocol import AIRBORNE_STATES, Handling

# As an earlier user might have left them.
SETTINGS = {
    "MaxTilt": 20.0,
    "MaxVerticalSpeed": 1.0,
    "MaxRotationSpeed": 100.0,
    "MaxPitchRollRotationSpeed": 80.0,
    "BankedTurn": 1,
    "MaxAltitude": 150.0,
    "MaxDistance": 2000.0,
    "NoFlyOverMaxDistance": 0,
    "ReturnHomeDelay": 60,
}
GROUND_M, TAKE_OFF_HEIGHT_M, RETURN_HEIGHT_M = 0.05, 0.8, 20.0
CLIMB_BY_STATE_M_S = {"takingoff": 1.0, "landing": -0.8, "emergency": -3.0}
RETURN_CLIMB_M_S, RETURN_M_S = 2.0, 2.0
COMMAND_TIMEOUT_S = 0.5
BRAKE_GAIN_PER_S, BRAKE_TILT_RAD = 2.5, math.radians(20)
ENDURANCE_S = 22 * 60
# Something for the controller's height and heading hold to work against.
SINK_M_S, YAW_DRIFT_RAD_S = 0.02, math.radians(1)
HOVER = (0, 0, 0, 0, 0)
# A person holds the drone a little askew: the height, the roll and the pitch.
IN_HAND = (0.6, math.radians(4), math.radians(28))
HAND_LAG_S = 0.2


def _clipped(value: float, limit: float) -> float:
    return max(-limit, min(limit, value))


class Autopilot:
    """The flying states, the battery, and hover when there is no piloting command."""

    def __init__(self, airframe: Airframe, battery_percent: float) -> None:
        self.airframe = airframe
        self.battery_percent = battery_percent
        self.state = "landed"
        self.settings = dict(SETTINGS)
        self.returning_home = False
        self._home_m = airframe.position_m
        self._queued: deque[tuple[float, tuple[int, ...]]] = deque()
        self._command: tuple[int, ...] = HOVER
        self._commanded_s = -math.inf
        self._roll_target_rad = self._pitch_target_rad = 0.0
        self._in_hand, self._has_propellers = False, True

    @property
    def next_command_s(self) -> float:
        """When the next queued command takes effect."""
        return self._queued[0][0] if self._queued else math.inf

    def obey(self, name: str, arguments: tuple[Any, ...], now_s: float) -> None:
        """Take one command."""
        if name == "PCMD":
            self._queued.append((now_s + self.airframe.plant.delay_s, arguments[:5]))
            if self.state == "landing" and arguments[4] > 0:
                self.state = "hovering"
        elif name == "TakeOff" and self.state == "landed":
            self.state, self._home_m = "takingoff", self.airframe.position_m
        elif name == "Landing" and self.state in ("takingoff", *AIRBORNE_STATES):
            self.state, self.returning_home = "landing", False
        elif name == "Emergency" and self.state != "landed":
            self.state, self.returning_home = "emergency", False
        elif name == "NavigateHome" and not arguments[0]:
            self.returning_home = False
        elif name == "Handle" and arguments[0] in (Handling.PUT_DOWN, Handling.LIFT_AND_TIP):
            self._in_hand = arguments[0] == Handling.LIFT_AND_TIP
        elif name == "Handle":
            self._has_propellers = arguments[0] == Handling.FIT_PROPELLERS

    def advance(
        self, now_s: float, dt: float, gain: float, wind_m_s: Planar, upset_rad: float
    ) -> None:
        """Fly from `now_s` for `dt` seconds, in which no queued command falls due."""
        while self.next_command_s <= now_s:
            self._commanded_s, self._command = self._queued.popleft()
        fresh = now_s - self._commanded_s < COMMAND_TIMEOUT_S
        flag, roll, pitch, yaw, gaz = self._command if fresh else HOVER
        if self.state == "landed":
            self._follow_the_hand(dt)
            return
        if self.state == "takingoff" and not self._has_propellers:
            return
        self.battery_percent = max(0.0, self.battery_percent - 100 * dt / ENDURANCE_S)
        airframe, turn_rad_s = self.airframe, 0.0
        airframe.height_m += dt * self._climb_m_s(gaz)
        if self.state in AIRBORNE_STATES:
            self.state = "flying" if flag else "hovering"
            turn_rad_s = math.radians(yaw / 100 * self.settings["MaxRotationSpeed"])
            airframe.heading_rad += dt * (YAW_DRIFT_RAD_S - turn_rad_s)
        if self.state == "flying":
            roll_rad, pitch_rad = self._piloted_tilt(roll, pitch, gain, turn_rad_s)
            roll_rad += upset_rad
        else:
            roll_rad, pitch_rad = self._hover_tilt(wind_m_s)
        step_rad = dt * math.radians(self.settings["MaxPitchRollRotationSpeed"])
        self._roll_target_rad += _clipped(roll_rad - self._roll_target_rad, step_rad)
        self._pitch_target_rad += _clipped(pitch_rad - self._pitch_target_rad, step_rad)
        airframe.advance(self._roll_target_rad, self._pitch_target_rad, wind_m_s, dt)
        if self.state == "takingoff" and airframe.height_m >= TAKE_OFF_HEIGHT_M:
            self.state = "hovering"
        elif self.state != "takingoff" and airframe.height_m <= GROUND_M:
            self.state = "landed"
            airframe.height_m, airframe.velocity_m_s, airframe.pendulum = GROUND_M, 0j, None
            airframe.roll_rad = airframe.pitch_rad = 0.0

    def _climb_m_s(self, gaz: int) -> float:
        if self.state in CLIMB_BY_STATE_M_S:
            return CLIMB_BY_STATE_M_S[self.state]
        altitude_m = self.airframe.height_m - GROUND_M
        if self.returning_home:
            return RETURN_CLIMB_M_S if altitude_m < RETURN_HEIGHT_M else 0.0
        if altitude_m >= self.settings["MaxAltitude"]:
            gaz = min(gaz, 0)
        return gaz / 100 * self.settings["MaxVerticalSpeed"] - SINK_M_S

    def _piloted_tilt(
        self, roll: int, pitch: int, gain: float, turn_rad_s: float
    ) -> tuple[float, float]:
        airframe = self.airframe
        scale = gain * math.radians(self.settings["MaxTilt"]) / 100
        roll_rad = scale * airframe.plant.effective_percent(roll)
        if self.settings["BankedTurn"]:
            forward_m_s = (airframe.velocity_m_s * cmath.rect(1, -airframe.heading_rad)).real
            roll_rad += math.atan(forward_m_s * turn_rad_s / GRAVITY_M_S2)
        return roll_rad, scale * airframe.plant.effective_percent(pitch)

    def _hover_tilt(self, wind_m_s: Planar) -> tuple[float, float]:
        """Return the tilt that brakes, and that leans into the wind to keep the place."""
        airframe, wanted_m_s = self.airframe, 0j
        if self.returning_home and airframe.height_m >= RETURN_HEIGHT_M:
            way_m = self._home_m - airframe.position_m
            wanted_m_s = cmath.rect(min(RETURN_M_S, abs(way_m)), cmath.phase(way_m))
        push_m_s2 = BRAKE_GAIN_PER_S * (wanted_m_s - airframe.velocity_m_s)
        push_m_s2 -= airframe.plant.drag_per_s * wind_m_s
        roll_rad, pitch_rad = tilt_for(push_m_s2 * cmath.rect(1, -airframe.heading_rad))
        return _clipped(roll_rad, BRAKE_TILT_RAD), _clipped(pitch_rad, BRAKE_TILT_RAD)

    def _follow_the_hand(self, dt: float) -> None:
        airframe, share = self.airframe, -math.expm1(-dt / HAND_LAG_S)
        height_m, roll_rad, pitch_rad = IN_HAND if self._in_hand else (GROUND_M, 0.0, 0.0)
        airframe.height_m += share * (height_m - airframe.height_m)
        airframe.roll_rad += share * (roll_rad - airframe.roll_rad)
        airframe.pitch_rad += share * (pitch_rad - airframe.pitch_rad)
