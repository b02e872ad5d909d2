"""What a Bebop tells its controller, the settings that it keeps, and its return home."""

import math
from typing import Any

from flight.vehicles.emulator.arsdk import ArsdkServer
from flight.vehicles.emulator.autopilot import GROUND_M, Autopilot
from flight.vehicles.emulator.settings import EmulatorSettings
from flight.vehicles.parrot.link_limits import EMULATOR_NAME
from flight.vehicles.parrot.protocol import AIRBORNE_STATES, STATES

SOFTWARE, HARDWARE = "4.7.1", "emulated"
SERIAL_HIGH_LENGTH = 9
# The least and the most, as a Bebop 2 might report them with the value.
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
# A real drone has many states that we do not emulate. Its sensors' are repeated in their place.
STATE_EVENTS, SENSORS = 150, 6
NO_ALERT, CRITICAL_BATTERY_ALERT = 0, 3


class Firmware:
    """Answers a controller's questions and settings, and reports as a Bebop does."""

    def __init__(self, link: ArsdkServer, autopilot: Autopilot, settings: EmulatorSettings) -> None:
        self._link, self._autopilot, self._settings = link, autopilot, settings
        autopilot.settings["MaxAltitude"] = settings.max_altitude_m
        if settings.geofence_m:
            autopilot.settings |= {"MaxDistance": settings.geofence_m, "NoFlyOverMaxDistance": 1}
        self._told_percent, self._alert = math.ceil(autopilot.battery_percent), NO_ALERT
        self._linked_s = math.inf

    def obey(self, name: str, arguments: tuple[Any, ...]) -> None:
        """Take one command."""
        if name == "AllStates":
            self._tell_all_states()
        elif name == "AllSettings":
            self._tell_all_settings()
        elif name == "FlatTrim" and self._autopilot.state == "landed":
            self._link.emit("FlatTrimChanged")
        elif name in self._autopilot.settings:
            # Of those without a range, only the delay can exceed 1.
            least, most = RANGES.get(name, (0, LONGEST_RETURN_DELAY_S))
            self._autopilot.settings[name] = max(least, min(most, arguments[0]))
            self._tell_setting(name)

    def tell_flying_state(self) -> None:
        """Report the flying state."""
        self._link.emit("FlyingStateChanged", STATES.index(self._autopilot.state))

    def report(self, has_alert: bool) -> None:
        """Send what goes out five times a second, and what has changed."""
        autopilot, airframe, emit = self._autopilot, self._autopilot.airframe, self._link.emit
        # The drone reports in north-east-down, and measures no altitude until it has taken off.
        emit("AttitudeChanged", airframe.roll_rad, -airframe.pitch_rad, -airframe.heading_rad)
        emit("SpeedChanged", airframe.velocity_m_s.real, -airframe.velocity_m_s.imag, 0)
        emit("AltitudeChanged", 0 if autopilot.state == "landed" else airframe.height_m - GROUND_M)
        if (percent := math.ceil(autopilot.battery_percent)) != self._told_percent:
            self._told_percent = percent
            emit("BatteryStateChanged", percent)
        if (alert := CRITICAL_BATTERY_ALERT if has_alert else NO_ALERT) != self._alert:
            self._alert = alert
            emit("AlertStateChanged", alert)

    def watch_link(self, now_s: float) -> None:
        """With a GPS fix, fly home once the controller has been gone for the set delay."""
        autopilot = self._autopilot
        if self._link.client:
            self._linked_s = now_s
        elif self._settings.gps_fix and autopilot.state in AIRBORNE_STATES:
            autopilot.returning_home = (
                now_s - self._linked_s > autopilot.settings["ReturnHomeDelay"]
            )

    def _tell_all_states(self) -> None:
        emit = self._link.emit
        emit("BatteryStateChanged", math.ceil(self._autopilot.battery_percent))
        self.tell_flying_state()
        emit("AlertStateChanged", self._alert)
        emit("MagnetoCalibrationRequiredState", self._settings.needs_calibration)
        emit("GPSFixStateChanged", self._settings.gps_fix)
        for number in range(STATE_EVENTS):
            emit("SensorsStatesListChanged", number % SENSORS, 1)
        emit("AllStatesChanged")

    def _tell_all_settings(self) -> None:
        emit, serial = self._link.emit, self._settings.serial
        emit("ProductNameChanged", EMULATOR_NAME)
        emit("ProductVersionChanged", SOFTWARE, HARDWARE)
        emit("ProductSerialHighChanged", serial[:SERIAL_HIGH_LENGTH])
        emit("ProductSerialLowChanged", serial[SERIAL_HIGH_LENGTH:])
        for name in self._autopilot.settings:
            self._tell_setting(name)
        emit("AllSettingsChanged")

    def _tell_setting(self, name: str) -> None:
        self._link.emit(f"{name}Changed", self._autopilot.settings[name], *RANGES.get(name, ()))
