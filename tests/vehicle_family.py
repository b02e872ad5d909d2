"""Random vehicles under a plain PD tracker. Their physics shares nothing with the twin's.

Tilt is a second-order system behind a delay. Each of five troubles comes with odds of one in three.
"""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np

from flight.attitude import acceleration_of
from flight.mission import fly
from flight.settings import FlightSettings
from flight.tasks.task import Demand
from flight.vehicles.body import Body
from flight.vehicles.rotorpy_plant import RotorPyPlant
from flight.vehicles.simulator import Simulator

STEPS_PER_PERIOD = 8
LOAD_MASS_SHARE, CABLE_M, CABLE_DAMPING = 0.25, 0.6, 0.03
EIGHT_M, EIGHT_RAD_S, FADE_S = 0.6, 1.25, 3.0


@dataclass(frozen=True)
class Tracker:
    """A PD tracker with acceleration feedforward on an eight, as a lab would write it."""

    position_gain: float = 4.0
    velocity_gain: float = 3.0

    def wanted(self, time_s, position, velocity):
        before, now, after = (eight(time_s + shift) for shift in (-0.02, 0, 0.02))
        feedback = self.position_gain * (now - position)
        feedback += self.velocity_gain * ((after - before) / 0.04 - velocity)
        return (after - 2 * now + before) / 0.02**2 + feedback, now

    def step(self, time_s, state):
        command, target = self.wanted(
            time_s, complex(*state.position_m), complex(*state.velocity_m_s)
        )
        return (command.real, command.imag), (target.real, target.imag)


def eight(time_s):
    share = min(1.0, max(0.0, time_s / FADE_S))
    angle = EIGHT_RAD_S * time_s
    fade = share**3 * (10 - 15 * share + 6 * share**2)
    return fade * EIGHT_M * complex(math.sin(angle), math.sin(2 * angle) / 2)


@dataclass(frozen=True)
class Tracking:
    """The tracker as the loop takes it, which spares a thread."""

    tracker: Tracker
    duration_s: float

    def step(self, time_s, estimate):
        if time_s > self.duration_s - 0.01:
            return None
        command, target = self.tracker.wanted(
            time_s, estimate.pose.position_m, estimate.velocity_m_s
        )
        return Demand(estimate.to_heading_frame(command), 0j, target, "task")


@dataclass(frozen=True)
class Vehicle:
    """The extra delay is drawn anew every `delay_hold_s`, from 0 to `extra_delay_s`."""

    rad_s: float = 14.0
    damping: float = 0.7
    tilt_gain: float = 0.9
    link_delay_s: float = 0.06
    drag_per_s: float = 0.3
    has_load: bool = False
    gust_m_s: float = 0.0
    extra_delay_s: float = 0.0
    delay_hold_s: float = 0.02
    pose_noise_m: float = 0.0
    heading_error_deg: float = 0.0
    coupling: float = 0.0
    dead_zone_rad: float = 0.0
    tracker: Tracker = Tracker()

    def plant(self, seed):
        return Plant(self, seed)

    def fly(self, task="eight", seed=0, duration=25, **options):
        """Fly the tracker's eight, or a built-in task."""
        is_own = task == "eight"
        settings = FlightSettings(
            task="family.py:Tracker" if is_own else task,
            seed=seed,
            duration=duration,
            gust_m_s=self.gust_m_s,
            **options,
        )
        own = Tracking(self.tracker, duration) if is_own else None
        return fly(settings, Simulator(self.plant(seed), settings), task=own)

    def excite(self, seed=100, duration=60):
        """Fly what a lab would fly first, in a room that the gustiest vehicle stays in."""
        return self.fly("excite", seed, duration, adapt="none", room_radius_m=4)


@dataclass(frozen=True)
class RotorPyVehicle(Vehicle):
    """RotorPy's physics, with only the delay, the gusts and the tracker of ours."""

    name: str = "hummingbird"

    def plant(self, seed):
        return replace(RotorPyPlant.stock(self.name), delay_s=self.link_delay_s)


# With L inside its limit, both laws drive it into a limit. Without them it flies well.
BADLY_DAMPED = Vehicle(8.5, 0.17, 1.16, 0.16, 0.11, tracker=Tracker(2.5, 2.8))


def draw(seed):
    rng = np.random.default_rng([24, seed])
    load, gusts, jitter, noise, heading = (rng.random(5) < 1 / 3).tolist()
    bandwidth_rad_s, damping = rng.uniform(1.2, 3.5), rng.uniform(0.6, 1)
    return Vehicle(
        rad_s=rng.uniform(6, 35),
        damping=10 ** rng.uniform(-1, 0),
        tilt_gain=rng.uniform(0.6, 1.3),
        link_delay_s=rng.uniform(0.02, 0.18),
        drag_per_s=rng.uniform(0.05, 0.7),
        has_load=load,
        gust_m_s=1.0 * gusts,
        extra_delay_s=0.08 * jitter,
        delay_hold_s=float(rng.choice([0.02, 0.2, 1.0])),
        pose_noise_m=0.005 * noise,
        heading_error_deg=float(rng.choice([-10, 10])) * heading,
        tracker=Tracker(bandwidth_rad_s**2, 2 * damping * bandwidth_rad_s),
    )


def rms_position(log):
    samples = log.samples
    distances = np.hypot(samples["x"] - samples["target_x"], samples["y"] - samples["target_y"])
    return float(np.sqrt(np.mean(distances**2)))


@dataclass(frozen=True)
class Plant:
    vehicle: Vehicle
    seed: int
    delay_s = 0.0
    gain = 1.0

    def effective_percent(self, stick_percent):
        return stick_percent

    def body(self, height_m, heading_rad, position_m):
        return Quadrotor(self.vehicle, self.seed, height_m, heading_rad, position_m)


class Quadrotor(Body):
    """Tilts are pitch − i·roll, which points where the thrust does."""

    def __init__(self, vehicle, seed, height_m, heading_rad, position_m):
        super().__init__(height_m, heading_rad, position_m)
        self.vehicle, self.rng = vehicle, np.random.default_rng([25, seed])
        self.commands, self.extra_s = [], 0.0
        self.tilt = self.tilt_rate = self.swing = self.swing_rate = 0j

    def advance(self, roll_rad, pitch_rad, wind_m_s, dt):
        vehicle, step_s = self.vehicle, dt / STEPS_PER_PERIOD
        if len(self.commands) % round(vehicle.delay_hold_s / dt) == 0:
            self.extra_s = vehicle.extra_delay_s * self.rng.random()
        now_s = dt * len(self.commands)
        self.commands.append(self.obeyed(pitch_rad, -roll_rad))
        for step in range(STEPS_PER_PERIOD):
            sent_s = now_s + (step + 0.5) * step_s - vehicle.link_delay_s - self.extra_s
            self.integrate(self.commands[int(sent_s / dt)] if sent_s > 0 else 0j, wind_m_s, step_s)
        self.roll_rad, self.pitch_rad = -self.tilt.imag, self.tilt.real

    def obeyed(self, *angles_rad):
        vehicle = self.vehicle
        x, y = (math.copysign(max(0.0, abs(a) - vehicle.dead_zone_rad), a) for a in angles_rad)
        mixed = complex(x + vehicle.coupling * y, y + vehicle.coupling * x)
        return mixed * cmath.rect(vehicle.tilt_gain, math.radians(vehicle.heading_error_deg))

    def integrate(self, command, wind_m_s, step_s):
        vehicle, before = self.vehicle, self.tilt
        pull = vehicle.rad_s * (command - self.tilt) - 2 * vehicle.damping * self.tilt_rate
        self.tilt_rate += step_s * vehicle.rad_s * pull
        self.tilt += step_s * self.tilt_rate
        tilt = (before + self.tilt) / 2
        acceleration = acceleration_of(-tilt.imag, tilt.real)
        acceleration -= vehicle.drag_per_s * (self.velocity_m_s - wind_m_s)
        if vehicle.has_load:
            # The thrust carries both masses, and the cable pulls towards the load.
            acceleration += LOAD_MASS_SHARE * (acceleration + 9.81 * self.swing)
            swing_rad_s = math.sqrt(9.81 / CABLE_M)
            self.swing_rate -= step_s * (acceleration + 9.81 * self.swing) / CABLE_M
            self.swing_rate -= step_s * 2 * CABLE_DAMPING * swing_rad_s * self.swing_rate
            self.swing += step_s * self.swing_rate
        self.position_m += step_s * (self.velocity_m_s + step_s / 2 * acceleration)
        self.velocity_m_s += step_s * acceleration

    def seen_pose(self, noise):
        pose = super().seen_pose(noise)
        error_m = self.vehicle.pose_noise_m * complex(*self.rng.standard_normal(2))
        return pose._replace(position_m=pose.position_m + error_m)
