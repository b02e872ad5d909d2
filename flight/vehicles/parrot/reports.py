"""What a drone has said of itself, by our names, whichever of Parrot's events it came in."""

import math
from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import Any

from olympe.messages import alarms, battery, rth
from olympe.messages.ardrone3 import (
    GPSSettingsState,
    PilotingSettingsState,
    PilotingState,
    SpeedSettingsState,
)
from olympe.messages.common import CalibrationState, CommonState, SettingsState

# An event's arguments; for an event that makes up a list, each item's.
Arguments = Mapping[Any, Any]
NO_LATITUDE = 500
# The names that the older event has for the same things.
OLDER_NAMES = {
    "user_emergency": "user",
    "motor_cutout": "cut_out",
    "drone_inclination_too_high": "too_much_angle",
    "magneto_perturbation": "magneto_pertubation",
    "battery_power_level_warning": "low_battery",
    "battery_power_level_critical": "critical_battery",
}


def _alert(event: Arguments) -> list[str]:
    return [] if event["state"].name == "none" else [event["state"].name]


def _raised(items: Arguments) -> list[str]:
    return [key.name for key, item in items.items() if item["state"].name == "on"]


def _battery_alerts(items: Arguments) -> list[str]:
    levels = {key.name: item["level"].name for key, item in items.items()}
    return [f"battery_{name}_{level}" for name, level in levels.items() if level != "none"]


# Each event with its argument, or with a function of its arguments.
EVENTS: dict[str, tuple[Any, str | Callable[[Arguments], Any]]] = {
    "state": (PilotingState.FlyingStateChanged, lambda event: event["state"].name),
    "alert": (PilotingState.AlertStateChanged, _alert),
    "alarms": (alarms.alarms, _raised),
    "battery_alerts": (battery.alert, _battery_alerts),
    "failed_take_off_checks": (alarms.takeoff_checklist, _raised),
    "altitude_m": (PilotingState.AltitudeChanged, "altitude"),
    "above_ground_m": (PilotingState.AltitudeAboveGroundChanged, "altitude"),
    "roll_rad": (PilotingState.AttitudeChanged, "roll"),
    "nose_up_rad": (PilotingState.AttitudeChanged, "pitch"),
    "battery_percent": (CommonState.BatteryStateChanged, "percent"),
    "product": (SettingsState.ProductNameChanged, "name"),
    "firmware": (SettingsState.ProductVersionChanged, "software"),
    "serial_high": (SettingsState.ProductSerialHighChanged, "high"),
    "serial_low": (SettingsState.ProductSerialLowChanged, "low"),
    "needs_calibration": (CalibrationState.MagnetoCalibrationRequiredState, "required"),
    "gps_fix": (GPSSettingsState.GPSFixStateChanged, "fixed"),
    "has_location": (PilotingState.GpsLocationChanged, lambda e: e["latitude"] != NO_LATITUDE),
    "max_altitude_m": (PilotingSettingsState.MaxAltitudeChanged, "current"),
    "max_distance_m": (PilotingSettingsState.MaxDistanceChanged, "current"),
    "geofence": (PilotingSettingsState.NoFlyOverMaxDistanceChanged, "shouldNotFlyOver"),
    "max_tilt_deg": (PilotingSettingsState.MaxTiltChanged, "current"),
    "max_tilt_rate_deg_s": (SpeedSettingsState.MaxPitchRollRotationSpeedChanged, "current"),
    "max_climb_m_s": (SpeedSettingsState.MaxVerticalSpeedChanged, "current"),
    "max_turn_deg_s": (SpeedSettingsState.MaxRotationSpeedChanged, "current"),
    "banked_turn": (PilotingSettingsState.BankedTurnChanged, "state"),
    "return_home_delay_s": (GPSSettingsState.ReturnHomeDelayChanged, "delay"),
    "auto_return_home": (rth.auto_trigger_mode, lambda event: int(event["mode"].name != "off")),
}
# Parrot has deprecated these events, for successors that only its later drones send. If one stays
# away, another that these drones send stands in for it.
STAND_INS = {"altitude_m": "above_ground_m", "gps_fix": "has_location"}
NAMES_BY_ID = {
    event.id: [name for name, (other, _) in EVENTS.items() if other.id == event.id]
    for event, _ in EVENTS.values()
}


class Reports:
    """Olympe's thread calls `take`, and any other thread may read."""

    def __init__(self) -> None:
        self._newest: dict[str, tuple[Any, float]] = {}

    def take(self, message_id: int, state_of: Callable[[Any], Arguments], now_s: float) -> None:
        """Note an event that Olympe has just decoded."""
        for name in NAMES_BY_ID.get(message_id, ()):
            event, read = EVENTS[name]
            try:
                value = (itemgetter(read) if isinstance(read, str) else read)(state_of(event))
            except (KeyError, ValueError):
                # Olympe could not decode it.
                continue
            if not isinstance(value, float) or math.isfinite(value):
                self._newest[name] = value, now_s

    def value(self, name: str) -> Any:
        """Return what the drone last said of one of `EVENTS`, or None."""
        return self._report(name)[0]

    def time_s(self, name: str) -> float:
        """Return when it said so, or −∞."""
        return self._report(name)[1]

    @property
    def alerts(self) -> list[str] | None:
        """All that are raised, in the older event or in its successors; None if none was told."""
        told = [self.value(name) for name in ("alert", "alarms", "battery_alerts")]
        # The battery's alerts come only when they change, and say nothing of the others.
        if told[0] is None and told[1] is None and not told[2]:
            return None
        return sorted({OLDER_NAMES.get(name, name) for names in told for name in names or ()})

    def _report(self, name: str) -> tuple[Any, float]:
        stand_in = self._newest.get(STAND_INS.get(name, name), (None, -math.inf))
        return self._newest.get(name, stand_in)
