"""A Parrot drone's telemetry and commands, through Parrot's library Olympe.

This is the only module that imports Olympe. It uses private parts of version 7.7.5, so check it
again before upgrading.
"""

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
# Telemetry
# --------------------------------------------------------------------------------------------------

# An event's arguments; for an event that makes up a list, each item's.
Arguments = Mapping[Any, Any]
# The latitude that a drone reports without a GPS fix.
NO_LATITUDE = 500
# Maps an ANAFI's names for alerts to those of the older event AlertStateChanged.
LEGACY_ALERT_NAMES = {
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


# Our name for each value: Parrot's event, and the argument or function that extracts the value.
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
# Parrot has deprecated the altitude and GPS-fix events, but only later drones send their
# successors. If one of the two never arrives, this other value is used in its place.
FALLBACKS = {"altitude_m": "above_ground_m", "gps_fix": "has_location"}
NAMES_BY_ID = {
    event.id: [name for name, (other, _) in EVENTS.items() if other.id == event.id]
    for event, _ in EVENTS.values()
}


class Reports:
    """The newest value of each of `EVENTS`, and when it arrived.

    Olympe's thread calls `take`, and any other thread may read.
    """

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
        """Return the newest value of one of `EVENTS`, or None if none has arrived."""
        return self._report(name)[0]

    def time_s(self, name: str) -> float:
        """Return when that value arrived, or −∞."""
        return self._report(name)[1]

    @property
    def alerts(self) -> list[str] | None:
        """The active alerts of all three alert events, or None if they have not been reported."""
        reported = [self.value(name) for name in ("alert", "alarms", "battery_alerts")]
        # The battery's alerts come only when they change, and say nothing of the others.
        if reported[0] is None and reported[1] is None and not reported[2]:
            return None
        return sorted(
            {LEGACY_ALERT_NAMES.get(name, name) for names in reported for name in names or ()}
        )

    def _report(self, name: str) -> tuple[Any, float]:
        fallback = self._newest.get(FALLBACKS.get(name, name), (None, -math.inf))
        return self._newest.get(name, fallback)


# --------------------------------------------------------------------------------------------------
# Connection and commands
# --------------------------------------------------------------------------------------------------

# Over a poor link, the drone's states take long to arrive. Giving up sooner would not help: the
# drone would refuse the next attempt until it has dropped this session.
STATES_TIMEOUT_S = 120.0
OLYMPE_PORT = 9988
DISCONNECT_REPEATS, DISCONNECT_INTERVAL_S = 3, 0.02
ACKNOWLEDGED, UNACKNOWLEDGED = (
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
        # Olympe ignores the versions given to its constructor, so they are forced here.
        super()._create_backend(name, protocol.VERSION, protocol.VERSION, **options)

    async def _async_discover_device(self, deadline: float) -> tuple[Any, Any]:
        # Declaring an ANAFI 4K keeps Olympe from sending queries that only later drones answer.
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
        """Send a command that Olympe defines. Call this from Olympe's thread.

        Olympe's own sender never frees a command, which leaks 65 MB an hour. It also drops
        Emergency, since it has no queue for the high-priority buffer.
        """
        library = olympe_deps._libraries["libarsdk.so"]
        description = olympe_deps.struct_arsdk_cmd_desc.in_dll(library, message.g_arsdk_cmd_desc)
        command, values = olympe_deps.struct_arsdk_cmd(), message._encode_args(arguments)
        olympe_deps.arsdk_cmd_enc_argv(
            ctypes.pointer(command), ctypes.pointer(description), len(values), values
        )
        self._send_and_free(command, buffer_type)

    def send_bytes(self, ids: protocol.Ids, arguments: bytes, buffer_type: int) -> None:
        """Send a command that Olympe lacks, such as FlatTrim. Call this from Olympe's thread."""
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
    """One connection attempt, and the connection that results from it.

    Only `send_disconnect` and `close` block.
    """

    def __init__(self, address: str, port: int) -> None:
        self._placeholder = socket.socket(type=socket.SOCK_DGRAM)
        if IPv4Address(address).is_loopback:
            # Occupy Olympe's usual port, so that it takes a free one. Otherwise an emulator could
            # keep sending to that port while another emulator's controller uses it.
            self._placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
            with suppress(OSError):
                self._placeholder.bind((address, OLYMPE_PORT))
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
        """Whether Olympe is connected and has received an event. It notices a lost link late."""
        return bool(self._controller.connected and self._controller.heard_s_by_id)

    @property
    def silence_s(self) -> float:
        """The time since the last event, or else since the handshake or the start."""
        return time.monotonic() - self._controller.heard_s

    @property
    def all_states_s(self) -> float:
        """When the drone last finished sending all its states; −∞ until its settings came too."""
        if self._heard_s(SettingsState.AllSettingsChanged.id) == -math.inf:
            return -math.inf
        return self._heard_s(CommonState.AllStatesChanged.id)

    @property
    def features(self) -> set[int]:
        """The ids of the ARSDK features from which the drone has sent events."""
        return {message_id >> 24 for message_id in list(self._controller.heard_s_by_id)}

    def describe(self) -> dict[str, Any]:
        """Return the drone's newest reports. The serial number is replaced by its SHA-256."""
        reports = self.reports
        reported = {name: reports.value(name) for name in EVENTS}
        parts = reported.pop("serial_high"), reported.pop("serial_low")
        serial = "" if None in parts else "".join(parts)
        return reported | {
            "alerts": reports.alerts,
            "serial_sha256": hashlib.sha256(serial.encode()).hexdigest() if serial else None,
            "altitude_s": reports.time_s("altitude_m"),
            "attitude_s": reports.time_s("roll_rad"),
            "trimmed_s": self._heard_s(_full_id(protocol.FLAT_TRIM_CHANGED)),
        }

    def ask_for_setting(self, name: str, value: float) -> None:
        """Send one of `SETTERS`. The value that the drone accepts appears in `reports`."""
        message, argument = SETTERS[name]
        self._send(message, ACKNOWLEDGED, **{argument: value})

    def ask_for_all_states(self) -> None:
        """Ask the drone to send all its states again."""
        self._send(Common.AllStates, ACKNOWLEDGED)

    def flat_trim(self) -> None:
        """Tell the drone that it stands level."""
        self._send_bytes(protocol.FLAT_TRIM, b"", ACKNOWLEDGED)

    def handle(self, handling: int) -> None:
        """Send a `Handling` to the emulator, which acts it out in place of a person."""
        self._send_bytes(protocol.HANDLE, struct.pack("B", handling), ACKNOWLEDGED)

    def pilot(self, flag: int, roll: int, pitch: int, yaw: int, gaz: int) -> None:
        """Send one PCMD. With flag 0 the drone ignores roll and pitch, brakes, and hovers."""
        self._sequence = (self._sequence + 1) % 256
        stamp = self._sequence << 24 | int(1e3 * time.monotonic()) & 0xFFFFFF
        self._send(
            Piloting.PCMD,
            UNACKNOWLEDGED,
            flag=flag,
            roll=roll,
            pitch=pitch,
            yaw=yaw,
            gaz=gaz,
            timestampAndSeqNum=stamp,
        )

    def take_off(self) -> None:
        """Start the motors and take off."""
        self._send(Piloting.TakeOff, ACKNOWLEDGED)

    def land(self) -> None:
        """Start to land."""
        self._send(Piloting.Landing, ACKNOWLEDGED)

    def cut_motors(self, reliably: bool) -> None:
        """Stop the motors, so that the drone falls.

        A command that is sent `reliably` is acknowledged, but queues behind earlier such commands.
        """
        self._send(Piloting.Emergency, ACKNOWLEDGED if reliably else UNACKNOWLEDGED)

    def send_disconnect(self) -> None:
        """Tell the drone that it is free for another controller. It may ignore that."""
        if self.connected:
            for buffer_type in (*[UNACKNOWLEDGED] * DISCONNECT_REPEATS, ACKNOWLEDGED):
                self._send_bytes(protocol.DISCONNECT, b"", buffer_type)
                time.sleep(DISCONNECT_INTERVAL_S)

    def close(self) -> None:
        """Free the ports. The drone is not notified, and keeps the session."""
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
