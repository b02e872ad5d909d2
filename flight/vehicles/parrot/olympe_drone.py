"""The one place that touches Olympe and its private API. Written for version 7.7.5."""

import ctypes
import hashlib
import json
import math
import socket
import struct
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from ipaddress import IPv4Address
from operator import itemgetter
from typing import Any

import olympe
import olympe_deps
from olympe.arsdkng.controller import ControllerBase
from olympe.arsdkng.discovery import DiscoveryNetRaw
from olympe.messages import alarms, battery, rth
from olympe.messages.ardrone3 import (
    GPSSettings,
    GPSSettingsState,
    Piloting,
    PilotingSettings,
    PilotingSettingsState,
    PilotingState,
    SpeedSettings,
    SpeedSettingsState,
)
from olympe.messages.common import CalibrationState, Common, CommonState, SettingsState

from flight.vehicles.parrot import protocol

# --------------------------------------------------------------------------------------------------
# What a drone has said of itself, by our names, whichever of Parrot's events it came in.
# --------------------------------------------------------------------------------------------------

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


# --------------------------------------------------------------------------------------------------
# The one place that touches Olympe's private API. Written for version 7.7.5.
# --------------------------------------------------------------------------------------------------

# Over a poor link the drone's states take long. Giving up sooner would only start its hold.
STATES_TIMEOUT_S = 120.0
OLYMPES_PORT = 9988
GOODBYES, GOODBYE_S = 3, 0.02
RELIABLY, AT_ONCE = (
    olympe_deps.ARSDK_CMD_BUFFER_TYPE_ACK,
    olympe_deps.ARSDK_CMD_BUFFER_TYPE_NON_ACK,
)

# The command that sets each, and its argument.
SETTERS = {
    "max_tilt_deg": (PilotingSettings.MaxTilt, "current"),
    "max_tilt_rate_deg_s": (SpeedSettings.MaxPitchRollRotationSpeed, "current"),
    "max_climb_m_s": (SpeedSettings.MaxVerticalSpeed, "current"),
    "max_turn_deg_s": (SpeedSettings.MaxRotationSpeed, "current"),
    "banked_turn": (PilotingSettings.BankedTurn, "value"),
    "return_home_delay_s": (GPSSettings.ReturnHomeDelay, "delay"),
    "auto_return_home": (rth.set_auto_trigger_mode, "mode"),
}

olympe.log.update_config(
    {"loggers": {"olympe": {"level": "CRITICAL"}, "ulog": {"level": "CRITICAL"}}}
)

_IGNORE_STATUS = olympe_deps.arsdk_cmd_itf_cmd_send_status_cb_t(lambda *_: None)


def _full_id(ids: protocol.Ids) -> int:
    project, category, command = ids
    return project << 24 | category << 16 | command


class _Controller(ControllerBase):  # type: ignore[misc]
    """The bare controller: `olympe.Drone` adds media and mission clients that we do not need."""

    def __init__(self, address: str, port: int) -> None:
        super().__init__(address)
        self._port = port
        self.ended = self.refused = False
        self.session: dict[str, int] | None = None
        self.heard_s = time.monotonic()
        self.heard_s_by_id: dict[int, float] = {}
        self.reports = Reports()
        self._d2c_port = 0
        self._backend._socket_cb = self._note_socket

    def _create_backend(self, name: Any, _oldest: int, _newest: int, **options: Any) -> None:
        # A drone picks the highest version on offer, and the rescue must speak that of the session.
        # Olympe passes over the versions that its constructor is given.
        super()._create_backend(name, protocol.VERSION, protocol.VERSION, **options)

    async def _async_discover_device(self, deadline: float) -> tuple[Any, Any]:
        # Declared as an ANAFI 4K, the drone is spared the queries that only later ones can answer.
        await self._backend.ready()
        discovery = DiscoveryNetRaw(
            self._backend,
            ip_addr=self._ip_addr,
            port=self._port,
            device_type=olympe_deps.ARSDK_DEVICE_TYPE_ANAFI4K,
            check_port=False,
        )
        return await discovery.async_get_device(), discovery

    def _note_socket(self, _backend: Any, descriptor: int, kind: int, _user_data: Any) -> None:
        if kind == olympe_deps.ARSDK_SOCKET_KIND_COMMAND:
            with socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_DGRAM) as copy:
                self._d2c_port = copy.getsockname()[1]

    def _connected_cb(self, device: Any, info: Any, user_data: Any) -> None:
        reply = json.loads(olympe_deps.string_cast(info.contents.json))
        self.heard_s = time.monotonic()
        self.session = {"c2d_port": int(reply["c2d_port"]), "d2c_port": self._d2c_port}
        super()._connected_cb(device, info, user_data)

    def _canceled_cb(self, device: Any, info: Any, reason: int, user_data: Any) -> None:
        self.refused = reason == olympe_deps.ARSDK_CONN_CANCEL_REASON_REJECTED
        self.ended = True
        super()._canceled_cb(device, info, reason, user_data)

    def _synchronize_clock(self) -> None:
        # Olympe raises if it cannot name the computer's time zone. The clock only dates videos.
        with suppress(KeyError, ValueError):
            super()._synchronize_clock()

    async def _send_states_settings_cmd(self, command: Any) -> Any:
        command.set_timeout(STATES_TIMEOUT_S)
        return await super()._send_states_settings_cmd(command)

    def _recv_cmd_cb(self, interface: Any, command: Any, user_data: Any) -> None:
        self.heard_s = time.monotonic()
        super()._recv_cmd_cb(interface, command, user_data)
        self.reports.take(command.contents.id, self.get_state, self.heard_s)
        self.heard_s_by_id[command.contents.id] = self.heard_s

    def send_message(self, message: Any, arguments: dict[str, float], buffer_type: int) -> None:
        """Send a command that Olympe knows, from its thread.

        Olympe's own way never frees a command, which adds up to 65 MB an hour. It also drops
        Emergency, having no queue for its high-priority buffer.
        """
        library = olympe_deps._libraries["libarsdk.so"]
        description = olympe_deps.struct_arsdk_cmd_desc.in_dll(library, message.g_arsdk_cmd_desc)
        command, values = olympe_deps.struct_arsdk_cmd(), message._encode_args(arguments)
        olympe_deps.arsdk_cmd_enc_argv(
            ctypes.pointer(command), ctypes.pointer(description), len(values), values
        )
        self._send_and_free(command, buffer_type)

    def send_bytes(self, ids: protocol.Ids, arguments: bytes, buffer_type: int) -> None:
        """Send a command that Olympe has dropped along with the Bebop, from its thread."""
        payload = protocol.COMMAND.pack(*ids) + arguments
        command = olympe_deps.struct_arsdk_cmd()
        command.buf = olympe_deps.pomp_buffer_new_with_data(payload, len(payload))
        olympe_deps.arsdk_cmd_dec_header(ctypes.pointer(command))
        self._send_and_free(command, buffer_type)

    def _send_and_free(self, command: Any, buffer_type: int) -> None:
        command.buffer_type = buffer_type
        if self._cmd_itf is not None:
            pointer = ctypes.pointer(command)
            olympe_deps.arsdk_cmd_itf_send(self._cmd_itf, pointer, _IGNORE_STATUS, None)
        olympe_deps.pomp_buffer_unref(command.buf)


class OlympeDrone:
    """One attempt to connect, and then that connection. Only `close` waits for anything."""

    def __init__(self, address: str, port: int) -> None:
        self._placeholder = socket.socket(type=socket.SOCK_DGRAM)
        if IPv4Address(address).is_loopback:
            # With its usual port taken, Olympe takes a free one. Otherwise one emulator would go on
            # sending to the next controller of another.
            self._placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
            with suppress(OSError):
                self._placeholder.bind((address, OLYMPES_PORT))
        self._controller = _Controller(address, port)
        self.reports = self._controller.reports
        self._controller.async_connect(timeout=STATES_TIMEOUT_S)
        self._sequence = 0

    @property
    def session(self) -> dict[str, int] | None:
        """The UDP ports, once the drone has accepted the handshake."""
        return self._controller.session

    @property
    def ended(self) -> bool:
        """Whether the handshake has failed."""
        return self._controller.ended

    @property
    def refused(self) -> bool:
        """Whether the drone has turned the handshake down."""
        return self._controller.refused

    @property
    def connected(self) -> bool:
        """Whether Olympe has a connection that has carried an event. It is slow to give one up."""
        return bool(self._controller.connected and self._controller.heard_s_by_id)

    @property
    def silence_s(self) -> float:
        """The time since the last event, or else since the handshake or the start."""
        return time.monotonic() - self._controller.heard_s

    @property
    def all_states_s(self) -> float:
        """When the drone last finished telling all its states; −∞ until its settings came too."""
        if self._heard_s(SettingsState.AllSettingsChanged.id) == -math.inf:
            return -math.inf
        return self._heard_s(CommonState.AllStatesChanged.id)

    @property
    def features(self) -> set[int]:
        """The ids of the features that its events have belonged to."""
        return {message_id >> 24 for message_id in list(self._controller.heard_s_by_id)}

    def describe(self) -> dict[str, Any]:
        """Return what the drone last said of itself. Its serial number goes no further."""
        reports = self.reports
        told = {name: reports.value(name) for name in EVENTS}
        parts = told.pop("serial_high"), told.pop("serial_low")
        serial = "" if None in parts else "".join(parts)
        return told | {
            "alerts": reports.alerts,
            "serial_sha256": hashlib.sha256(serial.encode()).hexdigest() if serial else None,
            "altitude_s": reports.time_s("altitude_m"),
            "attitude_s": reports.time_s("roll_rad"),
            "trimmed_s": self._heard_s(_full_id(protocol.FLAT_TRIM_CHANGED)),
        }

    def ask_for_setting(self, name: str, value: float) -> None:
        """Send one of `SETTERS`. `reports` tells what the drone made of it."""
        message, argument = SETTERS[name]
        self._send(message, RELIABLY, **{argument: value})

    def ask_for_all_states(self) -> None:
        """Have the drone tell its states again."""
        self._send(Common.AllStates, RELIABLY)

    def flat_trim(self) -> None:
        """Tell the drone that it stands level."""
        self._send_bytes(protocol.FLAT_TRIM, b"", RELIABLY)

    def handle(self, handling: int) -> None:
        """Have the emulator's person do something with the drone."""
        self._send_bytes(protocol.HANDLE, struct.pack("B", handling), RELIABLY)

    def pilot(self, flag: int, roll: int, pitch: int, yaw: int, gaz: int) -> None:
        """Send one PCMD. With flag 0 the drone ignores roll and pitch, brakes, and hovers."""
        self._sequence = (self._sequence + 1) % 256
        stamp = self._sequence << 24 | int(1e3 * time.monotonic()) & 0xFFFFFF
        self._send(
            Piloting.PCMD,
            AT_ONCE,
            flag=flag,
            roll=roll,
            pitch=pitch,
            yaw=yaw,
            gaz=gaz,
            timestampAndSeqNum=stamp,
        )

    def take_off(self) -> None:
        """Start the motors and take off."""
        self._send(Piloting.TakeOff, RELIABLY)

    def land(self) -> None:
        """Start to land."""
        self._send(Piloting.Landing, RELIABLY)

    def cut_motors(self, reliably: bool) -> None:
        """Stop the motors, and let the drone fall. A reliable command waits behind all others."""
        self._send(Piloting.Emergency, RELIABLY if reliably else AT_ONCE)

    def say_goodbye(self) -> None:
        """Tell the drone that it is free for another controller. It may pay no heed."""
        if self.connected:
            for buffer_type in (*[AT_ONCE] * GOODBYES, RELIABLY):
                self._send_bytes(protocol.DISCONNECT, b"", buffer_type)
                time.sleep(GOODBYE_S)

    def close(self) -> None:
        """Free the ports. The drone learns nothing of it, and keeps the session."""
        self._controller.destroy()
        self._placeholder.close()

    def _send(self, message: Any, buffer_type: int, **arguments: float) -> None:
        if (controller := self._controller).connected:
            run_async = controller._thread_loop.run_async
            run_async(controller.send_message, message, arguments, buffer_type)

    def _send_bytes(self, ids: protocol.Ids, arguments: bytes, buffer_type: int) -> None:
        if (controller := self._controller).connected:
            controller._thread_loop.run_async(controller.send_bytes, ids, arguments, buffer_type)

    def _heard_s(self, message_id: int) -> float:
        return self._controller.heard_s_by_id.get(message_id, -math.inf)
