"""The one place that touches Olympe, and its private API. Written for version 7.7.5."""

import ctypes
import time
from typing import Any

import olympe
import olympe_deps
from olympe.arsdkng.controller import ControllerBase
from olympe.arsdkng.discovery import DiscoveryNetRaw
from olympe.messages.ardrone3 import (
    Piloting,
    PilotingSettings,
    PilotingSettingsState,
    PilotingState,
    SpeedSettings,
    SpeedSettingsState,
)
from olympe.messages.common import CommonState, SettingsState

CONNECT_TIMEOUT_S = 3.0
SETTING_TIMEOUT_S = 1.5
SETTINGS = {
    "max_tilt_deg": (PilotingSettings.MaxTilt, PilotingSettingsState.MaxTiltChanged),
    "max_climb_m_s": (SpeedSettings.MaxVerticalSpeed, SpeedSettingsState.MaxVerticalSpeedChanged),
    "max_turn_deg_s": (SpeedSettings.MaxRotationSpeed, SpeedSettingsState.MaxRotationSpeedChanged),
}

olympe.log.update_config(
    {"loggers": {"olympe": {"level": "CRITICAL"}, "ulog": {"level": "CRITICAL"}}}
)

_IGNORE_STATUS = olympe_deps.arsdk_cmd_itf_cmd_send_status_cb_t(lambda *_: None)


class _Controller(ControllerBase):  # type: ignore[misc]
    """The bare controller: `olympe.Drone` adds media and mission clients that a Bebop ignores."""

    port: int
    heard_s = 0.0

    async def _async_discover_device(self, deadline: float) -> tuple[Any, Any]:
        # Declared as an ANAFI, the drone is spared the queries that a Bebop cannot answer.
        await self._backend.ready()
        discovery = DiscoveryNetRaw(
            self._backend,
            ip_addr=self._ip_addr,
            port=self.port,
            device_type=olympe_deps.ARSDK_DEVICE_TYPE_ANAFI4K,
            check_port=False,
        )
        return await discovery.async_get_device(), discovery

    def _recv_cmd_cb(self, *arguments: Any) -> None:
        self.heard_s = time.monotonic()
        super()._recv_cmd_cb(*arguments)

    def send_now(self, message: Any, arguments: dict[str, int]) -> None:
        """Send a command, from Olympe's thread.

        Olympe's own way never frees a command, which adds up to 65 MB an hour. It also drops
        Emergency, having no queue for its high-priority buffer; here that is sent as acknowledged.
        """
        if self._cmd_itf is None:
            return
        library = olympe_deps._libraries["libarsdk.so"]
        description = olympe_deps.struct_arsdk_cmd_desc.in_dll(library, message.g_arsdk_cmd_desc)
        command, values = olympe_deps.struct_arsdk_cmd(), message._encode_args(arguments)
        pointer = ctypes.pointer(command)
        olympe_deps.arsdk_cmd_enc_argv(pointer, ctypes.pointer(description), len(values), values)
        if description.buffer_type == olympe_deps.ARSDK_CMD_BUFFER_TYPE_HIGH_PRIO:
            command.buffer_type = olympe_deps.ARSDK_CMD_BUFFER_TYPE_ACK
        olympe_deps.arsdk_cmd_itf_send(self._cmd_itf, pointer, _IGNORE_STATUS, None)
        olympe_deps.pomp_buffer_unref(command.buf)


class OlympeDrone:
    """One connection. After it has dropped, make a new one: Olympe would wait 5 s to reuse it."""

    def __init__(self, address: str, port: int) -> None:
        self._controller = _Controller(address)
        self._controller.port = port
        self._controller.connect(timeout=CONNECT_TIMEOUT_S)
        self._sequence = 0

    @property
    def connected(self) -> bool:
        """Whether Olympe still has the connection. It takes seconds to give one up."""
        return bool(self._controller.connected)

    @property
    def silence_s(self) -> float:
        """The time since the drone last sent an event."""
        return time.monotonic() - self._controller.heard_s

    @property
    def state(self) -> str | None:
        """The flying state, such as "landed" or "hovering"."""
        return getattr(self._last(PilotingState.FlyingStateChanged, "state"), "name", None)

    def describe(self) -> dict[str, Any]:
        """Return what the drone last said of itself."""
        return {
            "state": self.state,
            "battery_percent": self._last(CommonState.BatteryStateChanged, "percent"),
            "product": self._last(SettingsState.ProductNameChanged, "name"),
        } | {name: self._last(event, "current") for name, (_, event) in SETTINGS.items()}

    def configure(self, **values: float) -> None:
        """Ask for settings. `describe` tells what the drone made of them."""
        for name, value in values.items():
            self._controller(SETTINGS[name][0](float(value), _timeout=SETTING_TIMEOUT_S)).wait()

    def pilot(self, flag: int, roll: int, pitch: int, yaw: int, gaz: int) -> None:
        """Send one PCMD. With flag 0 the drone ignores roll and pitch, brakes, and hovers."""
        self._sequence = (self._sequence + 1) % 256
        stamp = self._sequence << 24 | int(1e3 * time.monotonic()) & 0xFFFFFF
        self._send(
            Piloting.PCMD,
            flag=flag,
            roll=roll,
            pitch=pitch,
            yaw=yaw,
            gaz=gaz,
            timestampAndSeqNum=stamp,
        )

    def take_off(self) -> None:
        """Start the motors and take off."""
        self._send(Piloting.TakeOff)

    def land(self) -> None:
        """Start to land."""
        self._send(Piloting.Landing)

    def cut_motors(self) -> None:
        """Stop the motors. The drone falls."""
        self._send(Piloting.Emergency)

    def close(self) -> None:
        """Drop the connection."""
        self._controller.destroy()

    def _send(self, message: Any, **arguments: int) -> None:
        if self.connected:
            self._controller._thread_loop.run_async(self._controller.send_now, message, arguments)

    def _last(self, event: Any, field: str) -> Any:
        try:
            return self._controller.get_state(event)[field]
        except (KeyError, RuntimeError, ValueError):
            return None
