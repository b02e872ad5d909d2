"""Emulated flight control of PX4 and ArduCopter: modes, responses to setpoints, and failsafes.

The response to a setpoint and to a stopped stream is tested against recordings of real firmware,
each flying its own simulated quadrotor. The position, height and yaw loops are our own. Nothing
here reads a clock. Vectors are in the local frame, with y to the west and z up.
"""

import cmath
import math
from abc import ABC, abstractmethod
from collections import deque
from typing import ClassVar, NamedTuple

from pymavlink.dialects.v20 import ardupilotmega as mavlink
from pymavlink.quaternion import QuaternionBase

from flight.attitude import acceleration_of, tilt_for
from flight.conventions import GRAVITY_M_S2, Planar
from flight.vehicles.mavlink.autopilots import ArduCopter, Px4, px4_mode
from flight.vehicles.mavlink.link import Message
from flight.vehicles.plants import Airframe, Plant

POSITION_GAIN_PER_S, VELOCITY_GAIN_PER_S, MAX_ACCELERATION_M_S2 = 1.0, 2.0, 5.0
# The integrator of the velocity loop, which holds a place in wind.
INTEGRAL_GAIN_PER_S2, MAX_INTEGRAL_M_S2 = 0.5, 2.0
MAX_CLIMB_M_S, LANDING_M_S, CLIMB_LAG_S, YAW_GAIN_PER_S = 1.5, 0.5, 0.2, 3.0
HOVER_THRUST = 0.5
DISARM_AFTER_S = 1.0
IGNORE_XY, IGNORE_Z = (
    mavlink.POSITION_TARGET_TYPEMASK_X_IGNORE,
    mavlink.POSITION_TARGET_TYPEMASK_Z_IGNORE,
)
IGNORE_VELOCITY = mavlink.POSITION_TARGET_TYPEMASK_VX_IGNORE
IGNORE_THRUST = mavlink.ATTITUDE_TARGET_TYPEMASK_THROTTLE_IGNORE


class Setpoint(NamedTuple):
    """Horizontal, vertical and yaw targets. The default brakes and keeps the height.

    Within each group of fields, the first that is not None applies.
    """

    position_m: Planar | None = None
    acceleration_m_s2: Planar | None = None
    velocity_m_s: Planar = 0j

    thrust: float | None = None
    height_m: float | None = None
    climb_m_s: float = 0.0

    yaw_rad: float | None = None


def _from_attitude(target: Message) -> Setpoint:
    length = math.hypot(*target.q) or 1.0
    roll, pitch, yaw = QuaternionBase([part / length for part in target.q]).euler.tolist()
    acceleration_m_s2 = acceleration_of(roll, -pitch) * cmath.rect(1, -yaw)
    return Setpoint(acceleration_m_s2=acceleration_m_s2, yaw_rad=-yaw)


class FlightController(ABC):
    """The firmware and its airframe. Give it each message, and then call `advance`."""

    kind: ClassVar[int]
    plant: ClassVar[Plant]
    pilot_mode: ClassVar[int]
    external_mode: ClassVar[int]
    land_mode: ClassVar[int]
    return_mode: ClassVar[int]
    default_parameters: ClassVar[dict[str, float]]
    """The factory values, except where preflight requires others."""
    default_rates_hz: ClassVar[dict[str, float]]
    """The rates of the messages that it sends unasked."""

    def __init__(self, parameters: dict[str, float], heading_rad: float) -> None:
        self.parameters = self.default_parameters | parameters
        self.airframe = Airframe(self.plant, 0.0, heading_rad)
        self.now_s = self.climb_m_s = self.yaw_rate_rad_s = 0.0
        self.armed = self.other_failsafe = self.has_radio = False
        self.has_global_position = True
        self.chosen_mode = self.pilot_mode
        # The position estimate minus the true position. A reset changes it.
        self.offset_m = 0j
        self._setpoint, self._setpoint_s = Setpoint(), -math.inf
        self._held: Setpoint | None = None
        self._integral_m_s2 = 0j
        self._tilts: deque[tuple[float, tuple[float, float]]] = deque([(0.0, (0.0, 0.0))])
        self._touchdown_s: float | None = None

    @property
    def mode(self) -> int:
        """The mode that it flies in."""
        return self.chosen_mode

    @property
    @abstractmethod
    def in_failsafe(self) -> bool:
        """Whether it is handling a fault."""

    @property
    def on_ground(self) -> bool:
        """Whether it is on the ground."""
        return self.airframe.height_m <= 0

    @abstractmethod
    def handle_message(self, message: Message) -> None:
        """Take a setpoint or a heartbeat."""

    @abstractmethod
    def mode_of(self, command: Message) -> int:
        """Return the mode that a DO_SET_MODE names."""

    def set_mode(self, mode: int) -> bool:
        """Switch as a pilot or a command does. Return whether that is accepted."""
        if mode != self.chosen_mode:
            self.chosen_mode, self._held = mode, None
        return True

    def arm(self) -> bool:
        """Try to arm, and return whether it is armed."""
        self.armed = self.armed or not self.in_failsafe
        return self.armed

    def take_off(self, height_m: float) -> bool:
        """Climb straight up to a height. Return whether it is armed, and so will climb."""
        self._held = Setpoint(self.airframe.position_m + self.offset_m, height_m=height_m)
        return self.armed

    def reset_position(self, step_m: Planar) -> None:
        """Shift the position estimate. Its own targets shift too, but a client's do not."""
        self.offset_m, self._held = self.offset_m + step_m, None

    def advance(self, dt: float, wind_m_s: Planar, gain: float) -> None:
        """Fly for `dt` seconds."""
        self.now_s += dt
        airframe, setpoint = self.airframe, self._active_setpoint()
        self._move_vertically(setpoint, dt)
        if self.on_ground:
            airframe.velocity_m_s, airframe.roll_rad, airframe.pitch_rad = 0j, 0.0, 0.0
            return
        yaw_rad = airframe.heading_rad
        wanted_rad = yaw_rad if setpoint.yaw_rad is None else setpoint.yaw_rad
        self.yaw_rate_rad_s = YAW_GAIN_PER_S * math.remainder(wanted_rad - yaw_rad, math.tau)
        airframe.heading_rad += dt * self.yaw_rate_rad_s
        tilt = tilt_for(self._acceleration_m_s2(setpoint, dt) * cmath.rect(1, -yaw_rad))
        self._tilts.append((self.now_s + self.plant.delay_s, tilt))
        while len(self._tilts) > 1 and self._tilts[1][0] <= self.now_s + dt / 2:
            self._tilts.popleft()
        roll_rad, pitch_rad = (gain * self.plant.gain * angle for angle in self._tilts[0][1])
        airframe.advance(roll_rad, pitch_rad, wind_m_s, dt)

    def _active_setpoint(self) -> Setpoint:
        if self.mode == self.land_mode:
            return Setpoint(climb_m_s=-LANDING_M_S)
        if self.mode == self.return_mode:
            is_home = abs(self.airframe.position_m) < 0.3
            return Setpoint(self.offset_m, climb_m_s=-LANDING_M_S * is_home)
        if self.mode == self.external_mode and not self._held:
            return self._setpoint
        if not self._held and not self.on_ground and abs(self.airframe.velocity_m_s) < 0.1:
            self._held = Setpoint(self.airframe.position_m + self.offset_m)
        return self._held or Setpoint()

    def _follow(self, setpoint: Setpoint) -> None:
        self._setpoint_s = self.now_s
        if self.mode == self.external_mode:
            self._setpoint, self._held = setpoint, None

    def _acceleration_m_s2(self, setpoint: Setpoint, dt: float) -> Planar:
        if setpoint.position_m is None and setpoint.acceleration_m_s2 is not None:
            return setpoint.acceleration_m_s2
        wanted_m_s, airframe = setpoint.velocity_m_s, self.airframe
        if setpoint.position_m is not None:
            error_m = setpoint.position_m - airframe.position_m - self.offset_m
            wanted_m_s = POSITION_GAIN_PER_S * error_m
        error_m_s = wanted_m_s - airframe.velocity_m_s
        self._integral_m_s2 = _limit_norm(
            self._integral_m_s2 + dt * INTEGRAL_GAIN_PER_S2 * error_m_s, MAX_INTEGRAL_M_S2
        )
        return _limit_norm(
            VELOCITY_GAIN_PER_S * error_m_s + self._integral_m_s2, MAX_ACCELERATION_M_S2
        )

    def _move_vertically(self, setpoint: Setpoint, dt: float) -> None:
        airframe, was_flying = self.airframe, not self.on_ground
        thrust = setpoint.thrust if self.armed else 0.0
        if thrust is not None:
            lift = (
                thrust / HOVER_THRUST * math.cos(airframe.roll_rad) * math.cos(airframe.pitch_rad)
            )
            self.climb_m_s += dt * (
                GRAVITY_M_S2 * (lift - 1) - self.plant.drag_per_s * self.climb_m_s
            )
        else:
            wanted_m_s = setpoint.climb_m_s
            if setpoint.height_m is not None:
                wanted_m_s = POSITION_GAIN_PER_S * (setpoint.height_m - airframe.height_m)
            wanted_m_s = max(-MAX_CLIMB_M_S, min(MAX_CLIMB_M_S, wanted_m_s))
            self.climb_m_s += dt * (wanted_m_s - self.climb_m_s) / CLIMB_LAG_S
        airframe.height_m = max(0.0, airframe.height_m + dt * self.climb_m_s)
        if not self.on_ground:
            self._touchdown_s = None
            return
        self.climb_m_s = 0.0
        if self._touchdown_s is None and (was_flying or self.mode == self.land_mode):
            self._touchdown_s = self.now_s
        if self._touchdown_s is not None and self.now_s - self._touchdown_s > DISARM_AFTER_S:
            self.armed, self._touchdown_s = False, None


def _limit_norm(vector: Planar, limit: float) -> Planar:
    return vector * limit / max(limit, abs(vector))


def _from_position_target(target: Message) -> Setpoint:
    mask = target.type_mask
    return Setpoint(
        position_m=None if mask & IGNORE_XY else complex(target.x, -target.y),
        acceleration_m_s2=complex(target.afx, -target.afy) if mask & IGNORE_VELOCITY else None,
        velocity_m_s=complex(target.vx, -target.vy),
        height_m=None if mask & IGNORE_Z else -target.z,
        climb_m_s=-target.vz,
        yaw_rad=None if mask & mavlink.POSITION_TARGET_TYPEMASK_YAW_IGNORE else -target.yaw,
    )


class EmulatedPx4(FlightController):
    """PX4. A failsafe overrides the chosen mode only while its cause lasts."""

    # Measured on real firmware, after its setpoints stopped with no radio connected.
    BLIND_DESCENT_M_S = 0.65

    kind = mavlink.MAV_AUTOPILOT_PX4
    # Gain, lag and delay were identified from one flight of PX4 1.16 on its SIH quadrotor. No fit
    # of the drag is on record.
    plant = Plant(gain=0.99, lag_s=0.16, delay_s=0.11, drag_per_s=1.0)
    pilot_mode, external_mode, land_mode = Px4.HOLD, Px4.OFFBOARD, Px4.LAND
    return_mode = Px4.RETURN
    default_parameters: ClassVar = {
        "COM_OBL_RC_ACT": 5,
        "COM_OF_LOSS_T": 0.3,
        "SYS_HITL": 0,
        "MPC_TILTMAX_AIR": 45.0,
        **{
            f"MC_{axis}{name}": value
            for axis in ("ROLL", "PITCH")
            for name, value in {
                **{"_P": 6.5, "RATE_K": 1.0, "RATE_P": 0.15, "RATE_I": 0.2, "RATE_D": 0.003},
                **{"RATE_FF": 0.0, "RATE_MAX": 220.0},
            }.items()
        },
    }
    default_rates_hz: ClassVar = {
        **{"HEARTBEAT": 1, "ATTITUDE": 100, "LOCAL_POSITION_NED": 30},
        **{"SYS_STATUS": 5, "EXTENDED_SYS_STATE": 5, "ESTIMATOR_STATUS": 1},
    }

    @property
    def _has_stream(self) -> bool:
        return self.now_s - self._setpoint_s < self.parameters["COM_OF_LOSS_T"]

    @property
    def _lost_stream(self) -> bool:
        return self.armed and self.chosen_mode == Px4.OFFBOARD and not self._has_stream

    @property
    def in_failsafe(self) -> bool:
        """Whether it is handling a fault."""
        return self.other_failsafe or self._lost_stream

    @property
    def mode(self) -> int:
        """The mode that it flies in."""
        if self.other_failsafe:
            return Px4.RETURN
        if not self._lost_stream:
            return self.chosen_mode
        return Px4.HOLD if self.parameters["COM_OBL_RC_ACT"] == Px4.ACTION_HOLD else Px4.POSITION

    def handle_message(self, message: Message) -> None:
        """Take a setpoint. An attitude's thrust is raw, and zero if the mask ignores it."""
        if message.get_type() == "SET_POSITION_TARGET_LOCAL_NED":
            self._follow(_from_position_target(message))
        elif message.get_type() == "SET_ATTITUDE_TARGET":
            thrust = 0.0 if message.type_mask & IGNORE_THRUST else message.thrust
            self._follow(_from_attitude(message)._replace(thrust=thrust))

    def mode_of(self, command: Message) -> int:
        """Return the mode that a DO_SET_MODE names."""
        return px4_mode(int(command.param2), int(command.param3))

    def set_mode(self, mode: int) -> bool:
        """Switch mode. While disarmed, it accepts Offboard mode even without setpoints."""
        lacks_stream = mode == Px4.OFFBOARD and not self._has_stream
        return not (self.armed and lacks_stream) and super().set_mode(mode)

    def arm(self) -> bool:
        """Try to arm. In Offboard mode, that needs a stream of setpoints."""
        return (self.chosen_mode != Px4.OFFBOARD or self._has_stream) and super().arm()

    def _active_setpoint(self) -> Setpoint:
        can_hold = {Px4.HOLD: self.has_global_position, Px4.POSITION: self.has_radio}
        if self._lost_stream and not can_hold.get(self.mode, True):
            return Setpoint(acceleration_m_s2=0j, climb_m_s=-self.BLIND_DESCENT_M_S)
        return super()._active_setpoint()


class EmulatedCopter(FlightController):
    """ArduCopter. A failsafe changes the mode, which stays changed when the cause is gone."""

    # Real firmware braked for a quaternion of length 1.01. Its exact limit was not measured.
    UNIT_LENGTH_TOLERANCE = 1e-3

    kind = mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA
    # Gain, lag and delay were identified from one flight of ArduCopter 4.7.0-dev in its own
    # simulator. The drag is tested against the drift in a recording.
    plant = Plant(gain=1.01, lag_s=0.15, delay_s=0.03, drag_per_s=0.33)
    pilot_mode, external_mode, land_mode = ArduCopter.LOITER, ArduCopter.GUIDED, ArduCopter.LAND
    return_mode = ArduCopter.RTL
    default_parameters: ClassVar = {
        **{"GUID_TIMEOUT": 0.3, "FS_GCS_ENABLE": 7, "FS_GCS_TIMEOUT": 0.5},
        **{"GUID_OPTIONS": 0, "FS_OPTIONS": 16, "MAV_GCS_SYSID": 255, "SIM_SPEEDUP": 1.0},
        **{"ATC_INPUT_TC": 0.15, "ATC_RATE_FF_ENAB": 1},
        **{"ATC_ACCEL_R_MAX": 110000.0, "ATC_ACCEL_P_MAX": 110000.0},
        **{f"ATC_ANG_{axis}_P": 4.5 for axis in ("RLL", "PIT")},
        **{
            f"ATC_RAT_{axis}_{name}": value
            for axis in ("RLL", "PIT")
            for name, value in {"P": 0.135, "I": 0.135, "D": 0.0036, "FF": 0.0}.items()
        },
    }
    default_rates_hz: ClassVar = {"HEARTBEAT": 1}

    def __init__(self, parameters: dict[str, float], heading_rad: float) -> None:
        super().__init__(parameters, heading_rad)
        self._gcs_heartbeat_s = math.inf
        self._lost_gcs = False

    @property
    def in_failsafe(self) -> bool:
        """Whether it is handling a fault."""
        return self.other_failsafe or self._lost_gcs

    def handle_message(self, message: Message) -> None:
        """Take a setpoint or a ground station's heartbeat. An invalid setpoint makes it brake."""
        kind = message.get_type()
        if kind == "HEARTBEAT" and message.get_srcSystem() == self.parameters["MAV_GCS_SYSID"]:
            self._gcs_heartbeat_s = self.now_s
        elif kind == "SET_POSITION_TARGET_LOCAL_NED":
            # It cannot mix a height with a horizontal acceleration.
            is_mixed = bool(message.type_mask & IGNORE_XY) != bool(message.type_mask & IGNORE_Z)
            self._follow(Setpoint() if is_mixed else _from_position_target(message))
        elif kind == "SET_ATTITUDE_TARGET":
            self._follow(self._attitude_setpoint(message))

    def mode_of(self, command: Message) -> int:
        """Return the mode that a DO_SET_MODE names."""
        return int(command.param2)

    def set_mode(self, mode: int) -> bool:
        """Switch mode. Guided mode begins by braking."""
        if mode != self.chosen_mode:
            self._setpoint = Setpoint()
        return super().set_mode(mode)

    def advance(self, dt: float, wind_m_s: Planar, gain: float) -> None:
        """Fly for `dt` seconds, and run the failsafe for a lost ground station."""
        is_silent = self.now_s - self._gcs_heartbeat_s > self.parameters["FS_GCS_TIMEOUT"]
        action, was_lost = self.parameters["FS_GCS_ENABLE"], self._lost_gcs
        self._lost_gcs = bool(action) and is_silent
        leaves_pilot = int(self.parameters["FS_OPTIONS"]) & ArduCopter.CONTINUE_IF_PILOT_FLIES
        is_exempt = not self.armed or (leaves_pilot and self.mode in ArduCopter.PILOTED_MODES)
        if self._lost_gcs and not was_lost and not is_exempt:
            self.set_mode(ArduCopter.BRAKE if action == ArduCopter.ACTION_BRAKE else ArduCopter.RTL)
        super().advance(dt, wind_m_s, gain)

    def _attitude_setpoint(self, target: Message) -> Setpoint:
        is_unit = abs(math.hypot(*target.q) ** 2 - 1) < self.UNIT_LENGTH_TOLERANCE
        if target.type_mask & IGNORE_THRUST or not is_unit:
            return Setpoint()
        if int(self.parameters["GUID_OPTIONS"]) & ArduCopter.THRUST_IS_RAW:
            return _from_attitude(target)._replace(thrust=target.thrust)
        return _from_attitude(target)._replace(climb_m_s=(2 * target.thrust - 1) * MAX_CLIMB_M_S)

    def _active_setpoint(self) -> Setpoint:
        setpoint = super()._active_setpoint()
        is_late = self.now_s - self._setpoint_s > self.parameters["GUID_TIMEOUT"]
        if is_late and setpoint.position_m is None and setpoint.acceleration_m_s2 is not None:
            return Setpoint(acceleration_m_s2=0j)
        return setpoint
