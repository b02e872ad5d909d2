"""The modes, setpoints and parameters of PX4 and ArduCopter, and when we may command them.

Vectors are in the autopilot's local frame, but with y to the west and z up, as everywhere in
lipflight. They are converted to north, east and down as they are sent. GCS stands for ground
control station.
"""

import cmath
import hashlib
import math
import time
from abc import ABC, abstractmethod
from typing import NamedTuple

from pymavlink.dialects.v20 import ardupilotmega as mavlink
from pymavlink.quaternion import QuaternionBase

from flight.attitude import tilt_for
from flight.conventions import Planar
from flight.vehicles.mavlink.link import Link, Message

# --------------------------------------------------------------------------------------------------
# PX4 and ArduCopter
# --------------------------------------------------------------------------------------------------

# Masks of a position target, in which a set bit ignores its field. With the last one, real PX4
# follows the acceleration and holds its height. Real ArduCopter does not follow it.
POSITION_AND_YAW, VELOCITY_AND_YAW, ACCELERATION_HEIGHT_AND_YAW = 2552, 2503, 2363
IGNORE_BODY_RATES = 7
# ArduCopter reads an attitude target's thrust as a climb rate. Real firmware holds its height here.
HOLD_HEIGHT_THRUST = 0.5
# The estimator's status has the same bits on both autopilots.
NEEDED_ESTIMATES = {
    "attitude": mavlink.ESTIMATOR_ATTITUDE,
    "velocity": mavlink.ESTIMATOR_VELOCITY_HORIZ,
    "position": mavlink.ESTIMATOR_POS_HORIZ_REL | mavlink.ESTIMATOR_POS_HORIZ_ABS,
    "height": mavlink.ESTIMATOR_POS_VERT_ABS,
}
# The accepted range of the time for which the autopilot keeps its last setpoint. At their defaults,
# real PX4 kept its tilt for 1 s and real ArduCopter for 3 s. The minimum is just above MAX_GAP_S.
MIN_SETPOINT_TIMEOUT_S, MAX_SETPOINT_TIMEOUT_S = 0.3, 0.5
# The accepted range of the time for which ArduCopter drifts before its GCS failsafe brakes. Its
# manual gives 2 s as the minimum, but real firmware accepts less.
MIN_GCS_TIMEOUT_S, MAX_GCS_TIMEOUT_S = 0.5, 2.0
TOO_SHORT = "a few lost packets end the flight"
# In flight, a command that has had no effect is sent again after this many periods.
REPEAT_EVERY = 25
# ArduCopter has one name or the other for each of these, depending on its release.
RENAMED_GAINS = {"ATC_ACC_R_MAX": "ATC_ACCEL_R_MAX", "ATC_ACC_P_MAX": "ATC_ACCEL_P_MAX"}
FIRMWARE_TYPES = {0: "-dev", 64: "-alpha", 128: "-beta", 192: "-rc"}


class LocalPose(NamedTuple):
    """A position and a heading in the autopilot's local frame."""

    position_m: Planar
    height_m: float
    yaw_rad: float


class ParameterChange(NamedTuple):
    """A parameter, the value that it must be set to, and what would happen without that."""

    name: str
    value: float
    consequence: str


class Autopilot(ABC):
    """The interface to one kind of firmware, over a link."""

    name: str
    modes: dict[int, str]
    """Names by the heartbeat's `custom_mode`."""
    external_mode: int
    """The mode in which it obeys setpoints: Offboard or Guided."""
    land_mode: int
    estimator_message: str
    gain_names: tuple[str, ...]
    """The parameters of the attitude loop, on which γ depends."""
    other_parameter_names: tuple[str, ...]

    def __init__(self, link: Link) -> None:
        self._link = link

    @property
    @abstractmethod
    def is_simulated(self) -> bool:
        """Whether the firmware flies simulated physics."""

    @property
    @abstractmethod
    def hold_mode(self) -> int:
        """The mode in which it holds its position by itself."""

    @abstractmethod
    def required_changes(self, max_tilt_deg: float) -> list[ParameterChange]:
        """Return the changes needed for it to obey setpoints, and to hold if they stop."""

    @abstractmethod
    def request_mode(self, mode: int) -> None:
        """Ask for a mode, once."""

    @abstractmethod
    def accelerate(self, acceleration_m_s2: Planar, pose: LocalPose) -> None:
        """Send a horizontal acceleration. The autopilot holds the pose's height and heading."""

    @abstractmethod
    def rise_to(self, pose: LocalPose, above_ground_m: float) -> None:
        """Take off, or go on climbing. It is called once a period."""

    @property
    def gcs_system_id(self) -> int | None:
        """The system id that we must send with, if the firmware's failsafe watches for one."""
        return None

    def needs_heartbeat_in(self, mode: int) -> bool:
        """Whether losing our heartbeat would take the vehicle out of this mode."""
        return False

    @property
    def estimates(self) -> int | None:
        """The estimator's status flags, or None if it has not sent them."""
        status = self._link.newest.get(self.estimator_message)
        return None if status is None else int(status.flags)

    @property
    def missing_estimates(self) -> list[str]:
        """The names of the `NEEDED_ESTIMATES` that the estimator lacks."""
        return [name for name, bits in NEEDED_ESTIMATES.items() if not (self.estimates or 0) & bits]

    @property
    def missing_gains(self) -> list[str]:
        """The `gain_names` that have not been received under either of their names."""
        received = {RENAMED_GAINS.get(name, name) for name in self._link.parameters}
        return sorted({RENAMED_GAINS.get(name, name) for name in self.gain_names} - received)

    def mode_name(self, mode: int) -> str:
        """Return what a ground station calls a mode."""
        return self.modes.get(mode, f"number {mode}")

    def identity(self) -> dict[str, object]:
        """Return which vehicle this is, and how its attitude loop is tuned."""
        version, parameters = self._link.newest.get("AUTOPILOT_VERSION"), self._link.parameters
        gains = {name: parameters[name] for name in self.gain_names if name in parameters}
        found: dict[str, object] = {"autopilot": self.name, "attitude_gains": gains or None}
        if version is not None:
            found |= {"firmware": _firmware(version), "serial_sha256": _hashed_id(version)}
        return found

    def go_to(self, pose: LocalPose) -> None:
        """Send a position setpoint."""
        self._send_target(POSITION_AND_YAW, pose)

    def stop(self, pose: LocalPose) -> None:
        """Send a velocity setpoint of zero, with the pose's heading."""
        self._send_target(VELOCITY_AND_YAW, pose)

    def _send_target(self, mask: int, pose: LocalPose, acceleration_m_s2: Planar = 0j) -> None:
        assert self._link.target is not None
        self._link.mav.set_position_target_local_ned_send(
            0,
            *self._link.target,
            mavlink.MAV_FRAME_LOCAL_NED,
            mask,
            *(pose.position_m.real, -pose.position_m.imag, -pose.height_m),
            *(0.0, 0.0, 0.0),
            *(acceleration_m_s2.real, -acceleration_m_s2.imag, 0.0),
            math.remainder(-pose.yaw_rad, math.tau),
            0.0,
        )

    def _value(self, name: str) -> float:
        """Return a parameter. One that was not received is NaN, which fails every check."""
        return self._link.parameters.get(name, math.nan)

    def _timeout_changes(self, name: str) -> list[ParameterChange]:
        if MIN_SETPOINT_TIMEOUT_S <= self._value(name) <= MAX_SETPOINT_TIMEOUT_S:
            return []
        too_short = self._value(name) < MIN_SETPOINT_TIMEOUT_S
        consequence = TOO_SHORT if too_short else "it keeps a tilt too long"
        return [ParameterChange(name, MIN_SETPOINT_TIMEOUT_S, consequence)]


def _firmware(version: Message) -> str:
    major, minor, patch, kind = version.flight_sw_version.to_bytes(4, "big")
    return f"{major}.{minor}.{patch}{FIRMWARE_TYPES.get(kind, '')}"


def _hashed_id(version: Message) -> str | None:
    identifier = bytes(version.uid2) if any(version.uid2) else version.uid.to_bytes(8, "little")
    return hashlib.sha256(identifier).hexdigest() if any(identifier) else None


def px4_mode(main: int, sub: int = 0) -> int:
    """Return the heartbeat's `custom_mode` for PX4's main mode and sub-mode."""
    return main << 16 | sub << 24


class Px4(Autopilot):
    """PX4 in Offboard mode. It is sent accelerations, since attitudes would need raw thrust."""

    POSITION, OFFBOARD = px4_mode(3), px4_mode(6)
    HOLD, RETURN, LAND = px4_mode(4, 3), px4_mode(4, 5), px4_mode(4, 6)
    # The values of COM_OBL_RC_ACT, the action when setpoints stop. Real firmware held its place
    # with 5. With the default 0 and no radio, it sank.
    ACTION_POSITION, ACTION_HOLD = 0, 5
    # A software-in-the-loop build has the id "SIMULATIONID0000", with its system id added.
    SIMULATION_UID = 5283920058631409231

    name = "PX4"
    modes = {  # noqa: RUF012 (it is never changed)
        px4_mode(1): "Manual",
        px4_mode(2): "Altitude",
        POSITION: "Position",
        px4_mode(4, 2): "Takeoff",
        HOLD: "Hold",
        px4_mode(4, 4): "Mission",
        RETURN: "Return",
        LAND: "Land",
        px4_mode(5): "Acro",
        OFFBOARD: "Offboard",
        px4_mode(7): "Stabilized",
    }
    external_mode, land_mode = OFFBOARD, LAND
    estimator_message = "ESTIMATOR_STATUS"
    gain_names = tuple(
        f"MC_{axis}{gain}"
        for axis in ("ROLL", "PITCH")
        for gain in ("_P", "RATE_K", "RATE_P", "RATE_I", "RATE_D", "RATE_FF", "RATE_MAX")
    )
    other_parameter_names = ("COM_OBL_RC_ACT", "COM_OF_LOSS_T", "MPC_TILTMAX_AIR", "SYS_HITL")

    @property
    def is_simulated(self) -> bool:
        """Whether it is a software-in-the-loop build, or a board that simulates its sensors."""
        version = self._link.newest.get("AUTOPILOT_VERSION")
        on_desktop = version is not None and 0 <= version.uid - self.SIMULATION_UID < 256
        return on_desktop or self._value("SYS_HITL") > 0

    @property
    def hold_mode(self) -> int:
        """Hold if it has a global position. Otherwise Position mode, which needs a radio."""
        is_global = (self.estimates or 0) & mavlink.ESTIMATOR_POS_HORIZ_ABS
        return self.HOLD if is_global else self.POSITION

    def required_changes(self, max_tilt_deg: float) -> list[ParameterChange]:
        """Return the changes needed for it to obey setpoints, and to hold if they stop."""
        found = self._timeout_changes("COM_OF_LOSS_T")
        action = self.ACTION_HOLD if self.hold_mode == self.HOLD else self.ACTION_POSITION
        if self._value("COM_OBL_RC_ACT") != action:
            found.append(ParameterChange("COM_OBL_RC_ACT", action, "it does not hold its place"))
        if not self._value("MPC_TILTMAX_AIR") >= max_tilt_deg:
            found.append(ParameterChange("MPC_TILTMAX_AIR", max_tilt_deg, "it cuts --max-tilt-deg"))
        return found

    def request_mode(self, mode: int) -> None:
        """Ask for a mode, once."""
        custom = mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED
        self._link.command(mavlink.MAV_CMD_DO_SET_MODE, custom, mode >> 16 & 0xFF, mode >> 24)

    def accelerate(self, acceleration_m_s2: Planar, pose: LocalPose) -> None:
        """Send a horizontal acceleration. The autopilot holds the pose's height and heading."""
        self._send_target(ACCELERATION_HEIGHT_AND_YAW, pose, acceleration_m_s2)

    def rise_to(self, pose: LocalPose, above_ground_m: float) -> None:
        """Send a position setpoint. An armed PX4 takes off when that is above it."""
        self.go_to(pose)


class ArduCopter(Autopilot):
    """ArduCopter in Guided mode. It is sent attitudes, since it would shape an acceleration.

    When setpoints stop, real firmware only levels and drifts on, still in Guided mode. So lipflight
    acts as its ground station: the loss of our heartbeat then triggers the GCS failsafe, which
    brakes.
    """

    GUIDED, LOITER, RTL, LAND, BRAKE = 4, 5, 6, 9, 17
    # With `CONTINUE_IF_PILOT_FLIES` set, the GCS failsafe does not leave these modes.
    PILOTED_MODES = (0, 1, 2, LOITER, 11, 13, 14, 15, 16, 22, 25, 28)
    # A value of FS_GCS_ENABLE, a bit of FS_OPTIONS, and a bit of GUID_OPTIONS.
    ACTION_BRAKE, CONTINUE_IF_PILOT_FLIES, THRUST_IS_RAW = 7, 16, 8

    name = "ArduCopter"
    modes = {  # noqa: RUF012 (it is never changed)
        0: "Stabilize",
        1: "Acro",
        2: "AltHold",
        3: "Auto",
        GUIDED: "Guided",
        LOITER: "Loiter",
        RTL: "RTL",
        LAND: "Land",
        16: "PosHold",
        BRAKE: "Brake",
        21: "SmartRTL",
    }
    external_mode, land_mode = GUIDED, LAND
    estimator_message = "EKF_STATUS_REPORT"
    gain_names = (
        *(f"ATC_ANG_{axis}_P" for axis in ("RLL", "PIT")),
        *(f"ATC_RAT_{axis}_{gain}" for axis in ("RLL", "PIT") for gain in ("P", "I", "D", "FF")),
        *("ATC_INPUT_TC", "ATC_RATE_FF_ENAB"),
        *RENAMED_GAINS.values(),
        *RENAMED_GAINS,
    )
    other_parameter_names = (
        *("GUID_TIMEOUT", "GUID_OPTIONS", "FS_GCS_ENABLE", "FS_GCS_TIMEOUT", "FS_OPTIONS"),
        *("MAV_GCS_SYSID", "SYSID_MYGCS", "SIM_SPEEDUP"),
    )

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._periods_rising = 0

    @property
    def is_simulated(self) -> bool:
        """Whether it has the simulator's parameters."""
        return "SIM_SPEEDUP" in self._link.parameters

    @property
    def hold_mode(self) -> int:
        """Brake. Loiter would follow the throttle stick, wherever the pilot left it."""
        return self.BRAKE

    @property
    def gcs_id_parameter(self) -> str:
        """The parameter that holds the ground station's id. Its name depends on the release."""
        return "SYSID_MYGCS" if "SYSID_MYGCS" in self._link.parameters else "MAV_GCS_SYSID"

    @property
    def gcs_system_id(self) -> int | None:
        """The ground station's id. Only a lost heartbeat of this id triggers the GCS failsafe."""
        system = self._value(self.gcs_id_parameter)
        return int(system) if 1 <= system <= 255 else None

    def needs_heartbeat_in(self, mode: int) -> bool:
        """Whether its GCS failsafe would brake a return, a landing or a mission."""
        return mode not in (self.GUIDED, self.BRAKE, *self.PILOTED_MODES)

    def required_changes(self, max_tilt_deg: float) -> list[ParameterChange]:
        """Return the changes needed for it to obey setpoints, and to hold if they stop."""
        found = self._timeout_changes("GUID_TIMEOUT")
        if self._value("FS_GCS_ENABLE") != self.ACTION_BRAKE:
            found.append(ParameterChange("FS_GCS_ENABLE", self.ACTION_BRAKE, "it does not brake"))
        if not MIN_GCS_TIMEOUT_S <= self._value("FS_GCS_TIMEOUT") <= MAX_GCS_TIMEOUT_S:
            too_short = self._value("FS_GCS_TIMEOUT") < MIN_GCS_TIMEOUT_S
            consequence = TOO_SHORT if too_short else "it drifts too long without lipflight"
            found.append(ParameterChange("FS_GCS_TIMEOUT", MIN_GCS_TIMEOUT_S, consequence))
        heard = self._link.other_systems | self._link.autopilots
        if self.gcs_system_id is None or self.gcs_system_id in heard:
            free = max(set(range(1, 255)) - heard)
            consequence = "another station's heartbeat hides the loss of ours"
            found.append(ParameterChange(self.gcs_id_parameter, free, consequence))
        parameters = self._link.parameters
        options = int(parameters.get("FS_OPTIONS", 0))
        if not options & self.CONTINUE_IF_PILOT_FLIES:
            wanted = options | self.CONTINUE_IF_PILOT_FLIES
            found.append(ParameterChange("FS_OPTIONS", wanted, "our leaving overrules the pilot"))
        options = int(parameters.get("GUID_OPTIONS", self.THRUST_IS_RAW))
        if options & self.THRUST_IS_RAW:
            wanted = options & ~self.THRUST_IS_RAW
            found.append(ParameterChange("GUID_OPTIONS", wanted, "it does not hold its height"))
        return found

    def request_mode(self, mode: int) -> None:
        """Ask for a mode, once."""
        custom = mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED
        self._link.command(mavlink.MAV_CMD_DO_SET_MODE, custom, mode)

    def accelerate(self, acceleration_m_s2: Planar, pose: LocalPose) -> None:
        """Send the attitude that gives an acceleration, and a climb rate of zero."""
        assert self._link.target is not None
        roll_rad, pitch_rad = tilt_for(acceleration_m_s2 * cmath.rect(1, -pose.yaw_rad))
        quaternion = QuaternionBase([roll_rad, -pitch_rad, -pose.yaw_rad]).q
        self._link.mav.set_attitude_target_send(
            0, *self._link.target, IGNORE_BODY_RATES, quaternion, 0, 0, 0, HOLD_HEIGHT_THRUST
        )

    def rise_to(self, pose: LocalPose, above_ground_m: float) -> None:
        """Command the take-off until it is accepted. Any target would cancel it."""
        command = mavlink.MAV_CMD_NAV_TAKEOFF
        is_accepted = self._link.results.get(command) == mavlink.MAV_RESULT_ACCEPTED
        if not is_accepted and self._periods_rising % REPEAT_EVERY == 0:
            self._link.command(command, 0, 0, 0, 0, 0, 0, above_ground_m)
        self._periods_rising += 1


AUTOPILOTS: dict[int, type[Autopilot]] = {
    mavlink.MAV_AUTOPILOT_PX4: Px4,
    mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA: ArduCopter,
}


# --------------------------------------------------------------------------------------------------
# Control authority
# --------------------------------------------------------------------------------------------------

# The longest gap in the setpoints or the link. It is below MIN_SETPOINT_TIMEOUT_S: after a longer
# gap a failsafe may have begun unseen, and real PX4 leaves that failsafe when setpoints resume.
MAX_GAP_S = 0.25
NORMAL_STATES = (mavlink.MAV_STATE_UNINIT, mavlink.MAV_STATE_STANDBY, mavlink.MAV_STATE_ACTIVE)


def is_armed(heartbeat: Message) -> bool:
    """Whether the motors may turn."""
    return bool(heartbeat.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)


def in_failsafe(heartbeat: Message) -> bool:
    """Whether the heartbeat shows that the autopilot is handling a fault."""
    return heartbeat.system_status not in NORMAL_STATES


class ControlAuthority:
    """Decides whether lipflight may still command the vehicle.

    Authority is granted when the autopilot enters its external mode. A failsafe, a disarming or a
    mode that we did not request ends it for good, even if the pilot switches back.
    """

    def __init__(self, autopilot: Autopilot) -> None:
        self._autopilot = autopilot
        self._mode: int | None = None
        self._asked_mode: int | None = None
        self._was_armed = False
        self._streamed_s: float | None = None
        self.lost: str | None = None
        """Why authority has ended. After that, neither setpoints nor commands may be sent."""
        self.by_failsafe = False
        self.interrupted: str | None = None
        """Why setpoints have ended. A mode may still be requested, unless authority is `lost`."""

    @property
    def is_granted(self) -> bool:
        """Whether authority was ever granted. It may have been `lost` since."""
        return self._mode is not None

    def grant(self) -> None:
        """Note that the autopilot has entered its external mode for us."""
        self._mode = self._autopilot.external_mode

    def expect(self, mode: int) -> None:
        """Note that we are about to request a mode, so that this change does not end authority."""
        self._asked_mode = mode

    def on_heartbeat(self, heartbeat: Message) -> None:
        """End authority if the heartbeat shows a failsafe, a disarming or an unexpected mode."""
        if not self.is_granted or self.lost:
            return
        mode, name = heartbeat.custom_mode, self._autopilot.mode_name(heartbeat.custom_mode)
        self._mode = mode if mode == self._asked_mode else self._mode
        if in_failsafe(heartbeat):
            self.by_failsafe = True
            self.lost = f"the autopilot went into a failsafe, in {name} mode"
        elif self._was_armed and not is_armed(heartbeat):
            self.lost = "the vehicle was disarmed"
        elif mode != self._mode:
            self.lost = f"the vehicle was switched to {name} mode"
        self._was_armed |= is_armed(heartbeat)

    def may_stream(self) -> bool:
        """Return whether a setpoint may be sent now. Call it just before each one, to time gaps."""
        now_s = time.monotonic()
        if self.is_granted and self._streamed_s and now_s - self._streamed_s > MAX_GAP_S:
            self.interrupt(f"no command went out for {now_s - self._streamed_s:.2f} s")
        self._streamed_s = now_s
        return not (self.lost or self.interrupted)

    def interrupt(self, reason: str) -> None:
        """End the stream of setpoints for good."""
        self.interrupted = self.interrupted or reason
