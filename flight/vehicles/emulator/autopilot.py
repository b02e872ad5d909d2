"""What a Bebop does on board with the commands that it gets."""

import cmath
import math
from collections import deque
from typing import Any

from flight.attitude import tilt_for
from flight.conventions import Planar
from flight.vehicles.airframe import Airframe

# In the order of Parrot's enumeration.
STATES = ("landed", "takingoff", "hovering", "flying", "landing", "emergency")
# (current, least, most), as a Bebop 2 might report them.
SETTINGS = {
    "MaxTilt": (20.0, 5.0, 35.0),
    "MaxVerticalSpeed": (1.0, 0.5, 6.0),
    "MaxRotationSpeed": (100.0, 10.0, 200.0),
}
GROUND_M, TAKE_OFF_HEIGHT_M = 0.05, 0.8
TAKE_OFF_M_S, LANDING_M_S, FALLING_M_S = 1.0, 0.8, 3.0
COMMAND_TIMEOUT_S = 0.5
BRAKE_GAIN_PER_S, BRAKE_TILT_RAD = 2.5, math.radians(20)
ENDURANCE_S = 22 * 60
# Something for the controller's height and heading hold to work against.
SINK_M_S, YAW_DRIFT_RAD_S = 0.02, math.radians(1)
HOVER = (0, 0, 0, 0, 0)


class Autopilot:
    """The flying states, the battery, and hover when there is no piloting command."""

    def __init__(self, airframe: Airframe, battery_percent: float) -> None:
        self.airframe = airframe
        self.battery_percent = battery_percent
        self.state = "landed"
        self.settings = dict(SETTINGS)
        self._queued: deque[tuple[float, tuple[int, ...]]] = deque()
        self._command: tuple[int, ...] = HOVER
        self._commanded_s = -math.inf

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
            self.state = "takingoff"
        elif name == "Landing" and self.state in ("takingoff", "hovering", "flying"):
            self.state = "landing"
        elif name == "Emergency" and self.state != "landed":
            self.state = "emergency"
        elif name in self.settings:
            _, least, most = self.settings[name]
            self.settings[name] = (max(least, min(most, arguments[0])), least, most)

    def advance(
        self, now_s: float, dt: float, gain: float, wind_m_s: Planar, upset_rad: float
    ) -> None:
        """Fly from `now_s` for `dt` seconds, in which no queued command falls due."""
        while self.next_command_s <= now_s:
            self._commanded_s, self._command = self._queued.popleft()
        fresh = now_s - self._commanded_s < COMMAND_TIMEOUT_S
        flag, roll, pitch, yaw, gaz = self._command if fresh else HOVER
        airframe = self.airframe
        if self.state == "landed":
            return
        self.battery_percent = max(0.0, self.battery_percent - 100 * dt / ENDURANCE_S)
        if self.state in ("hovering", "flying"):
            self.state = "flying" if flag else "hovering"
            airframe.height_m += dt * (gaz / 100 * self.settings["MaxVerticalSpeed"][0] - SINK_M_S)
            turn_rad_s = math.radians(yaw / 100 * self.settings["MaxRotationSpeed"][0])
            airframe.heading_rad += dt * (YAW_DRIFT_RAD_S - turn_rad_s)
        else:
            speeds = {"takingoff": TAKE_OFF_M_S, "landing": -LANDING_M_S, "emergency": -FALLING_M_S}
            airframe.height_m += dt * speeds[self.state]
        if self.state == "flying":
            scale = gain * math.radians(self.settings["MaxTilt"][0]) / 100
            roll_rad = scale * airframe.plant.effective_percent(roll) + upset_rad
            pitch_rad = scale * airframe.plant.effective_percent(pitch)
        else:
            brake = -BRAKE_GAIN_PER_S * airframe.velocity_m_s * cmath.rect(1, -airframe.heading_rad)
            roll_rad, pitch_rad = (
                max(-BRAKE_TILT_RAD, min(BRAKE_TILT_RAD, a)) for a in tilt_for(brake)
            )
        airframe.advance(roll_rad, pitch_rad, wind_m_s, dt)
        if self.state == "takingoff" and airframe.height_m >= TAKE_OFF_HEIGHT_M:
            self.state = "hovering"
        elif self.state != "takingoff" and airframe.height_m <= GROUND_M:
            self.state = "landed"
            airframe.height_m, airframe.velocity_m_s, airframe.pendulum = GROUND_M, 0j, None
            airframe.roll_rad = airframe.pitch_rad = 0.0
