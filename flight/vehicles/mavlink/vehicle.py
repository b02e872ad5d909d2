"""A vehicle with PX4 or ArduCopter, as a `Vehicle`."""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Self

from pymavlink.dialects.v20 import ardupilotmega as mavlink

from flight.attitude import TiltCommand, TiltLimit
from flight.conventions import PERIOD_S, RATE_HZ, to_samples
from flight.settings import FlightSettings
from flight.vehicles.mavlink.autopilots import (
    AUTOPILOTS,
    MAX_GAP_S,
    REPEAT_EVERY,
    Autopilot,
    ControlAuthority,
    LocalPose,
    in_failsafe,
    is_armed,
)
from flight.vehicles.mavlink.frame import LocalFrame, is_finite
from flight.vehicles.mavlink.link import Link, Message
from flight.vehicles.vehicle import Observation, Origin

POSITION, ATTITUDE = "LOCAL_POSITION_NED", "ATTITUDE"
STATUS_HZ, MAX_STATUS_AGE_S = 5, 3.0
MAX_STATE_AGE_S = 0.1
# In periods. Real PX4 sends its heartbeat at 1 Hz, so a mode change would be seen up to 1 s late.
PING_EVERY, ASK_MODE_EVERY = 2, 5
# Setpoints are sent for this long before the mode is requested, since PX4 needs a running stream.
LEAD_IN_S = 0.5
ARMING_TIMEOUT_S, CLIMB_TIMEOUT_S, SETTLING_TIMEOUT_S = 30.0, 20.0, 15.0
# These lengthen the timeouts of the climb and the landing in proportion to the height.
SLOWEST_CLIMB_M_S, SLOWEST_DESCENT_M_S = 0.5, 0.25
BRAKING_TIMEOUT_S, MODE_TIMEOUT_S, LANDING_TIMEOUT_S = 3.0, 3.0, 40.0
HEIGHT_TOLERANCE_M, STILL_M_S, STILL_S = 0.2, 0.3, 1.0
MAX_HEARTBEAT_ONLY_S = 600.0

# A procedure that takes many periods. It does one period's work between yields.
Steps = Iterator[None]


class MavlinkVehicle:
    """One flight of an autopilot's vehicle. Use it as a context manager, and call `connect` first.

    With `take_off`, it arms, climbs and finally lands. Otherwise a pilot hands the vehicle over in
    the air, by switching to the external mode, and gets it back holding its position.
    """

    def __init__(self, settings: FlightSettings) -> None:
        assert settings.connection is not None
        self._settings, self._limit = settings, TiltLimit(settings.max_tilt_deg)
        self.link = Link(settings.connection)
        self.hovering = False
        self.activity: str | None = None
        """What the vehicle is doing outside the task, for the status line."""
        self._autopilot: Autopilot | None = None
        self._frame: LocalFrame | None = None
        self._steps = self._take_off() if settings.take_off else self._await_hand_over()
        self._problem: str | None = None
        self._latency_s, self._periods = 0.0, 0
        self._observed_s = math.nan
        self._state: dict[str, tuple[Message, float]] = {}
        self._checked_parameters: dict[str, float] = {}
        self._is_heartbeat_only = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.link.close()

    @property
    def is_connected(self) -> bool:
        """Whether an autopilot that we can fly has answered."""
        return self._autopilot is not None

    @property
    def autopilot(self) -> Autopilot:
        """The interface to the firmware. It exists once `is_connected`."""
        assert self._autopilot is not None
        return self._autopilot

    @property
    def origin(self) -> Origin:
        """Whether the vehicle is real. Firmware with simulated physics counts as emulated."""
        return "emulated" if self.is_connected and self.autopilot.is_simulated else "hardware"

    @property
    def heartbeat(self) -> Message:
        """The autopilot's newest HEARTBEAT, which holds its mode and state."""
        return self.link.newest["HEARTBEAT"]

    @property
    def is_airborne(self) -> bool:
        """Whether it is armed, and has left the ground."""
        status = self.link.newest.get("EXTENDED_SYS_STATE")
        grounded = (mavlink.MAV_LANDED_STATE_UNDEFINED, mavlink.MAV_LANDED_STATE_ON_GROUND)
        is_up = status is not None and status.landed_state not in grounded
        return is_up and is_armed(self.heartbeat)

    @property
    def battery_percent(self) -> float:
        """The charge, or NaN if the autopilot does not know it."""
        status = self.link.newest.get("SYS_STATUS")
        return status.battery_remaining if status and status.battery_remaining >= 0 else math.nan

    def connect(self) -> None:
        """Wait for the autopilot, ask for its state, and read its parameters. Nothing moves."""
        link = self.link
        if not link.wait_until(lambda: link.target, self._settings.connect_timeout_s):
            return
        if not (make := AUTOPILOTS.get(self.heartbeat.autopilot)):
            return
        self._autopilot = autopilot = make(link)
        self._authority = ControlAuthority(autopilot)
        link.catch_up()
        rates_hz = dict.fromkeys((POSITION, ATTITUDE), RATE_HZ) | dict.fromkeys(
            self._status_messages, STATUS_HZ
        )
        # Parameters first: on a slow link, the streams would crowd them out.
        link.read_parameters((*autopilot.gain_names, *autopilot.other_parameter_names))
        self._checked_parameters = dict(link.parameters)
        link.newest.pop("AUTOPILOT_VERSION", None)
        link.retry_until(
            lambda: self._request(mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION),
            lambda: "AUTOPILOT_VERSION" in link.newest,
        )
        for kind, rate_hz in rates_hz.items():
            link.request_stream(getattr(mavlink, f"MAVLINK_MSG_ID_{kind}"), rate_hz)

    def catch_up(self) -> None:
        """Read the backlog, measure the latency, and take the id that the GCS failsafe watches."""
        link = self.link
        link.mav.srcSystem = self.autopilot.gcs_system_id or link.mav.srcSystem
        link.catch_up()
        self._latency_s = statistics.median(link.round_trips_s or [0.0]) / 2
        link.warnings.clear()

    def observe(self) -> Observation:
        """Return the autopilot's newest estimate. It is `waiting` until the room is anchored."""
        self._listen()
        now_s, frame = time.monotonic(), self._frame
        elapsed_s = PERIOD_S if math.isnan(self._observed_s) else now_s - self._observed_s
        self._observed_s = now_s
        fresh = frame if self._has_state else None
        return Observation(
            fresh.pose(now_s) if fresh else None,
            fresh.age_s(now_s) if fresh else math.nan,
            elapsed_s=elapsed_s,
            battery_percent=self.battery_percent,
            trouble=self._trouble(),
            velocity_m_s=fresh.velocity_m_s if fresh else None,
            waiting=frame is None,
        )

    def climb(self) -> None:
        """Go on with the take-off, or with the wait for the pilot's hand-over."""
        next(self._steps, None)

    def send(self, command: TiltCommand) -> None:
        """Command a tilt, while the autopilot holds height and heading."""
        assert self._frame is not None
        acceleration_m_s2 = self._frame.to_local(self._limit.acceleration(command))
        if self._authority.may_stream():
            self.autopilot.accelerate(acceleration_m_s2, self._home)

    def release_pendulum(self) -> None:
        """Do nothing: the pendulum task is not flown with an autopilot."""

    def land(self) -> str | None:
        """Brake, and then land or hold, unless authority is lost. Return any problem."""
        self._problem = None
        for _ in self._hand_back():
            time.sleep(PERIOD_S)
            self._listen()
        self._keep_up_heartbeat()
        return self._problem

    def stop_heartbeat(self) -> None:
        """End `_keep_up_heartbeat` early. This is safe in a signal handler."""
        self._is_heartbeat_only = False

    def timing(self) -> dict[str, float]:
        """Return the link's round trip and the number of estimator resets, for the log."""
        resets = self._frame.resets if self._frame else 0
        return {"link_round_trip_ms": 2e3 * self._latency_s, "estimator_resets": resets}

    @property
    def _status_messages(self) -> tuple[str, ...]:
        return "SYS_STATUS", "EXTENDED_SYS_STATE", self.autopilot.estimator_message

    @property
    def _home(self) -> LocalPose:
        assert self._frame is not None
        return self._frame.home(self._settings.height_m)

    @property
    def _has_state(self) -> bool:
        ages_s = [time.monotonic() - arrived_s for _, arrived_s in self._state.values()]
        return len(ages_s) == 2 and max(ages_s) <= MAX_STATE_AGE_S

    @property
    def _is_still(self) -> bool:
        return self._frame is None or self._frame.speed_m_s < STILL_M_S

    @property
    def _in_external_mode(self) -> bool:
        return bool(self.heartbeat.custom_mode == self.autopilot.external_mode)

    def _request(self, message_id: int) -> None:
        self.link.command(mavlink.MAV_CMD_REQUEST_MESSAGE, message_id)

    def _listen(self) -> None:
        """Read one period's messages, and send the heartbeat, ping and mode request when due."""
        link, authority, now_s = self.link, self._authority, time.monotonic()
        for message in link.poll():
            kind = message.get_type()
            if kind == "HEARTBEAT":
                authority.on_heartbeat(message)
            elif kind in (POSITION, ATTITUDE) and is_finite(message):
                last, _ = self._state.get(kind, (None, None))
                if last is None or message.time_boot_ms > last.time_boot_ms:
                    self._state[kind] = message, now_s
        if self._frame:
            self._frame.update(self._state[POSITION][0], self._state[ATTITUDE][0], now_s)
        if authority.is_granted and now_s - link.echoed_s > MAX_GAP_S:
            authority.interrupt(f"the link was silent for over {MAX_GAP_S:g} s")
        if authority.lost:
            return
        # Once setpoints have ended, the heartbeat must end too, so that ArduCopter brakes.
        if not (authority.interrupted and self._in_external_mode):
            link.send_heartbeat()
        if self._periods % PING_EVERY == 0:
            link.ping()
        if self._periods % ASK_MODE_EVERY == 0:
            self._request(mavlink.MAVLINK_MSG_ID_HEARTBEAT)
        self._periods += 1

    def _trouble(self) -> str | None:
        """Return why the flight must end, or None."""
        authority, autopilot = self._authority, self.autopilot
        if reason := authority.lost or authority.interrupted or self._problem:
            return reason
        # A restart needs no check here: the time stamps start again, so the state goes stale.
        for kind in ("HEARTBEAT", *self._status_messages):
            if self.link.age_s(kind) > MAX_STATUS_AGE_S:
                return f"the autopilot stopped telling its state ({kind})"
        # Both autopilots broadcast a changed parameter on every link.
        for name, value in self._checked_parameters.items():
            if self.link.parameters[name] != value:
                return f"{name} was changed after preflight"
        if autopilot.gcs_system_id in self.link.other_systems:
            return f"another station sends as system {autopilot.gcs_system_id}, and hides our loss"
        if self._frame and (missing := autopilot.missing_estimates):
            return f"the autopilot's estimator lost its {' and '.join(missing)}"
        if self.hovering and not self.is_airborne:
            return "the vehicle touched the ground"
        return None

    def _anchor_room(self, height_m: float) -> LocalFrame:
        position, attitude = self._state[POSITION][0], self._state[ATTITUDE][0]
        centre_m = self._settings.room_centre_m
        self._frame = LocalFrame(position, attitude, centre_m, height_m, self._latency_s)
        return self._frame

    def _stop(self) -> None:
        """Send a velocity of zero. The autopilot ignores it outside its external mode."""
        if self._authority.may_stream():
            here = LocalPose(0j, 0.0, -self._state[ATTITUDE][0].yaw)
            self.autopilot.stop(self._home if self._frame else here)

    def _go_home(self) -> None:
        if self._authority.may_stream():
            self.autopilot.go_to(self._home)

    def _rise(self) -> None:
        if self._authority.may_stream():
            self.autopilot.rise_to(self._home, self._settings.height_m)

    def _run_until(
        self,
        done: Callable[[], object],
        timeout_s: float,
        failure: str | None = None,
        *,
        stream: Callable[[], None] = lambda: None,
        ask: Callable[[], None] = lambda: None,
    ) -> Steps:
        """Call `stream` each period and `ask` twice a second, until `done` or authority is lost.

        If the time runs out, `failure` becomes the reason to end the flight.
        """
        for period in range(to_samples(timeout_s)):
            if done() or self._authority.lost:
                return
            stream()
            if period % REPEAT_EVERY == 0:
                ask()
            yield
        if failure and not done():
            said = f" (the autopilot said: {'; '.join(self.link.warnings)})"
            self._problem = failure + (said if self.link.warnings else "")
            yield

    def _await_hand_over(self) -> Steps:
        """Wait for the pilot to switch into the external mode, in the air."""
        mode = self.autopilot.mode_name(self.autopilot.external_mode)
        is_ready = False
        while not (is_ready and self._in_external_mode):
            # Only a switch into the mode is a hand-over. Finding it already set is not.
            is_ready = self._can_take_control() and not self._in_external_mode
            if is_ready:
                self.activity = f"waiting for the pilot to switch to {mode} mode"
                self._stop()
            else:
                self.activity = f"waiting for the pilot to hover, in another mode than {mode}"
            yield
            is_ready = is_ready and self._can_take_control()
        self._authority.grant()
        self._anchor_room(self._settings.height_m)
        yield from self._settle()

    def _can_take_control(self) -> bool:
        return self._has_state and self.is_airborne and not in_failsafe(self.heartbeat)

    def _take_off(self) -> Steps:
        """Enter the external mode, arm, and climb."""
        autopilot, height_m = self.autopilot, self._settings.height_m
        self.activity = "arming"
        # ArduCopter may still be in the GCS failsafe of an earlier flight. Our heartbeats end it.
        yield from self._run_until(
            lambda: self._has_state and not in_failsafe(self.heartbeat),
            MODE_TIMEOUT_S,
            "the autopilot is in a failsafe, or tells no state",
        )
        if is_armed(self.heartbeat):
            self._problem = "someone else has armed the vehicle"
            yield
        yield from self._run_until(lambda: False, LEAD_IN_S, stream=self._stop)
        yield from self._run_until(
            lambda: self._in_external_mode,
            MODE_TIMEOUT_S,
            f"the autopilot refused {autopilot.mode_name(autopilot.external_mode)} mode",
            stream=self._stop,
            ask=lambda: autopilot.request_mode(autopilot.external_mode),
        )
        self._authority.grant()
        yield from self._run_until(
            lambda: is_armed(self.heartbeat),
            ARMING_TIMEOUT_S,
            "the autopilot refused to arm",
            stream=self._stop,
            ask=lambda: self.link.command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, 1),
        )
        self.activity = "taking off"
        frame = self._anchor_room(0.0)
        yield from self._run_until(
            lambda: frame.height_m > height_m - HEIGHT_TOLERANCE_M,
            CLIMB_TIMEOUT_S + height_m / SLOWEST_CLIMB_M_S,
            "the vehicle did not reach its height",
            stream=self._rise,
        )
        yield from self._settle()

    def _settle(self) -> Steps:
        """Hover at the room's centre until the vehicle is at rest, as a task expects."""
        self.activity, moved_s = "settling", time.monotonic()

        def has_settled() -> bool:
            nonlocal moved_s
            moved_s = moved_s if self._is_still else time.monotonic()
            return time.monotonic() - moved_s >= STILL_S

        failure = "the vehicle did not come to rest"
        yield from self._run_until(has_settled, SETTLING_TIMEOUT_S, failure, stream=self._go_home)
        self.activity, self.hovering = None, True

    def _hand_back(self) -> Steps:
        """Brake, and then switch to the land mode or the hold mode."""
        autopilot, authority = self.autopilot, self._authority
        if not authority.is_granted:
            return
        was_lost, self.activity = authority.lost, "braking"
        yield from self._run_until(
            lambda: self._is_still or authority.interrupted, BRAKING_TIMEOUT_S, stream=self._stop
        )
        lands = self._settings.take_off and is_armed(self.heartbeat)
        mode = autopilot.land_mode if lands else autopilot.hold_mode
        yield from self._change_mode(mode)
        if lands and self.heartbeat.custom_mode == mode:
            self.activity = "landing"
            yield from self._run_until(
                lambda: not is_armed(self.heartbeat),
                LANDING_TIMEOUT_S + self._settings.ceiling_m / SLOWEST_DESCENT_M_S,
                "THE LANDING WAS NOT CONFIRMED: the vehicle may still be in the air",
            )
        if authority.by_failsafe and not was_lost:
            self._problem = authority.lost
        if lands and is_armed(self.heartbeat) and (was_lost or authority.by_failsafe):
            self._problem = "; ".join(filter(None, (self._problem, "LIPFLIGHT DID NOT LAND IT")))

    def _change_mode(self, mode: int) -> Steps:
        """Request a mode, but only just after a heartbeat has confirmed our authority."""
        link, since_s = self.link, time.monotonic()

        def stop_and_ask() -> None:
            nonlocal since_s
            self._stop()
            is_current = link.echoed_s > since_s and link.age_s("HEARTBEAT") < PERIOD_S / 2
            if is_current:
                since_s = time.monotonic() + MAX_GAP_S
                self._authority.expect(mode)
                self.autopilot.request_mode(mode)

        yield from self._run_until(
            lambda: self.heartbeat.custom_mode == mode,
            MODE_TIMEOUT_S,
            f"{self.autopilot.mode_name(mode).upper()} MODE WAS NOT CONFIRMED: the vehicle is left "
            "to its failsafe and its pilot",
            stream=stop_and_ask,
        )

    def _keep_up_heartbeat(self) -> None:
        """Send only heartbeats, for as long as their loss would override the pilot's mode."""
        link, autopilot = self.link, self.autopilot

        def is_needed() -> bool:
            is_flying = is_armed(self.heartbeat) and link.age_s("HEARTBEAT") < MAX_STATUS_AGE_S
            return is_flying and autopilot.needs_heartbeat_in(self.heartbeat.custom_mode)

        self._is_heartbeat_only = is_needed()
        if self._is_heartbeat_only:
            mode = autopilot.mode_name(self.heartbeat.custom_mode)
            self.activity = f"only sending heartbeats, or {mode} mode would brake; Ctrl-C ends that"
            link.wait_until(
                lambda: not (self._is_heartbeat_only and is_needed()), MAX_HEARTBEAT_ONLY_S
            )
