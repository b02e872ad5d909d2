"""How an emulated Bebop or ANAFI flies, and what it reports to its controller.

The messages follow Parrot's definitions. Both models fly with a Bebop's physics. The take-off, the
braking and the other flight behaviour are our guesses, and were not measured on a drone.
"""

import cmath
import math
from collections import deque
from collections.abc import Container
from typing import Any

from flight.attitude import tilt_for
from flight.conventions import GRAVITY_M_S2, Planar
from flight.vehicles.emulator.arsdk import ArsdkServer, Product, parse_events
from flight.vehicles.emulator.settings import EmulatorSettings
from flight.vehicles.parrot.protocol import AIRBORNE_STATES, EMULATOR_NAME, STATES, Handling
from flight.vehicles.plants import Airframe

# --------------------------------------------------------------------------------------------------
# Flight control
# --------------------------------------------------------------------------------------------------

# As an earlier user might have left them, so that lipflight has to set them.
INITIAL_SETTINGS = {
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
# Disturbances for the height and heading holds to reject.
SINK_M_S, YAW_DRIFT_RAD_S = 0.02, math.radians(1)
HOVER = (0, 0, 0, 0, 0)
# The height, roll and pitch at which a person holds the drone, slightly askew.
IN_HAND = (0.6, math.radians(4), math.radians(28))
HAND_LAG_S = 0.2


def _clipped(value: float, limit: float) -> float:
    return max(-limit, min(limit, value))


class ParrotAutopilot:
    """The drone's flying states, its battery, and its response to piloting commands."""

    def __init__(self, airframe: Airframe, battery_percent: float) -> None:
        self.airframe = airframe
        self.battery_percent = battery_percent
        self.state = "landed"
        self.settings = dict(INITIAL_SETTINGS)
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

    def handle_command(self, name: str, arguments: tuple[Any, ...], now_s: float) -> None:
        """Apply one command. A piloting command takes effect after the delay of the plant."""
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
        """Return the tilt that brakes, and that leans into the wind to hold the position."""
        airframe, wanted_m_s = self.airframe, 0j
        if self.returning_home and airframe.height_m >= RETURN_HEIGHT_M:
            way_m = self._home_m - airframe.position_m
            wanted_m_s = cmath.rect(min(RETURN_M_S, abs(way_m)), cmath.phase(way_m))
        acceleration_m_s2 = BRAKE_GAIN_PER_S * (wanted_m_s - airframe.velocity_m_s)
        acceleration_m_s2 -= airframe.plant.drag_per_s * wind_m_s
        roll_rad, pitch_rad = tilt_for(acceleration_m_s2 * cmath.rect(1, -airframe.heading_rad))
        return _clipped(roll_rad, BRAKE_TILT_RAD), _clipped(pitch_rad, BRAKE_TILT_RAD)

    def _follow_the_hand(self, dt: float) -> None:
        """Move a landed drone as a person would who lifts it, or puts it down."""
        airframe, share = self.airframe, -math.expm1(-dt / HAND_LAG_S)
        height_m, roll_rad, pitch_rad = IN_HAND if self._in_hand else (GROUND_M, 0.0, 0.0)
        airframe.height_m += share * (height_m - airframe.height_m)
        airframe.roll_rad += share * (roll_rad - airframe.roll_rad)
        airframe.pitch_rad += share * (pitch_rad - airframe.pitch_rad)


# --------------------------------------------------------------------------------------------------
# Settings and telemetry
# --------------------------------------------------------------------------------------------------

SOFTWARE, HARDWARE = {"bebop": "4.7.1", "anafi": "1.8.2"}, "emulated"
ANAFI_IDS = {"4k": 0x0914, "thermal": 0x0919, "usa": 0x091E}
# The newest protocol version that Parrot's device library offers.
ANAFI_NEWEST_VERSION = 3
SERIAL_HIGH_LENGTH = 9
# The minimum and maximum that are reported with each setting, as a Bebop 2 might give them.
RANGES = {
    "MaxTilt": (5.0, 35.0),
    "MaxVerticalSpeed": (0.5, 6.0),
    "MaxRotationSpeed": (10.0, 200.0),
    "MaxPitchRollRotationSpeed": (80.0, 300.0),
    "MaxAltitude": (0.5, 150.0),
    "MaxDistance": (10.0, 2000.0),
}
# Parrot's definitions give no limit, so this one is our assumption.
LONGEST_RETURN_DELAY_S = 120
# A real drone sends many states that are not emulated. Repeated sensor states stand in for them.
STATE_EVENTS, SENSORS = 150, 6
# A latitude or a longitude without a fix, and with one.
NO_FIX_DEG, FIX_DEG = 500.0, 1.0
# From Parrot's enumerations.
NO_ALERT, CRITICAL_BATTERY_ALERT, ANGLE_ALERT = 0, 3, 5
ALERTS_BY_FAULT = {"alert": CRITICAL_BATTERY_ALERT, "tilt-alert": ANGLE_ALERT}
INCLINATION_ALARM, CALIBRATION_CHECK, POWER_LEVEL, CRITICAL = 2, 16, 0, 2
# ARSDK's flags for an event that is one item of a list.
CHANGED_ITEM, ONLY_ITEM, EMPTY_LIST = 0, 0b11, 0b100


def product_of(settings: EmulatorSettings) -> Product:
    """Return how the emulated drone identifies itself."""
    withheld = parse_events(settings.withhold)
    if settings.vehicle == "anafi":
        return Product(ANAFI_IDS[settings.anafi_model], ANAFI_NEWEST_VERSION, withheld)
    return Product(None, 1, withheld)


class Firmware:
    """Answers a controller's requests, stores its settings, and sends the telemetry."""

    def __init__(
        self, link: ArsdkServer, autopilot: ParrotAutopilot, settings: EmulatorSettings
    ) -> None:
        self._link, self._autopilot, self._settings = link, autopilot, settings
        autopilot.settings["MaxAltitude"] = settings.max_altitude_m
        if settings.geofence_m:
            autopilot.settings |= {"MaxDistance": settings.geofence_m, "NoFlyOverMaxDistance": 1}
        self._is_anafi = settings.vehicle == "anafi"
        if self._is_anafi:
            autopilot.settings["AutoTriggerMode"] = 1
        self._reported_percent, self._alert = math.ceil(autopilot.battery_percent), NO_ALERT
        self._linked_s = math.inf

    def handle_command(self, name: str, arguments: tuple[Any, ...]) -> None:
        """Answer a request, or change a setting. Other commands are ignored."""
        if name == "AllStates":
            self._send_all_states()
        elif name == "AllSettings":
            self._send_all_settings()
        elif name == "FlatTrim" and self._autopilot.state == "landed" and not self._is_anafi:
            self._link.emit("FlatTrimChanged")
        elif name in self._autopilot.settings:
            # The settings without a range are switches, apart from the return-home delay.
            least, most = RANGES.get(name, (0, LONGEST_RETURN_DELAY_S))
            self._autopilot.settings[name] = max(least, min(most, arguments[0]))
            self._send_setting(name)

    def send_flying_state(self) -> None:
        """Report the flying state."""
        self._link.emit("FlyingStateChanged", STATES.index(self._autopilot.state))

    def report(self, faults: Container[str]) -> None:
        """Send the periodic telemetry, and any change of the battery or the alert."""
        autopilot, airframe, emit = self._autopilot, self._autopilot.airframe, self._link.emit
        # The drone reports in north-east-down, and measures no altitude until it has taken off.
        if "no-attitude" not in faults:
            emit("AttitudeChanged", airframe.roll_rad, -airframe.pitch_rad, -airframe.heading_rad)
        emit("SpeedChanged", airframe.velocity_m_s.real, -airframe.velocity_m_s.imag, 0)
        if "no-altitude" not in faults:
            altitude_m = 0 if autopilot.state == "landed" else airframe.height_m - GROUND_M
            emit("AltitudeChanged", altitude_m)
            if self._is_anafi:
                emit("AltitudeAboveGroundChanged", altitude_m)
        place_deg = FIX_DEG if self._settings.gps_fix else NO_FIX_DEG
        emit("GpsLocationChanged", place_deg, place_deg, 0, -1, -1, -1)
        if (percent := math.ceil(autopilot.battery_percent)) != self._reported_percent:
            self._reported_percent = percent
            emit("BatteryStateChanged", percent)
        alerts = [alert for fault, alert in ALERTS_BY_FAULT.items() if fault in faults]
        if (alert := max(alerts, default=NO_ALERT)) != self._alert:
            self._alert = alert
            self._send_alert()

    def watch_link(self, now_s: float) -> None:
        """Start the return home if it is enabled, there is a GPS fix, and the link stays lost."""
        autopilot = self._autopilot
        may_return = self._settings.gps_fix and autopilot.settings.get("AutoTriggerMode", 1)
        if self._link.client:
            self._linked_s = now_s
        elif may_return and autopilot.state in AIRBORNE_STATES:
            autopilot.returning_home = (
                now_s - self._linked_s > autopilot.settings["ReturnHomeDelay"]
            )

    def _send_alert(self) -> None:
        emit, alert = self._link.emit, self._alert
        emit("AlertStateChanged", alert)
        if self._is_anafi:
            emit("Alarms", INCLINATION_ALARM, alert == ANGLE_ALERT, CHANGED_ITEM)
            level = CRITICAL if alert == CRITICAL_BATTERY_ALERT else 0
            emit("BatteryAlert", POWER_LEVEL, level, CHANGED_ITEM)

    def _send_all_states(self) -> None:
        emit = self._link.emit
        emit("BatteryStateChanged", math.ceil(self._autopilot.battery_percent))
        self.send_flying_state()
        if self._is_anafi:
            emit("Alarms", 0, 0, EMPTY_LIST)
            emit("TakeoffChecklist", CALIBRATION_CHECK, self._settings.needs_calibration, ONLY_ITEM)
        self._send_alert()
        emit("MagnetoCalibrationRequiredState", self._settings.needs_calibration)
        emit("GPSFixStateChanged", self._settings.gps_fix)
        for number in range(STATE_EVENTS):
            emit("SensorsStatesListChanged", number % SENSORS, 1)
        emit("AllStatesChanged")

    def _send_all_settings(self) -> None:
        emit, serial = self._link.emit, self._settings.serial
        emit("ProductNameChanged", EMULATOR_NAME)
        emit("ProductVersionChanged", SOFTWARE[self._settings.vehicle], HARDWARE)
        emit("ProductSerialHighChanged", serial[:SERIAL_HIGH_LENGTH])
        emit("ProductSerialLowChanged", serial[SERIAL_HIGH_LENGTH:])
        for name in self._autopilot.settings:
            self._send_setting(name)
        emit("AllSettingsChanged")

    def _send_setting(self, name: str) -> None:
        self._link.emit(f"{name}Changed", self._autopilot.settings[name], *RANGES.get(name, ()))
