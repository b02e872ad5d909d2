"""What a Bebop or an ANAFI tells its controller, its settings, and its return home."""

import math
from collections.abc import Container
from typing import Any

from flight.vehicles.emulator.arsdk import ArsdkServer, Product, parse_events
from flight.vehicles.emulator.autopilot import GROUND_M, Autopilot
from flight.vehicles.emulator.settings import EmulatorSettings
from flight.vehicles.parrot.link_limits import EMULATOR_NAME
from flight.vehicles.parrot.protocol import AIRBORNE_STATES, STATES

SOFTWARE, HARDWARE = {"bebop": "4.7.1", "anafi": "1.8.2"}, "emulated"
ANAFI_IDS = {"4k": 0x0914, "thermal": 0x0919, "usa": 0x091E}
# That of Parrot's device library.
ANAFI_NEWEST_VERSION = 3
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
# A latitude or a longitude without a fix, and with one.
NOWHERE_DEG, SOMEWHERE_DEG = 500.0, 1.0
# From Parrot's enumerations.
NO_ALERT, CRITICAL_BATTERY_ALERT, ANGLE_ALERT = 0, 3, 5
ALERTS_BY_FAULT = {"alert": CRITICAL_BATTERY_ALERT, "tilt-alert": ANGLE_ALERT}
INCLINATION_ALARM, CALIBRATION_CHECK, POWER_LEVEL, CRITICAL = 2, 16, 0, 2
# The flags of a list's item.
CHANGED_ITEM, ONLY_ITEM, EMPTY_LIST = 0, 0b11, 0b100


def product_of(settings: EmulatorSettings) -> Product:
    """Return how the settings' drone shows itself."""
    withheld = parse_events(settings.withhold)
    if settings.vehicle == "anafi":
        return Product(ANAFI_IDS[settings.anafi_model], ANAFI_NEWEST_VERSION, withheld)
    return Product(None, 1, withheld)


class Firmware:
    """Answers a controller's questions and settings, and reports as Parrot's definitions say."""

    def __init__(self, link: ArsdkServer, autopilot: Autopilot, settings: EmulatorSettings) -> None:
        self._link, self._autopilot, self._settings = link, autopilot, settings
        autopilot.settings["MaxAltitude"] = settings.max_altitude_m
        if settings.geofence_m:
            autopilot.settings |= {"MaxDistance": settings.geofence_m, "NoFlyOverMaxDistance": 1}
        self._is_anafi = settings.vehicle == "anafi"
        if self._is_anafi:
            autopilot.settings["AutoTriggerMode"] = 1
        self._told_percent, self._alert = math.ceil(autopilot.battery_percent), NO_ALERT
        self._linked_s = math.inf

    def obey(self, name: str, arguments: tuple[Any, ...]) -> None:
        """Take one command."""
        if name == "AllStates":
            self._tell_all_states()
        elif name == "AllSettings":
            self._tell_all_settings()
        elif name == "FlatTrim" and self._autopilot.state == "landed" and not self._is_anafi:
            self._link.emit("FlatTrimChanged")
        elif name in self._autopilot.settings:
            # Of those without a range, only the delay can exceed 1.
            least, most = RANGES.get(name, (0, LONGEST_RETURN_DELAY_S))
            self._autopilot.settings[name] = max(least, min(most, arguments[0]))
            self._tell_setting(name)

    def tell_flying_state(self) -> None:
        """Report the flying state."""
        self._link.emit("FlyingStateChanged", STATES.index(self._autopilot.state))

    def report(self, faults: Container[str]) -> None:
        """Send what goes out five times a second, and what has changed."""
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
        place_deg = SOMEWHERE_DEG if self._settings.gps_fix else NOWHERE_DEG
        emit("GpsLocationChanged", place_deg, place_deg, 0, -1, -1, -1)
        if (percent := math.ceil(autopilot.battery_percent)) != self._told_percent:
            self._told_percent = percent
            emit("BatteryStateChanged", percent)
        alerts = [alert for fault, alert in ALERTS_BY_FAULT.items() if fault in faults]
        if (alert := max(alerts, default=NO_ALERT)) != self._alert:
            self._alert = alert
            self._tell_alert()

    def watch_link(self, now_s: float) -> None:
        """With a GPS fix, fly home after the set delay without a controller, if that is on."""
        autopilot = self._autopilot
        may_return = self._settings.gps_fix and autopilot.settings.get("AutoTriggerMode", 1)
        if self._link.client:
            self._linked_s = now_s
        elif may_return and autopilot.state in AIRBORNE_STATES:
            autopilot.returning_home = (
                now_s - self._linked_s > autopilot.settings["ReturnHomeDelay"]
            )

    def _tell_alert(self) -> None:
        emit, alert = self._link.emit, self._alert
        emit("AlertStateChanged", alert)
        if self._is_anafi:
            emit("Alarms", INCLINATION_ALARM, alert == ANGLE_ALERT, CHANGED_ITEM)
            level = CRITICAL if alert == CRITICAL_BATTERY_ALERT else 0
            emit("BatteryAlert", POWER_LEVEL, level, CHANGED_ITEM)

    def _tell_all_states(self) -> None:
        emit = self._link.emit
        emit("BatteryStateChanged", math.ceil(self._autopilot.battery_percent))
        self.tell_flying_state()
        if self._is_anafi:
            emit("Alarms", 0, 0, EMPTY_LIST)
            emit("TakeoffChecklist", CALIBRATION_CHECK, self._settings.needs_calibration, ONLY_ITEM)
        self._tell_alert()
        emit("MagnetoCalibrationRequiredState", self._settings.needs_calibration)
        emit("GPSFixStateChanged", self._settings.gps_fix)
        for number in range(STATE_EVENTS):
            emit("SensorsStatesListChanged", number % SENSORS, 1)
        emit("AllStatesChanged")

    def _tell_all_settings(self) -> None:
        emit, serial = self._link.emit, self._settings.serial
        emit("ProductNameChanged", EMULATOR_NAME)
        emit("ProductVersionChanged", SOFTWARE[self._settings.vehicle], HARDWARE)
        emit("ProductSerialHighChanged", serial[:SERIAL_HIGH_LENGTH])
        emit("ProductSerialLowChanged", serial[SERIAL_HIGH_LENGTH:])
        for name in self._autopilot.settings:
            self._tell_setting(name)
        emit("AllSettingsChanged")

    def _tell_setting(self, name: str) -> None:
        self._link.emit(f"{name}Changed", self._autopilot.settings[name], *RANGES.get(name, ()))
