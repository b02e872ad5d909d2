"""The pendulum tasks of [Zhou2022, section VI-C]: balance it in a hover, or on a circle.

Each axis has the LQR of `flight.control.lqr`, designed as if the vehicle were the reference model.
On the circle, a feedforward inverts that model.
"""

import cmath
import math
from collections.abc import Callable

from flight.control.lqr import LeadLqr, extended_system
from flight.control.planar import inverse_reference, reference_coefficients
from flight.conventions import AXES, GRAVITY_M_S2, PERIOD_S, Planar, to_samples
from flight.estimator import Estimate
from flight.settings import FlightSettings
from flight.supervisor import FlightAborted, stopping_point_m
from flight.tasks.excite import Excite, multisine_path
from flight.tasks.task import BALANCE, FALLEN, OUT_OF_ROOM, Demand, Motion, motion_at, smooth_step

# The radius is the paper's. The other constants were chosen by judgement.
CIRCLE_RADIUS_M = 0.25
CIRCLE_FADE_S = 4.0
# The shortest and the longest hover before the release, and the hover after a fall.
SETTLE_S, MAX_WAIT_S, RECOVERY_S = 2.0, 60.0, 3.0
# The pendulum is released within UPRIGHT_RAD of upright. It counts as fallen beyond FALLEN_RAD, or
# when it has been unseen for MAX_UNSEEN_S.
UPRIGHT_RAD, FALLEN_RAD = math.radians(5), math.radians(30)
MAX_UNSEEN_S = 0.2
# The task lets the pendulum fall at this share of the room's radius or of the speed limit. That is
# early enough to stop within them, so that a fall is not also an abort.
USABLE_ROOM_SHARE = 0.75
# The PD gains of the hover before the release and after a fall.
HOLD_POSITION_GAIN_PER_S2, HOLD_VELOCITY_GAIN_PER_S = 2.0, 2.5


def pendulum_lqr(settings: FlightSettings, axis: str) -> LeadLqr:
    """Return one axis's LQR, designed as if the vehicle were the reference model."""
    alpha, beta = reference_coefficients(settings, axis)
    system = extended_system(alpha, beta, settings.pendulum_length_m, settings.lqr_drag_per_s)
    return LeadLqr(system, to_samples(settings.delay_s))


class PendulumTask:
    """Flies a multisine for the law to learn from, hovers, releases the pendulum, and balances it.

    If the pendulum falls, or saving it would take more room than there is, the vehicle brakes and
    hovers before the task ends.
    """

    def __init__(self, settings: FlightSettings, release: Callable[[], None]) -> None:
        self._settings = settings
        self._release = release
        self._warm_up = (
            Excite(multisine_path(settings), settings.warm_up_s) if settings.warm_up_s else None
        )
        self._lqrs = [pendulum_lqr(settings, axis) for axis in AXES]
        self._lead_s = to_samples(settings.delay_s) * PERIOD_S
        self._radius_m = CIRCLE_RADIUS_M if settings.task == "pendulum-circle" else 0.0
        self._home_m: Planar | None = None
        self._released_s: float | None = None
        self._ending: tuple[str, float] | None = None
        self._seen_s = 0.0

    def step(self, time_s: float, estimate: Estimate) -> Demand | None:
        """Return this sample's demand, or None once the task is over."""
        if self._home_m is None:
            self._home_m = estimate.pose.position_m
        if self._released_s is None:
            if self._warm_up and (demand := self._warm_up.step(time_s, estimate)):
                return demand._replace(phase="warm-up")
            if not self._ready(time_s - self._settings.warm_up_s, estimate):
                return self._hold(estimate, self._home_m, "settle")
            self._release()
            self._released_s = time_s
        if self._ending is None and (phase := self._reason_to_stop(time_s, estimate)):
            self._ending = phase, time_s + RECOVERY_S
        if self._ending:
            phase, end_s = self._ending
            return None if time_s > end_s else self._hold(estimate, self._home_m, phase)
        if time_s - self._released_s > self._settings.duration - PERIOD_S / 2:
            return None
        return self._balance(time_s - self._released_s, estimate, self._home_m)

    def _ready(self, waited_s: float, estimate: Estimate) -> bool:
        if waited_s > MAX_WAIT_S:
            raise FlightAborted(f"no upright pendulum was seen within {MAX_WAIT_S:g} s")
        upright_m = self._settings.pendulum_length_m * math.sin(UPRIGHT_RAD)
        pendulum = estimate.pendulum
        return waited_s >= SETTLE_S and pendulum.seen and abs(pendulum.offset_m) < upright_m

    def _reason_to_stop(self, time_s: float, estimate: Estimate) -> str | None:
        """Return the phase that says why balancing must stop, or None."""
        settings, pendulum = self._settings, estimate.pendulum
        if pendulum.seen:
            self._seen_s = time_s
        standing = abs(pendulum.offset_m) <= settings.pendulum_length_m * math.sin(FALLEN_RAD)
        if not standing or time_s - self._seen_s > MAX_UNSEEN_S:
            return FALLEN
        reach_m = abs(stopping_point_m(estimate, settings.max_tilt_deg) - settings.room_centre_m)
        used = max(
            reach_m / settings.room_radius_m, abs(estimate.velocity_m_s) / settings.max_speed_m_s
        )
        return OUT_OF_ROOM if used > USABLE_ROOM_SHARE else None

    def _hold(self, estimate: Estimate, target_m: Planar, phase: str) -> Demand:
        command = HOLD_POSITION_GAIN_PER_S2 * (target_m - estimate.pose.position_m)
        command -= HOLD_VELOCITY_GAIN_PER_S * estimate.velocity_m_s
        return Demand(estimate.to_heading_frame(command), 0j, target_m, phase)

    def _spiral_m(self, time_s: float) -> Planar:
        """Return the offset on a spiral out to the circle."""
        radius_m = self._radius_m * smooth_step(time_s / CIRCLE_FADE_S)
        return cmath.rect(radius_m, self._settings.omega * time_s)

    def _path(self, time_s: float) -> Motion:
        return motion_at(self._spiral_m, time_s) if self._radius_m else Motion(0j, 0j, 0j)

    def _balance(self, time_s: float, estimate: Estimate, home_m: Planar) -> Demand:
        omega = self._settings.omega
        position, velocity, acceleration = self._path(time_s)
        # On a steady circle r̈ = −ω²·r, so the pendulum must lean into the turn by this much.
        lean = acceleration / (GRAVITY_M_S2 / self._settings.pendulum_length_m + omega**2)
        to_heading = estimate.to_heading_frame(1)
        acceleration_error = estimate.acceleration_m_s2 - to_heading * acceleration
        errors = (
            to_heading * (estimate.pose.position_m - home_m - position),
            to_heading * (estimate.velocity_m_s - velocity),
            to_heading * (estimate.pendulum.offset_m - lean),
            to_heading * (estimate.pendulum.rate_m_s - 1j * omega * lean),
            acceleration_error if estimate.valid else 0j,
        )
        # A command acts a delay later, so the feedforward inverts the model that far ahead.
        now, following = (
            to_heading
            * (ahead.acceleration_m_s2 + self._settings.lqr_drag_per_s * ahead.velocity_m_s)
            for ahead in (self._path(time_s + self._lead_s + shift) for shift in (0, PERIOD_S))
        )
        feedforward = inverse_reference(self._settings, now, following)
        feedback = complex(
            self._lqrs[0].step(tuple(error.real for error in errors)),
            self._lqrs[1].step(tuple(error.imag for error in errors)),
        )
        return Demand(feedforward + feedback, feedforward, home_m + position, BALANCE, lean)
