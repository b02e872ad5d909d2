"""Fly `track` on the Crazyflies of crazyflow, a simulator that lipflight was not tuned on.

crazyflow [Crazyflow2026] is no dependency, and its protobuf does not suit Olympe. So give it a
virtual environment of its own. There, in the project's folder, run:

    pip install . crazyflow==0.4.0
    python benchmarks/crazyflies.py

It takes about 6 minutes. From crazyflow come the rigid body, the rotors, the drag, and its port of
the firmware's Mellinger attitude controller, all with their defaults. That controller sees the true
state: the firmware's estimator is not simulated. We add a height loop, and the motion-capture noise
of our own simulator. crazyflow has no radio, so each case flies with no delay, and again with
commands that are 80 ms late. The plants that the hybrid was tuned on include RotorPy's Crazyflie,
which has other physics and another attitude controller.

Every setting of the three laws is its default, including the assumed delay of 80 ms. A cell is the
mean `rms_position` in m, and its range, over 5 flights of 30 s that learn from a cold start. A seed
changes only the noise and the initial weights. Jitter is the RMS change of the command from one
sample to the next, as a multiple of that without adaptation.

One unadapted multisine of 60 s gives the limit on L. It also gives the column "identified", which
is what a sceptic would try first: no adaptation, and a tracker that is designed on the identified
gain, lag, delay and drag. The default tracker knows no drag.
"""

import math
import sys
from collections import deque
from contextlib import chdir
from tempfile import TemporaryDirectory

import numpy as np

# crazyflow must be imported before scipy, and so before lipflight.
try:
    import crazyflow
    from crazyflow.control.transform import motor_force2rotor_vel
    from crazyflow.dynamics import load_params
except ModuleNotFoundError:
    sys.exit("This needs crazyflow: in a new environment, run `pip install . crazyflow==0.4.0`.")

from scipy.spatial.transform import Rotation

import lipflight
from analysis.metrics import rms_position_m
from flight.conventions import GRAVITY_M_S2, PERIOD_S, to_samples
from flight.mission import fly
from flight.settings import FlightSettings
from flight.vehicles.vehicle import Observation, Pose

CRAZYFLIES = [drone for drone in crazyflow.Drone if drone.startswith("cf")]
LAWS, LINK_DELAYS_S = ("none", "lipnet", "hybrid"), (0.0, 0.08)
SEEDS, DURATION_S = 5, 30
POSITION_NOISE_M, ATTITUDE_NOISE_RAD = 0.0005, math.radians(0.25)
# Those of our RotorPy plants.
HEIGHT_GAIN_PER_S2, CLIMB_GAIN_PER_S = 8.0, 5.0


class Crazyflie:
    """A `Vehicle` that starts in a hover.

    crazyflow's frames are lipflight's: x forward, y left, z up, and ZYX Euler angles in rad.
    """

    origin, hovering = "simulated", True

    def __init__(self, sim, settings, link_delay_s):
        parameters = load_params(sim.dynamics, sim.drone)
        self._sim, self._height_m = sim, settings.height_m
        self._mass_kg = float(parameters["mass"])
        self._rad_per_percent = math.radians(settings.max_tilt_deg) / 100
        self._queued = deque([(0, 0)] * to_samples(link_delay_s))
        self._noise = np.random.default_rng(settings.seed)
        hover_n = np.full(4, self._mass_kg * GRAVITY_M_S2 / 4)
        hover_rpm = motor_force2rotor_vel(hover_n, parameters["rpm2thrust"])
        sim.reset()
        states = sim.data.states
        hover = states.replace(
            pos=states.pos.at[..., 2].set(self._height_m),
            rotor_vel=states.rotor_vel.at[...].set(hover_rpm),
        )
        sim.data = sim.data.replace(states=hover)

    def _true_state(self):
        """Return the position in m, the velocity in m/s, and roll, pitch and yaw in rad."""
        states = self._sim.data.states
        position, velocity, quaternion = (
            np.asarray(values, float)[0, 0] for values in (states.pos, states.vel, states.quat)
        )
        return position, velocity, Rotation.from_quat(quaternion).as_euler("xyz")

    def observe(self):
        position, _, angles = self._true_state()
        x, y, z = (position + POSITION_NOISE_M * self._noise.standard_normal(3)).tolist()
        angles += ATTITUDE_NOISE_RAD * self._noise.standard_normal(3)
        return Observation(Pose(complex(x, y), z, *angles.tolist()), age_s=0.0)

    def send(self, command):
        self._queued.append(command)
        roll_rad, pitch_rad = self._rad_per_percent * np.array(self._queued.popleft())
        position, velocity, (roll, pitch, _) = self._true_state()
        lift_m_s2 = GRAVITY_M_S2 + HEIGHT_GAIN_PER_S2 * (self._height_m - position[2])
        lift_m_s2 -= CLIMB_GAIN_PER_S * velocity[2]
        thrust_n = self._mass_kg * lift_m_s2 / (math.cos(roll) * math.cos(pitch))
        self._sim.attitude_control(np.array([[[roll_rad, pitch_rad, 0.0, thrust_n]]]))
        self._sim.step(round(PERIOD_S * self._sim.freq))

    def catch_up(self):
        """Do nothing: no time passes between commands."""

    def climb(self):
        """Do nothing: take-off is not simulated."""

    def release_pendulum(self):
        """Do nothing: there is none."""

    def land(self):
        """Do nothing: landing is not simulated."""


def flown(sim, link_delay_s, **options):
    settings = FlightSettings(**options)
    return fly(settings, Crazyflie(sim, settings, link_delay_s))


def error_cell(logs):
    if aborts := sum(log.metadata.abort_reason is not None for log in logs):
        return f"{aborts} of {len(logs)} abort"
    errors_m = [rms_position_m(log) for log in logs]
    return f"{np.mean(errors_m):.3f} ({min(errors_m):.3f} to {max(errors_m):.3f})"


def jitter_m_s2(logs):
    changes = [np.diff(log.column(f"cmd_a{axis}")) for log in logs for axis in "xy"]
    return np.sqrt(np.mean(np.concatenate(changes) ** 2))


def certificate_cell(metrics):
    if "lipschitz_max" not in metrics:
        return "no certificate"
    return f"{metrics['lipschitz_max']:.2f}, {'' if metrics['certified'] else 'not '}certified"


def identified_design(metrics):
    """Return the options of an unadapted tracker that is designed on the identified model."""
    reference = []
    for axis in "xy":
        pole = math.exp(-PERIOD_S / metrics[f"forward_tau_s_{axis}"])
        reference += [metrics[f"forward_gain_{axis}"] * (1 - pole), pole]
    return {
        "adapt": "none",
        "reference": reference,
        "delay_s": metrics["forward_delay_s_x"],
        "lqr_drag_per_s": metrics["forward_drag_per_s_x"],
    }


def row(sim, link_delay_s):
    def tracked(**options):
        task = {"task": "track", "duration": DURATION_S}
        return [flown(sim, link_delay_s, seed=seed, **task, **options) for seed in range(SEEDS)]

    metrics = lipflight.analyze(flown(sim, link_delay_s, adapt="none")).metrics
    flights = [tracked(adapt=law) for law in LAWS]
    unadapted, *adapted = map(jitter_m_s2, flights)
    return [
        sim.drone,
        f"{1000 * link_delay_s:.0f} ms",
        *map(error_cell, flights),
        error_cell(tracked(**identified_design(metrics))),
        ", ".join(f"{jitter / unadapted:.1f}" for jitter in adapted),
        certificate_cell(metrics),
    ]


def main():
    print(f"crazyflow {crazyflow.__version__}")
    titles = ["Model", "Delay", *LAWS, "identified", "Jitter: lipnet, hybrid", "Limit on L"]
    print("|", " | ".join(titles), "|")
    for drone in CRAZYFLIES:
        # MuJoCo writes a log of its warnings into the working folder.
        with TemporaryDirectory() as folder, chdir(folder):
            sim = crazyflow.Sim(drone=drone, dynamics="first_principles", control="attitude")
        for link_delay_s in LINK_DELAYS_S:
            print("|", " | ".join(row(sim, link_delay_s)), "|", flush=True)


if __name__ == "__main__":
    main()
