"""Whether the vehicle is ours to command. Once it is not, it never is again."""

import time

from pymavlink.dialects.v20 import ardupilotmega as mavlink

from flight.vehicles.mavlink.autopilots import Autopilot
from flight.vehicles.mavlink.link import Message

# This is below the shortest timeout that preflight accepts. After a longer gap the autopilot may
# have begun its failsafe unseen, and PX4 would leave that for our next setpoint.
MAX_GAP_S = 0.25
SOUND_STATES = (mavlink.MAV_STATE_UNINIT, mavlink.MAV_STATE_STANDBY, mavlink.MAV_STATE_ACTIVE)


def is_armed(heartbeat: Message) -> bool:
    """Whether the motors may turn."""
    return bool(heartbeat.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)


def in_failsafe(heartbeat: Message) -> bool:
    """Whether the autopilot is handling a fault."""
    return heartbeat.system_status not in SOUND_STATES


class Authority:
    """Watches every heartbeat from the moment that the autopilot is in its external mode."""

    def __init__(self, autopilot: Autopilot) -> None:
        self._autopilot = autopilot
        self._mode: int | None = None
        self._asked_mode: int | None = None
        self._was_armed = False
        self._streamed_s: float | None = None
        self.lost: str | None = None
        """Why we may send neither a setpoint nor a command."""
        self.by_failsafe = False
        self.interrupted: str | None = None
        """Why we may send no setpoint. A mode may still be asked for, if nothing is `lost`."""

    @property
    def is_granted(self) -> bool:
        """Whether the vehicle has been ours."""
        return self._mode is not None

    def grant(self) -> None:
        """Note that the autopilot has entered its external mode for us."""
        self._mode = self._autopilot.external_mode

    def expect(self, mode: int) -> None:
        """Note that we are about to ask for a mode."""
        self._asked_mode = mode

    def hear(self, heartbeat: Message) -> None:
        """Take a heartbeat."""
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
        """Return whether a setpoint may go out now, and note that one does."""
        now_s = time.monotonic()
        if self.is_granted and self._streamed_s and now_s - self._streamed_s > MAX_GAP_S:
            self.interrupt(f"no command went out for {now_s - self._streamed_s:.2f} s")
        self._streamed_s = now_s
        return not (self.lost or self.interrupted)

    def interrupt(self, reason: str) -> None:
        """End the stream of setpoints for good."""
        self.interrupted = self.interrupted or reason
